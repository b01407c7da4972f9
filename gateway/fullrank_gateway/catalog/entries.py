"""Committed changes, as the catalog applies them and as commit records hold them.

An entry never says where pieces are: the nodes know that, so a repair needs no record.
"""

from blake3 import blake3
from msgspec import Struct, msgpack

from fullrank.errors import NewerFormatError

FORMAT_VERSION = 1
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


class Version(Struct, frozen=True):
    """One upload of a file. It never changes."""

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


class Bucket(Struct, frozen=True, tag="bucket"):
    name: str
    # For uploads that name no code.
    code: str | None
    created: int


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


class FileDeleted(Struct, frozen=True, tag="file-deleted"):
    bucket: str
    key: str


Entry = AddedCode | Bucket | BucketDeleted | File | FileDeleted

_DECODER: msgpack.Decoder[Entry] = msgpack.Decoder(Entry)


def tombstone_for(entry: Entry) -> BucketDeleted | FileDeleted | None:
    if isinstance(entry, AddedCode):
        return None
    if isinstance(entry, File):
        return FileDeleted(entry.version.bucket, entry.version.key)
    return BucketDeleted(entry.name) if isinstance(entry, Bucket) else entry


def subject_of(entry: Entry) -> bytes:
    """Return what all the entries about one file, bucket or code have in common."""
    if isinstance(entry, AddedCode):
        return _FIRST_SUBJECTS + blake3(entry.name.encode()).digest(8)
    about = tombstone_for(entry)
    assert about, "all else can be deleted"
    name = about.name if isinstance(about, BucketDeleted) else f"{about.bucket}/{about.key}"
    return blake3(name.encode()).digest(16)


def encode(entry: Entry) -> bytes:
    return bytes([FORMAT_VERSION]) + msgpack.encode(entry)


def decode(body: bytes) -> Entry:
    if body[0] > FORMAT_VERSION:
        raise NewerFormatError("A commit record", body[0], FORMAT_VERSION)
    return _DECODER.decode(body[1:])
