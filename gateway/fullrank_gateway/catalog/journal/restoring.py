"""Filling a new catalog from commit records, which come in the order of their subjects."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec import structs
from sqlalchemy import Connection, delete, select
from sqlalchemy.exc import IntegrityError

from fullrank.codes.own.code import OwnCode, code_labelled, define_anew
from fullrank.codes.own.limits import distinct_name
from fullrank.errors import FullrankError, InvalidCodeError
from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.journal import history, records, references
from fullrank_gateway.catalog.journal.records import Head, PlacedRecord
from fullrank_gateway.catalog.namespace import changes, codes, entries, files
from fullrank_gateway.catalog.namespace.changes import LEAST_COPIES
from fullrank_gateway.catalog.namespace.entries import AddedCode, Bucket, BucketDeleted, File
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.errors import BucketNotEmptyError, ConflictError, NotFoundError
from fullrank_node.protocol.wire import Record


class UnusableRecordError(FullrankError):
    """The record can be decoded, and says something that no catalog can hold."""

    def __init__(self, placed: PlacedRecord, cause: object) -> None:
        name = entries.describe(entries.decode(placed.record.body))
        super().__init__(f"The commit record of {name!r} cannot be used: {cause}")
        self.placed = placed


def restore(connection: Connection, latest: Iterable[PlacedRecord]) -> None:
    """Apply the latest record of each of some subjects. The pieces are left unplaced.

    Raises UnusableRecordError.
    """
    for placed in sorted(latest, key=lambda placed: placed.record.subject):
        _save(connection, _applied(connection, placed, collect_after=0), None)


def take_late(connection: Connection, placed: PlacedRecord, collect_after: float) -> bool:
    """Apply a record that the rebuild missed, unless its subject has changed since. Say which.

    Raises UnusableRecordError.
    """
    earlier = records.head(connection, placed.record.subject)
    if earlier and earlier.number >= placed.record.number:
        return False
    placed = _applied(connection, placed, collect_after)
    if placed.record.is_deletion:
        # A bucket that has been given files since then stays.
        with suppress(NotFoundError, BucketNotEmptyError):
            changes.apply(connection, entries.decode(placed.record.body), collect_after)
    if earlier:
        outdated = (earlier.holders | earlier.outdated) - placed.holders
        placed = structs.replace(
            placed, copies=max(placed.copies, earlier.copies), outdated=outdated
        )
    _save(connection, placed, earlier)
    return True


def deletes_bucket(record: Record) -> bool:
    return isinstance(entries.decode(record.body), BucketDeleted)


def finish(connection: Connection) -> None:
    """Every catalog starts with the default bucket, which its records may say was deleted."""
    name = history.DEFAULT_BUCKET
    placed = records.find(connection, entries.subject_of(BucketDeleted(name)))
    if placed and placed.record.is_deletion:
        in_use = select(schema.files.c.key).where(schema.files.c.bucket == name).exists()
        connection.execute(delete(schema.buckets).where(schema.buckets.c.name == name, ~in_use))


def _save(connection: Connection, placed: PlacedRecord, earlier: Head | None) -> None:
    entry, deltas = entries.decode(body := placed.record.body), Deltas()
    stored = references.stored_form(entry, body) if entries.encode(entry) == body else body
    records.save(connection, Head.of(placed, stored), earlier, deltas)
    ledger.append(connection, deltas)


def _applied(connection: Connection, placed: PlacedRecord, collect_after: float) -> PlacedRecord:
    """Apply any entry but a tombstone, and return its record as the catalog is to keep it."""
    entry = entries.decode(placed.record.body)
    if entry == entries.tombstone_for(entry):
        return structs.replace(placed, record=structs.replace(placed.record, is_deletion=True))
    try:
        if isinstance(entry, File):
            entry = _with_its_code(connection, entry)
            version = entry.version
            code = codes.named(connection, version.code, version.code_version)
            placed = structs.replace(placed, copies=max(code.survives() + 1, LEAST_COPIES))
            if files.find_bucket(connection, version.bucket) is None:
                changes.apply(connection, Bucket(version.bucket, None, version.modified))
        changes.apply(connection, entry, collect_after)
    except IntegrityError:
        raise UnusableRecordError(placed, "it has an id that belongs to another.") from None
    except (InvalidCodeError, ConflictError, ValueError, ArithmeticError, LookupError) as error:
        raise UnusableRecordError(placed, error) from None
    return placed


def _with_its_code(connection: Connection, file: File) -> File:
    """Add the file's own code if no record has. Never leave the file under another's matrix."""
    if file.matrix is None:
        return file
    version = file.version
    bare, name = code_labelled(file.matrix, version.code_version), version.code
    assert isinstance(bare, OwnCode)
    # After a rebuild that missed this code, its name was free to be given to another.
    if codes.find(connection, name) and codes.own(connection, name).digest != bare.digest:
        name = distinct_name(name, bare.digest)
    if codes.find(connection, name) is None:
        codes.add(connection, AddedCode(name, define_anew(name, bare).definition, version.modified))
    return structs.replace(file, version=structs.replace(version, code=name))
