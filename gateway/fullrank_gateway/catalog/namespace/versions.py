"""The rows of a version: a file's or a part's, with its extents and their pieces."""

from collections.abc import Mapping, Sequence
from operator import attrgetter, itemgetter

from msgspec import msgpack, structs
from sqlalchemy import Connection, bindparam, insert, select, update

from fullrank.pieces import Geometry
from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row, Statement
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.placed_extents import PieceState, PlacedExtent
from fullrank_gateway.catalog.namespace import codes, entries
from fullrank_gateway.catalog.namespace.entries import Checksum, Extent, File, Part, Version
from fullrank_gateway.catalog.schema import extents, part_lists, pieces, versions
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.errors import CatalogDamagedError

# Each new extent's nodes, by piece index.
Placement = Mapping[str, Mapping[int, str]]

_UPDATE = update(versions).where(versions.c.id == bindparam("version"))
_RETIRE = Statement(_UPDATE, "collect_after")
_REVIVE = Statement(_UPDATE, *(x.name for x in versions.c if not x.primary_key))
_INSERT = {table: Statement(insert(table)) for table in (versions, part_lists, extents, pieces)}
_CHECKSUM = msgpack.Decoder(Checksum)
_PARTS = msgpack.Decoder(tuple[Part, ...])
_HASHED = (
    *("id", "bucket", "key", "size", "code", "code_version", "digest", "etag", "modified"),
    *("headers", "metadata", "tags", "storage_class", "checksum", "parts"),
)
_hashed_in_row, _hashed_in_values = attrgetter(*_HASHED), itemgetter(*_HASHED)


def verify(row: Row) -> None:
    require_hash("a file", row.row_hash, *_hashed_in_row(row))


def version_of(row: Row) -> Version:
    verify(row)
    return decode_verified(row)


def decode_verified(row: Row) -> Version:
    return Version(
        id=row.id,
        bucket=row.bucket,
        key=row.key.decode(),
        size=row.size,
        code=row.code,
        code_version=row.code_version,
        digest=row.digest,
        etag=row.etag,
        modified=row.modified,
        headers=msgpack.decode(row.headers),
        metadata=msgpack.decode(row.metadata),
        tags=msgpack.decode(row.tags) if row.tags else {},
        storage_class=row.storage_class,
        checksum=_CHECKSUM.decode(row.checksum) if row.checksum else None,
        parts=row.parts or 0,
    )


def parts_of(connection: Connection, version: Version) -> tuple[Part, ...]:
    """For a version that came in parts, and has not been collected."""
    query = select(part_lists).where(part_lists.c.version == version.id)
    if (row := connection.execute(query).first()) is None:
        if connection.scalar(select(versions.c.parts).where(versions.c.id == version.id)):
            raise CatalogDamagedError("the list of a file's parts is missing")
        return ()
    require_hash("a file's parts", row.row_hash, version.id, row.parts)
    return _PARTS.decode(row.parts)


def recorded(connection: Connection, version: Version) -> File | None:
    """Return the entry in the file's commit record, if that is of this version."""
    entry = records.live_entry(connection, entries.FileDeleted(version.bucket, version.key))
    return entry if isinstance(entry, File) and entry.version.id == version.id else None


def entry_of(connection: Connection, version: Version) -> File:
    """Return the entry of a file's current version, with `version` in place of the stored one."""
    # From its record, which is many times quicker than from the rows of its pieces.
    if (entry := recorded(connection, version)) is None:
        raise CatalogDamagedError("a file's commit record is missing")
    return structs.replace(entry, version=version)


def unplaced(extent: PlacedExtent) -> Extent:
    digests = tuple(piece.digest for piece in extent.pieces)
    return Extent(extent.id, extent.start, extent.size, extent.row_bytes, extent.digest, digests)


def retire(connection: Connection, version: str, collect_after: float) -> None:
    _RETIRE.run(connection, version=version, collect_after=collect_after)


def revive(connection: Connection, version: Version) -> bool:
    """Make a stored version current again, with all that is now said of it. False if it is new."""
    return bool(_REVIVE.run(connection, version=version.id, **_row_of(version)))


def add_part(connection: Connection, part: Version) -> None:
    _INSERT[versions].run(connection, **_row_of(part) | {"is_part": True})


def add(connection: Connection, version: Version, parts: Sequence[Part] = ()) -> None:
    _INSERT[versions].run(connection, **_row_of(version))
    if parts:
        row = {"version": version.id, "parts": msgpack.encode(parts)}
        _INSERT[part_lists].run(connection, **row, row_hash=row_hash(*row.values()))


def extent_hash(version: Version, extent: Extent) -> int:
    """The hash covers the code too, so that an extent can be trusted without its version."""
    shape = extent.start, extent.size, extent.row_bytes, extent.digest
    return row_hash(extent.id, version.id, *shape, version.code, version.code_version)


def add_extents(
    connection: Connection, version: Version, new: Sequence[Extent], placement: Placement
) -> None:
    # The writer may not have heard yet that a node is leaving.
    leaving = nodes.leaving(connection) if placement else set()
    code = codes.named(connection, version.code, version.code_version)
    for extent in new:
        holders = placement.get(extent.id, {})
        row = structs.asdict(extent) | {"version": version.id}
        digests = row.pop("piece_digests")
        size = Geometry(code.n, code.k, code.alpha, extent.row_bytes, extent.size).piece_bytes
        _INSERT[extents].run(connection, **row, row_hash=extent_hash(version, extent))
        _INSERT[pieces].run_each(
            connection,
            [
                {
                    "extent": extent.id,
                    "position": index,
                    "digest": digest,
                    "size": size,
                    "node": holders.get(index),
                    "copy": 0,
                    "state": PieceState.OK if index in holders else PieceState.UNPLACED,
                }
                for index, digest in enumerate(digests)
            ],
        )
        # A file that is restored has no placement yet, and is queued once it has.
        if 0 < len(holders) < len(digests) or not leaving.isdisjoint(holders.values()):
            repair_queue.add(connection, {extent.id: repair_queue.UNRATED})


def _row_of(version: Version) -> dict[str, object]:
    """Return all the columns, as they are for a current version."""
    row = structs.asdict(version) | {
        "key": version.key.encode(),
        "headers": msgpack.encode(version.headers),
        "metadata": msgpack.encode(version.metadata),
        "tags": msgpack.encode(version.tags) if version.tags else None,
        "checksum": msgpack.encode(version.checksum) if version.checksum else None,
        "collect_after": None,
        "is_part": False,
    }
    row["row_hash"] = row_hash(*_hashed_in_values(row))
    return row
