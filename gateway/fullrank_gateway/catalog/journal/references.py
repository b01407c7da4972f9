"""Keeping a file's commit record in the catalog without its body.

The body says what the file's rows say, and would nearly double their size. So the catalog stores
a *reference*: the version's id and a hash of the body. The body is encoded anew from the rows when
it is needed, and the hash then proves both the rows and the encoding.

Invariant: `entries.encode` never gives other bytes for a file that an earlier release stored.
"""

from collections import defaultdict
from collections.abc import Collection

from sqlalchemy import Connection, select
from xxhash import xxh3_64_digest

from fullrank_gateway.catalog.engine.statement import Row, in_lists
from fullrank_gateway.catalog.layout import pieces
from fullrank_gateway.catalog.namespace import entries, version_rows
from fullrank_gateway.catalog.namespace.entries import Entry, Extent, File
from fullrank_gateway.catalog.schema import extents, part_lists, versions
from fullrank_gateway.errors import CatalogDamagedError

# No body starts with this, as its first byte is its format's version.
_MARK = b"\0"
_HASH_BYTES = 8


def stored_form(entry: Entry, body: bytes) -> bytes:
    """`body` must be the entry's encoding. No row has the matrix of a user's code."""
    if isinstance(entry, File) and entry.matrix is None:
        return _reference(entry.version.id, body)
    return body


def version_in(stored: bytes) -> str | None:
    """Return the version that a reference names, or None for a body."""
    return stored[1:-_HASH_BYTES].decode() if stored[:1] == _MARK else None


def stands_for(stored: bytes, body: bytes) -> bool:
    """Whether this is the record's body. It reads no row."""
    version = version_in(stored)
    return stored == (body if version is None else _reference(version, body))


def bodies(connection: Connection, stored: Collection[bytes]) -> dict[bytes, bytes]:
    """Map each stored form to its body. Call within one snapshot."""
    found = {each: each for each in stored if each[:1] != _MARK}
    for some in in_lists(filter(None, map(version_in, stored))):
        for file in _files(connection, some):
            body = entries.encode(file)
            found[_reference(file.version.id, body)] = body
    if not all(each in found for each in stored):
        raise CatalogDamagedError("the rows of a file differ from its commit record")
    return found


def _reference(version: str, body: bytes) -> bytes:
    return _MARK + version.encode() + xxh3_64_digest(body)


def _files(connection: Connection, ids: list[str]) -> list[File]:
    rows = connection.execute(select(versions).where(versions.c.id.in_(ids))).all()
    by_version = defaultdict(list)
    for row in connection.execute(select(extents).where(extents.c.version.in_(ids))).all():
        by_version[row.version].append(_extent_of(row))
    parts = {}
    if multipart := [row.id for row in rows if row.parts]:
        lists = connection.execute(select(part_lists).where(part_lists.c.version.in_(multipart)))
        parts = {row.version: version_rows.parts_in(row) for row in lists}
    return [
        File(
            version,
            tuple(sorted(by_version[version.id], key=lambda extent: extent.start)),
            parts=parts.get(version.id, ()),
        )
        for version in map(version_rows.version_of, rows)
    ]


def _extent_of(row: Row) -> Extent:
    digests = pieces.split_digests(row.piece_digests, row.nodes.count(" ") + 1)
    return Extent(row.id, row.start, row.size, row.row_bytes, row.digest, digests)
