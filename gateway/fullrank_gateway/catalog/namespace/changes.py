"""Applying entries: the one way in which codes, access keys, buckets and files change."""

from collections.abc import Callable

from msgspec import Struct, field
from sqlalchemy import Connection, bindparam, delete, insert, update

from fullrank_gateway.catalog import clock, schema
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.journal import history, records, references, unrecorded
from fullrank_gateway.catalog.journal.records import Head, PlacedRecord
from fullrank_gateway.catalog.namespace import codes, entries, files, keys, multipart, versions
from fullrank_gateway.catalog.namespace.entries import Bucket, Entry, File, FileDeleted, Version
from fullrank_gateway.catalog.namespace.listing import Query
from fullrank_gateway.catalog.namespace.multipart import Assembly
from fullrank_gateway.catalog.namespace.versions import Placement
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.errors import BucketNotEmptyError, CatalogDamagedError
from fullrank_node.protocol.wire import Record, Stamp

# A bucket may come to hold files under any code, so every node keeps its record. So too a code's
# and an access key's.
BUCKET_COPIES = 256
# With fewer copies of its record than this, one loss could take back an acknowledged change.
LEAST_COPIES = 2

# Raises if the file's current version, or the lack of one, rules the change out.
Condition = Callable[[Version | None], None]
Replaced = Version | Bucket | entries.AddedCode | entries.StoredKey | None

_THE_FILE = (
    schema.files.c.bucket == bindparam("in_bucket"),
    schema.files.c.key == bindparam("at_key"),
)
_DELETE_FILE = Statement(delete(schema.files).where(*_THE_FILE))
_SWITCH_FILE = Statement(update(schema.files).where(*_THE_FILE), "version")
_INSERT_FILE = Statement(insert(schema.files))
_BRIEF_EXTENTS = 4


class Revision(Struct, frozen=True):
    """An entry that depends on what it replaces, and so is made within the commit."""

    subject: bytes
    make: Callable[[Connection], Entry]


class Proposal(Struct, frozen=True):
    entry: Entry | Revision
    # How many nodes should hold its record, at least.
    copies: int
    placement: Placement = field(default_factory=dict)
    condition: Condition | None = None
    # For a file whose extents are those of an upload's parts.
    assembly: Assembly | None = None

    @property
    def subject(self) -> bytes:
        entry = self.entry
        return entry.subject if isinstance(entry, Revision) else entries.subject_of(entry)

    @property
    def is_deletion(self) -> bool:
        return isinstance(self.entry, entries.Tombstone)

    @property
    def is_brief(self) -> bool:
        """Whether its commit takes a few rows, and no user's code, which is slow to load."""
        entry = self.entry
        if isinstance(entry, File):
            return len(entry.extents) <= _BRIEF_EXTENTS and not (entry.matrix or self.assembly)
        return isinstance(entry, FileDeleted)


class CommitContext(Struct, frozen=True):
    """What a commit needs to know of the gateway that makes it."""

    # The latest change of the gateway's run.
    last: Stamp
    # A replaced version stays until then.
    collect_after: float
    # Given a number of copies and the present holders, names the holders to be.
    choose_holders: Callable[[int, frozenset[str]], frozenset[str]]


class Change(Struct, frozen=True):
    entry: Entry
    placed: PlacedRecord
    replaced: Replaced


def commit(connection: Connection, proposal: Proposal, context: CommitContext) -> Change:
    """Apply the entry for good, and list its record as one that the nodes are still to get."""
    entry, subject = proposal.entry, proposal.subject
    if isinstance(entry, Revision):
        entry = entry.make(connection)
    earlier, deltas = records.head(connection, subject), Deltas()
    if isinstance(entry, File | FileDeleted):
        replaced: Replaced = _change_file(
            connection, entry, proposal, context.collect_after, deltas
        )
    else:
        replaced = apply(connection, entry)
    number = history.next_number(connection, context.last)
    if earlier and number <= earlier.number:
        # The nodes would keep the earlier record.
        raise CatalogDamagedError("its count of changes is below a commit record's number")
    record = Record(subject, number, entries.encode(entry), entry == entries.tombstone_for(entry))
    now = clock.now(connection)
    before = earlier or PlacedRecord(record, LEAST_COPIES, now, frozenset())
    # No fewer copies than before, or losses could leave the older record alone.
    copies = max(proposal.copies, before.copies, LEAST_COPIES)
    holders = context.choose_holders(copies, before.holders)
    placed = PlacedRecord(
        record, copies, now, holders, (before.holders | before.outdated) - holders
    )
    head = Head.of(placed, references.stored_form(entry, record.body))
    records.save(connection, head, earlier, deltas)
    ledger.append(connection, deltas)
    unrecorded.add(connection, record, replaced.id if isinstance(replaced, Version) else None)
    return Change(entry, placed, replaced)


def apply(connection: Connection, entry: Entry, collect_after: float = 0) -> Replaced:
    """Change the tables, and return what was replaced. A file's pieces are left unplaced."""
    if isinstance(entry, entries.AddedCode):
        return codes.add(connection, entry)
    if isinstance(entry, entries.StoredKey):
        keys.add(connection, entry)
        return None
    if isinstance(entry, entries.KeyRevoked):
        return keys.remove(connection, entry.id)
    if isinstance(entry, Bucket):
        return _put_bucket(connection, entry)
    if isinstance(entry, entries.BucketDeleted):
        return _delete_bucket(connection, entry.name)
    deltas = Deltas()
    old = _change_file(connection, entry, Proposal(entry, 0), collect_after, deltas)
    ledger.append(connection, deltas)
    return old


def _change_file(
    connection: Connection,
    entry: File | FileDeleted,
    proposal: Proposal,
    collect_after: float,
    deltas: Deltas,
) -> Version | None:
    name = entry.version if isinstance(entry, File) else entry
    the_file = {"in_bucket": name.bucket, "at_key": name.key.encode()}
    look_up = files.find if isinstance(entry, File) else files.require
    old = look_up(connection, name.bucket, name.key)
    if proposal.assembly:
        multipart.require_unchanged(connection, proposal.assembly)
    if proposal.condition:
        proposal.condition(old)
    if old:
        versions.retire(connection, old.id, collect_after, deltas)
    if not isinstance(entry, File):
        _DELETE_FILE.run(connection, **the_file)
        return old
    if proposal.assembly:
        multipart.take(connection, proposal.assembly, entry, deltas)
    # Only a new version comes with a placement.
    elif proposal.placement or not versions.revive(connection, entry.version, deltas):
        versions.add(connection, entry, proposal.placement, deltas)
    if old:
        _SWITCH_FILE.run(connection, **the_file, version=entry.version.id)
    else:
        _INSERT_FILE.run(
            connection, bucket=name.bucket, key=name.key.encode(), version=entry.version.id
        )
    return old


def _put_bucket(connection: Connection, bucket: Bucket) -> Bucket | None:
    table = schema.buckets
    old = files.find_bucket(connection, bucket.name)
    statement = update(table).where(table.c.name == bucket.name) if old else insert(table)
    connection.execute(statement.values(files.row_of_bucket(bucket)))
    return old


def _delete_bucket(connection: Connection, name: str) -> Bucket:
    old = files.require_bucket(connection, name)
    if files.list_page(connection, name, Query("", "", "", 1)).files:
        raise BucketNotEmptyError(f"The bucket {name!r} is not empty. Delete its files first.")
    multipart.drop_in_bucket(connection, name)
    connection.execute(delete(schema.buckets).where(schema.buckets.c.name == name))
    return old
