"""Committed changes, as the catalog applies them and as commit records hold them.

An entry never says where pieces are: the nodes know that, so a repair needs no record.
"""

from blake3 import blake3
from msgspec import Struct, field, msgpack

from fullrank.errors import NewerFormatError

FORMAT_VERSION = 2
# Only a sealed key needs the newer, so release 0.1.0 reads all other records.
_FIRST_VERSION = 1
# Nodes list records by subject, so with this a rebuild meets every code before any file.
_FIRST_SUBJECTS = bytes(8)


class Extent(Struct, frozen=True):
    id: str
    # Where it lies in the file.
    start: int
    size: int
    row_bytes: int
    digest: bytes
    piece_digests: tuple[bytes, ...]


class Checksum(Struct, frozen=True):
    """One that a client can work out for itself, as S3 defines them."""

    algorithm: str
    value: bytes
    # It is the checksum of the parts' checksums, and not of the bytes.
    composite: bool = False


class Part(Struct, frozen=True, array_like=True):
    """What is remembered of a part once its multipart upload is complete."""

    number: int
    size: int
    # Under the algorithm of the file's checksum.
    checksum: bytes


class Version(Struct, frozen=True, omit_defaults=True):
    """One upload of a file. Its bytes and their code never change."""

    id: str
    bucket: str
    key: str
    size: int
    code: str
    code_version: int
    digest: bytes
    etag: str
    # Milliseconds since 1970.
    modified: int
    # Content-Type and its kin, and the user's own pairs, by lower-case name.
    headers: dict[str, str]
    metadata: dict[str, str]
    tags: dict[str, str] = field(default_factory=dict)
    # None is S3's STANDARD.
    storage_class: str | None = None
    checksum: Checksum | None = None
    # How many parts it was uploaded in, or 0 if it came whole.
    parts: int = 0


class CorsRule(Struct, frozen=True):
    origins: tuple[str, ...]
    methods: tuple[str, ...]
    headers: tuple[str, ...]
    exposed: tuple[str, ...]
    max_age: int | None
    id: str | None


class Bucket(Struct, frozen=True, tag="bucket", omit_defaults=True):
    name: str
    # For uploads that name no code.
    code: str | None
    created: int
    # What an S3 client named as it made the bucket. It has no bearing on where pieces go.
    region: str | None = None
    cors: tuple[CorsRule, ...] = ()
    # Set if its code was given as a bare family name. `code` is then only what that meant at first.
    family: str | None = None


class BucketDeleted(Struct, frozen=True, tag="bucket-deleted"):
    name: str


class AddedCode(Struct, frozen=True, tag="code"):
    name: str
    definition: bytes
    created: int


class File(Struct, frozen=True, tag="file", omit_defaults=True):
    version: Version
    extents: tuple[Extent, ...]
    # The label of a user's code, so that restoring a file takes no record but its own.
    matrix: str | None = None
    parts: tuple[Part, ...] = ()


class FileDeleted(Struct, frozen=True, tag="file-deleted"):
    bucket: str
    key: str


class AccessKey(Struct, frozen=True, tag="key"):
    """A key that has been opened. Only release 0.1.0 stored keys in this form."""

    id: str
    secret: str
    name: str
    read_only: bool
    # With none, it holds for all.
    buckets: tuple[str, ...]
    created: int

    def __repr__(self) -> str:
        return f"AccessKey({self.id!r})"


class Seal(Struct, frozen=True, array_like=True):
    """A key's secret, encrypted. A signature could not be checked against a hash of it."""

    # Names the cluster secret that opens it.
    label: str
    nonce: bytes
    box: bytes


class SealedKey(Struct, frozen=True, tag="sealed-key"):
    id: str
    seals: tuple[Seal, ...]
    name: str
    read_only: bool
    buckets: tuple[str, ...]
    created: int


class KeyRevoked(Struct, frozen=True, tag="key-revoked"):
    id: str


Tombstone = BucketDeleted | FileDeleted | KeyRevoked
StoredKey = AccessKey | SealedKey
Entry = StoredKey | AddedCode | Bucket | File | Tombstone

_DECODER: msgpack.Decoder[Entry] = msgpack.Decoder(Entry)


def tombstone_for(entry: Entry) -> Tombstone | None:
    if isinstance(entry, AddedCode):
        return None
    if isinstance(entry, File):
        return FileDeleted(entry.version.bucket, entry.version.key)
    if isinstance(entry, StoredKey):
        return KeyRevoked(entry.id)
    return BucketDeleted(entry.name) if isinstance(entry, Bucket) else entry


def subject_of(entry: Entry) -> bytes:
    """Return what all the entries about one file, bucket, code or access key have in common."""
    if isinstance(entry, AddedCode):
        return _FIRST_SUBJECTS + blake3(entry.name.encode()).digest(8)
    about = entry.version if isinstance(entry, File) else entry
    if isinstance(about, (Version, FileDeleted)):
        name = f"{about.bucket}/{about.key}"
    elif isinstance(about, (Bucket, BucketDeleted)):
        name = about.name
    else:
        # No bucket's name has a colon.
        name = f"key:{about.id}"
    return blake3(name.encode()).digest(16)


def describe(entry: Entry) -> str:
    """Name the entry for a message. A file is named BUCKET/KEY."""
    if isinstance(entry, File):
        return f"{entry.version.bucket}/{entry.version.key}"
    if isinstance(entry, FileDeleted):
        return f"the deletion of {entry.bucket}/{entry.key}"
    if isinstance(entry, AddedCode):
        return f"the code {entry.name}"
    if isinstance(entry, Bucket):
        return f"the bucket {entry.name}"
    if isinstance(entry, BucketDeleted):
        return f"the deletion of the bucket {entry.name}"
    revoked = isinstance(entry, KeyRevoked)
    return f"the {'revocation of the ' * revoked}access key {entry.id}"


def encode(entry: Entry) -> bytes:
    version = FORMAT_VERSION if isinstance(entry, SealedKey) else _FIRST_VERSION
    return bytes([version]) + msgpack.encode(entry)


def decode(body: bytes) -> Entry:
    if body[0] > FORMAT_VERSION:
        raise NewerFormatError("A commit record", body[0], FORMAT_VERSION)
    return _DECODER.decode(body[1:])
