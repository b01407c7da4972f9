"""Applying entries: the one way in which codes, buckets and files change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec import msgpack, structs
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from fullrank.pieces import Geometry
from fullrank_gateway.catalog import codes, entries, files, history, nodes, queue, records, schema
from fullrank_gateway.catalog.entries import AddedCode, Bucket, BucketDeleted, Entry, File, Version
from fullrank_gateway.catalog.layout import PieceState
from fullrank_gateway.catalog.records import Kept
from fullrank_gateway.errors import ConflictError
from fullrank_node.wire import Record, Stamp

# A bucket may come to hold files under any code, so every node keeps its record. So too a code's.
BUCKET_COPIES = 256

# Raises if the file's current version, or the lack of one, rules the change out.
Condition = Callable[[Version | None], None]

_THE_FILE = (
    schema.files.c.bucket == bindparam("in_bucket"),
    schema.files.c.key == bindparam("at_key"),
)
_DELETE_FILE = delete(schema.files).where(*_THE_FILE)
_SWITCH_FILE = update(schema.files).where(*_THE_FILE)
_RETIRE = update(schema.versions).where(schema.versions.c.id == bindparam("version"))
_INSERT = {table: insert(table) for table in schema.metadata.tables.values()}


@dataclass(frozen=True)
class Proposal:
    entry: Entry
    # How many nodes should hold its record, at least.
    copies: int
    # For a new file: each extent's nodes by piece index.
    placement: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    condition: Condition | None = None


@dataclass(frozen=True)
class Change:
    kept: Kept
    # What the entry replaced, and what it would take to bring that back. A new code stays.
    replaced: Version | Bucket | AddedCode | None
    reverse: Entry | None


def commit(connection: Connection, proposal: Proposal, last: Stamp, collect_after: float) -> Change:
    """Apply the entry and number its record. A replaced version stays until `collect_after`.

    `last` is the latest change of the gateway's run.
    """
    entry = proposal.entry
    subject = entries.subject_of(entry)
    earlier = records.find(connection, subject)
    replaced = apply(connection, proposal, collect_after)
    tombstone = entries.tombstone_for(entry)
    record = Record(subject, history.next_number(connection, last), entries.encode(entry))
    # No fewer copies than before, or losses could leave the older record alone.
    kept = Kept(record, max(proposal.copies, earlier.copies if earlier else 0), entry == tombstone)
    records.save(connection, kept, replacing=earlier is not None)
    if isinstance(replaced, Version):
        assert earlier, "every file has a record"
        return Change(kept, replaced, entries.decode(earlier.record.body))
    return Change(kept, replaced, replaced or tombstone)


def revert(
    connection: Connection, change: Change, last: Stamp, collect_after: float
) -> Change | None:
    """Commit the reverse of a change, unless its subject has changed again."""
    latest = records.find(connection, change.kept.record.subject)
    # With no record, the change was a deletion whose tombstone a sweep has dropped.
    if change.reverse is None or (latest and latest.record.number != change.kept.record.number):
        return None
    if isinstance(change.reverse, File) and not _has_version(connection, change.reverse.version):
        return None
    return commit(connection, Proposal(change.reverse, change.kept.copies), last, collect_after)


def apply(
    connection: Connection, proposal: Proposal, collect_after: float
) -> Version | Bucket | AddedCode | None:
    """Change the tables, and return what was replaced."""
    entry = proposal.entry
    if isinstance(entry, AddedCode):
        return codes.add(connection, entry)
    if isinstance(entry, Bucket):
        return _put_bucket(connection, entry)
    if isinstance(entry, BucketDeleted):
        return _delete_bucket(connection, entry.name)
    name = entry.version if isinstance(entry, File) else entry
    the_file = {"in_bucket": name.bucket, "at_key": name.key.encode()}
    old: Version | None
    if isinstance(entry, File):
        files.require_bucket(connection, name.bucket)
        old = files.find(connection, name.bucket, name.key)
    else:
        old = files.require(connection, name.bucket, name.key)
    if proposal.condition:
        proposal.condition(old)
    if old:
        connection.execute(_RETIRE, {"version": old.id, "collect_after": collect_after})
    if not isinstance(entry, File):
        connection.execute(_DELETE_FILE, the_file)
        return old
    new = entry.version.id
    if not connection.execute(_RETIRE, {"version": new, "collect_after": None}).rowcount:
        _insert_version(connection, entry, proposal.placement)
    if old:
        connection.execute(_SWITCH_FILE, {**the_file, "version": new})
    else:
        row = {"bucket": name.bucket, "key": name.key.encode(), "version": new}
        connection.execute(_INSERT[schema.files], row)
    return old


def _put_bucket(connection: Connection, bucket: Bucket) -> Bucket | None:
    table = schema.buckets
    old = files.find_bucket(connection, bucket.name)
    statement = update(table).where(table.c.name == bucket.name) if old else insert(table)
    connection.execute(statement.values(structs.asdict(bucket)))
    return old


def _delete_bucket(connection: Connection, name: str) -> Bucket:
    old = files.require_bucket(connection, name)
    any_file = select(schema.files.c.key).where(schema.files.c.bucket == name).limit(1)
    if connection.execute(any_file).first():
        raise ConflictError(f"The bucket {name!r} is not empty. Delete its files first.")
    connection.execute(delete(schema.buckets).where(schema.buckets.c.name == name))
    return old


def _has_version(connection: Connection, version: Version) -> bool:
    query = select(schema.versions.c.id).where(schema.versions.c.id == version.id)
    return connection.execute(query).first() is not None


def _insert_version(
    connection: Connection, file: File, placement: Mapping[str, Mapping[int, str]]
) -> None:
    version = file.version
    connection.execute(
        _INSERT[schema.versions],
        structs.asdict(version)
        | {
            "key": version.key.encode(),
            "headers": msgpack.encode(version.headers),
            "metadata": msgpack.encode(version.metadata),
        },
    )
    # The writer may not have heard yet that a node is leaving.
    leaving = nodes.leaving(connection) if placement else set()
    code = codes.named(connection, version.code, version.code_version)
    for extent in file.extents:
        holders = placement.get(extent.id, {})
        row = structs.asdict(extent) | {"version": version.id}
        digests = row.pop("piece_digests")
        shape = Geometry(code.n, code.k, code.alpha, extent.row_bytes, extent.size)
        connection.execute(_INSERT[schema.extents], row)
        connection.execute(
            _INSERT[schema.pieces],
            [
                {
                    "extent": extent.id,
                    "position": index,
                    "digest": digest,
                    "size": shape.piece_bytes,
                    "node": holders.get(index),
                    "copy": 0,
                    "state": PieceState.OK if index in holders else PieceState.UNPLACED,
                }
                for index, digest in enumerate(digests)
            ],
        )
        # A file that is restored has no placement yet, and is queued once it has.
        if 0 < len(holders) < len(digests) or not leaving.isdisjoint(holders.values()):
            queue.add(connection, {extent.id: queue.UNRATED})
