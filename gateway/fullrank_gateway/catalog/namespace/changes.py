"""Applying entries: the one way in which codes, access keys, buckets and files change."""

from collections.abc import Callable, Sequence

from msgspec import Struct, field, structs
from sqlalchemy import Connection, delete, insert, update

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import clock, schema
from fullrank_gateway.catalog.engine import locks, transactions
from fullrank_gateway.catalog.engine.damage import UNDECODABLE
from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.catalog.journal import references
from fullrank_gateway.catalog.journal.new_records import NewRecords
from fullrank_gateway.catalog.journal.records import Head, PlacedRecord
from fullrank_gateway.catalog.namespace import codes, entries, files, keys, multipart
from fullrank_gateway.catalog.namespace.entries import Bucket, Entry, File, FileDeleted, Version
from fullrank_gateway.catalog.namespace.file_changes import FileChanges
from fullrank_gateway.catalog.namespace.listing import Query
from fullrank_gateway.catalog.namespace.multipart import Assembly
from fullrank_gateway.catalog.namespace.versions import Placement
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.errors import BucketNotEmptyError, CatalogDamagedError, NoFileError
from fullrank_node.protocol.wire import Record, Stamp

# A bucket may come to hold files under any code, so every node keeps its record. So too a code's
# and an access key's.
BUCKET_COPIES = 256
# With fewer copies of its record than this, one loss could take back an acknowledged change.
LEAST_COPIES = 2

# Raises if the file's current version, or the lack of one, rules the change out.
Condition = Callable[[Version | None], None]
Replaced = Version | Bucket | entries.AddedCode | entries.StoredKey | None

_BRIEF_EXTENTS = 4


class Revision(Struct, frozen=True):
    """An entry that depends on what it replaces, and so is made within the commit."""

    subject: bytes
    make: Callable[[Connection], Entry]
    is_of_file: bool = False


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
    def is_of_file(self) -> bool:
        """Any other change needs an exclusive write, as files' commits rely on what it changes."""
        entry = self.entry
        return entry.is_of_file if isinstance(entry, Revision) else _name_in(entry) is not None

    @property
    def is_plain(self) -> bool:
        """Whether it only deletes a file or gives it a new version, and so can share a commit."""
        return isinstance(self.entry, File | FileDeleted) and not self.assembly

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
    # Raises if the gateway may no longer make the change.
    check: Callable[[], None] = lambda: None


class Change(Struct, frozen=True):
    entry: Entry
    placed: PlacedRecord
    replaced: Replaced


def commit(connection: Connection, proposal: Proposal, context: CommitContext) -> Change:
    """Apply the entry for good, and list its record as one that the nodes are still to get."""
    if isinstance(revision := proposal.entry, Revision):
        locks.take(connection, revision.subject)
        proposal = structs.replace(proposal, entry=revision.make(connection))
    return transactions.alone(connection, commit_all, (proposal, context))


def commit_all(
    pipeline: Pipeline, wanted: Sequence[tuple[Proposal, CommitContext]]
) -> list[Change | Exception]:
    """Commit one run's proposals in order, and return each one's change or refusal.

    Unless there is only one, they must be plain. However many there are, it takes one round trip
    for the locks and the reads, and leaves the writes in the pipeline.
    """
    deltas = Deltas()
    names = [_name_in(proposal.entry) for proposal, _ in wanted]
    subjects = [proposal.subject for proposal, _ in wanted]
    changed = FileChanges(pipeline, filter(None, names), deltas)
    journal = NewRecords(pipeline, subjects, max(context.last for _, context in wanted), deltas)
    now = clock.now(pipeline.connection)
    outcomes: list[Change | Exception] = []
    for (proposal, context), name, subject in zip(wanted, names, subjects, strict=True):
        entry, number = proposal.entry, journal.next_number
        assert not isinstance(entry, Revision)
        try:
            context.check()
            earlier = journal.latest(subject)
            old = _admit(pipeline, changed, name, proposal, earlier) if name else None
            if earlier and number <= earlier.number:
                # The nodes would keep the earlier record.
                raise CatalogDamagedError("its count of changes is below a commit record's number")
            body = entries.encode(entry)
            record = Record(subject, number, body, isinstance(entry, entries.Tombstone))
            placed = _placed(record, now, proposal.copies, earlier, context)
        except (FullrankError, *UNDECODABLE) as refusal:
            outcomes.append(refusal)
            continue
        # An error from here on undoes the whole transaction.
        if name:
            _change_file(changed, name, proposal, context.collect_after)
        replaced = old if name else apply(pipeline.connection, entry)
        head = Head.of(placed, references.stored_form(entry, body))
        journal.add(head, earlier, old.id if old else None)
        outcomes.append(Change(entry, placed, replaced))
    changed.save()
    journal.save()
    ledger.append_later(pipeline, deltas)
    return outcomes


def apply(connection: Connection, entry: Entry, collect_after: float = 0) -> Replaced:
    """Change the tables, and return what was replaced. A file's pieces are left unplaced.

    It needs an exclusive write.
    """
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
    pipeline, deltas, name = Pipeline(connection), Deltas(), _name_in(entry)
    assert name
    changed = FileChanges(pipeline, [name], deltas)
    old = changed.current(name)
    if isinstance(entry, FileDeleted) and old is None:
        raise NoFileError(name.bucket, name.key)
    if not (isinstance(entry, File) and changed.revive(name, entry.version, collect_after)):
        _change_file(changed, name, Proposal(entry, 0), collect_after)
    changed.save()
    ledger.append(pipeline.connection, deltas)
    return old


def _name_in(entry: Entry | Revision) -> FileDeleted | None:
    if isinstance(entry, File):
        return FileDeleted(entry.version.bucket, entry.version.key)
    return entry if isinstance(entry, FileDeleted) else None


def _admit(
    pipeline: Pipeline,
    changed: FileChanges,
    name: FileDeleted,
    proposal: Proposal,
    earlier: Head | None,
) -> Version | None:
    """Raise whatever rules a file's change out, and change nothing. Return the current version."""
    changed.require_locked(name, earlier.number if earlier else None)
    old = changed.current(name)
    if isinstance(proposal.entry, File):
        changed.code_of(proposal.entry.version)
    elif old is None:
        raise NoFileError(name.bucket, name.key)
    if proposal.assembly:
        multipart.require_unchanged(pipeline.connection, proposal.assembly)
    if proposal.condition:
        proposal.condition(old)
    return old


def _change_file(changed: FileChanges, name: FileDeleted, proposal: Proposal, until: float) -> None:
    entry, old = proposal.entry, changed.current(name)
    if not isinstance(entry, File):
        changed.delete(name, until)
    elif proposal.assembly:
        changed.assemble(name, entry, proposal.assembly, until)
    elif old and old.id == entry.version.id:
        changed.revive(name, entry.version, until)
    else:
        changed.put(name, entry, proposal.placement, until)


def _placed(
    record: Record, now: float, copies: int, earlier: Head | None, context: CommitContext
) -> PlacedRecord:
    before = earlier or PlacedRecord(record, LEAST_COPIES, now, frozenset())
    # No fewer copies than before, or losses could leave the older record alone.
    copies = max(copies, before.copies, LEAST_COPIES)
    holders = context.choose_holders(copies, before.holders)
    return PlacedRecord(record, copies, now, holders, (before.holders | before.outdated) - holders)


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
