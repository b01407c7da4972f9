"""The catalog's own copy of the commit records, and which nodes hold each.

A *commit record* describes the latest change to one *subject*: a file, a bucket, an access key or a
code. A lost catalog is rebuilt from the nodes' copies, and a sweep checks those against this one.
"""

from collections import defaultdict
from collections.abc import Collection, Generator, Iterable

from msgspec import Struct
from sqlalchemy import ColumnElement, Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.damage import LostRowsError, require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row, Statement, in_lists
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.schema import records
from fullrank_node.protocol.wire import Record

_THE_SUBJECT = records.c.subject == bindparam("of_subject")
_THE_RECORD = _THE_SUBJECT, records.c.number == bindparam("of_number")
_FIND = Statement(select(records).where(_THE_SUBJECT))
_UPDATE = Statement(
    update(records).where(_THE_SUBJECT), *(x.name for x in records.c if not x.primary_key)
)
_INSERT = Statement(insert(records))
_SET_HOLDERS = Statement(update(records).where(*_THE_RECORD), "holders", "outdated")
_FORGET = Statement(delete(records).where(*_THE_RECORD))
_PAGE_BYTES = 4 << 20
# Whether the subject, as `of_subject`, exists by its record.
IS_LIVE = select(records.c.number).where(_THE_SUBJECT, ~records.c.tombstone).exists()
# The loss of a tombstone brings nothing back unless some node still has an older record.
_NEEDED = ~records.c.tombstone | (records.c.outdated != "")
_ROWS_PER_FETCH = 1_000


class PlacedRecord(Struct, frozen=True):
    record: Record
    # How many nodes should hold it.
    copies: int
    saved: float
    holders: frozenset[str]
    # The nodes that may still hold an older record of its subject.
    outdated: frozenset[str] = frozenset()


def find(connection: Connection, subject: bytes) -> PlacedRecord | None:
    row = _FIND.first(connection, of_subject=subject)
    return placed_record_of(row) if row else None


def live_entry(connection: Connection, about: entries.Entry) -> entries.Entry | None:
    """Return what the record of this entry's subject says, unless that is a deletion."""
    placed = find(connection, entries.subject_of(about))
    return entries.decode(placed.record.body) if placed and not placed.record.is_deletion else None


class AbsenceCheck:
    """Checks that a row which was not found should not be there, as a 404 would say."""

    def __init__(self, what: str, key: ColumnElement[str]) -> None:
        self._what = what
        # One statement, and so one snapshot, as the row may be made at any moment.
        is_there = select(key).where(key == bindparam("name")).exists()
        self._is_lost = Statement(select((IS_LIVE & ~is_there).label("is_lost")))

    def confirm(self, connection: Connection, name: str, subject: bytes) -> None:
        if self._is_lost.rows(connection, name=name, of_subject=subject)[0].is_lost:
            raise LostRowsError(f"it has a commit record of {self._what}, and no row")


def save(connection: Connection, placed: PlacedRecord, *, replacing: bool) -> None:
    record = placed.record
    row = {
        "number": record.number,
        "copies": placed.copies,
        "tombstone": record.is_deletion,
        "saved": placed.saved,
        "body": record.body,
        "row_hash": row_hash(*_hashed(record, placed.copies)),
        **_whereabouts(placed),
    }
    if replacing:
        _UPDATE.run(connection, of_subject=record.subject, **row)
    else:
        _INSERT.run(connection, subject=record.subject, **row)


def save_holders(connection: Connection, found: Iterable[PlacedRecord]) -> None:
    """Save who holds these records. If a subject has changed since, they count as outdated."""
    for placed in found:
        if not _SET_HOLDERS.run(connection, **_key(placed.record), **_whereabouts(placed)) and (
            later := find(connection, placed.record.subject)
        ):
            outdated = _text((later.outdated | placed.holders | placed.outdated) - later.holders)
            _SET_HOLDERS.run(
                connection, **_key(later.record), **_whereabouts(later) | {"outdated": outdated}
            )


def page(connection: Connection, after: bytes, limit: int) -> list[PlacedRecord]:
    """Return the next records by subject: `limit` at most, and fewer if they are large."""
    subject = records.c.subject
    sizes = select(subject, func.length(records.c.body)).where(subject > after)
    last, total = after, 0
    for candidate, size in connection.execute(sizes.order_by(subject).limit(limit)).all():
        last, total = candidate, total + size
        if total >= _PAGE_BYTES:
            break
    rows = connection.execute(
        select(records).where(subject > after, subject <= last).order_by(subject)
    )
    return [placed_record_of(row) for row in rows]


def numbers_of(connection: Connection, subjects: Collection[bytes]) -> dict[bytes, int]:
    """The rows are not checked, so check the catalog before dropping a record by this."""
    query = select(records.c.subject, records.c.number).where(records.c.subject.in_(subjects))
    return {row.subject: row.number for row in connection.execute(query)}


def tombstones_after(
    connection: Connection, after: bytes, through: int, limit: int
) -> list[Record]:
    """Page by subject through the tombstones up to a number."""
    query = select(records).order_by(records.c.subject).limit(limit)
    wanted = records.c.subject > after, records.c.tombstone, records.c.number <= through
    return [placed_record_of(row).record for row in connection.execute(query.where(*wanted))]


def forget(connection: Connection, tombstones: Iterable[Record]) -> None:
    _FORGET.run_each(connection, map(_key, tombstones))


def nodes_in(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _text(nodes: Iterable[str]) -> str:
    return " ".join(sorted(nodes))


def _key(record: Record) -> dict[str, object]:
    return {"of_subject": record.subject, "of_number": record.number}


def _whereabouts(placed: PlacedRecord) -> dict[str, str]:
    return {"holders": _text(placed.holders), "outdated": _text(placed.outdated)}


def _hashed(record: Record, copies: int) -> tuple[object, ...]:
    return record.subject, record.number, copies, int(record.is_deletion), record.body


def placed_record_of(row: Row) -> PlacedRecord:
    record = Record(row.subject, row.number, row.body, bool(row.tombstone))
    require_hash("a commit record", row.row_hash, *_hashed(record, row.copies))
    return PlacedRecord(
        record, row.copies, row.saved, nodes_in(row.holders), nodes_in(row.outdated)
    )


def holder_sets(connection: Connection) -> Generator[tuple[frozenset[str], int], None, None]:
    """Count the records by their holders. The set is empty until a sweep has looked for them.

    Do not collect the results: with many nodes there are nearly as many sets as records.
    """
    query = select(records.c.holders, func.count()).where(_NEEDED).group_by(records.c.holders)
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        for holders, count in rows:
            yield nodes_in(holders), count


def names_held_by(
    connection: Connection, sets: Iterable[frozenset[str]], limit: int
) -> dict[frozenset[str], list[str]]:
    """For each of these sets of holders, name up to `limit` of its files and other subjects."""
    names = defaultdict(list)
    place = func.row_number().over(partition_by=records.c.holders).label("place")
    for some in in_lists(" ".join(sorted(nodes)) for nodes in sets):
        theirs = select(records.c.subject, place).where(_NEEDED, records.c.holders.in_(some))
        numbered = theirs.subquery()
        first = select(numbered.c.subject).where(numbered.c.place <= limit)
        query = select(records).where(records.c.subject.in_(first))
        with connection.execute(query.execution_options(yield_per=limit)) as rows:
            for placed in map(placed_record_of, rows):
                names[placed.holders].append(entries.describe(entries.decode(placed.record.body)))
    return names
