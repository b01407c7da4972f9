"""The catalog's own copy of the commit records, against which the nodes' copies are checked."""

import time
from collections.abc import Iterable

from msgspec import Struct, field
from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.schema import records
from fullrank_gateway.catalog.statement import Row, Statement
from fullrank_node.wire import Record

_THE_SUBJECT = records.c.subject == bindparam("of_subject")
_FIND = Statement(select(records).where(_THE_SUBJECT))
_UPDATE = Statement(
    update(records).where(_THE_SUBJECT), "number", "copies", "tombstone", "saved", "body"
)
_INSERT = Statement(insert(records))
_FORGET = Statement(delete(records).where(_THE_SUBJECT, records.c.number == bindparam("number")))
_PAGE_BYTES = 4 << 20


class Kept(Struct, frozen=True):
    record: Record
    copies: int
    tombstone: bool
    saved: float = field(default_factory=time.time)


def find(connection: Connection, subject: bytes) -> Kept | None:
    row = _FIND.first(connection, of_subject=subject)
    return _kept(row) if row else None


def save(connection: Connection, kept: Kept, *, replacing: bool) -> None:
    record = kept.record
    row = {
        "number": record.number,
        "copies": kept.copies,
        "tombstone": kept.tombstone,
        "saved": kept.saved,
        "body": record.body,
    }
    if replacing:
        _UPDATE.run(connection, of_subject=record.subject, **row)
    else:
        _INSERT.run(connection, subject=record.subject, **row)


def page(connection: Connection, after: bytes, limit: int) -> list[Kept]:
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
    return [_kept(row) for row in rows]


def forget(connection: Connection, tombstones: Iterable[Record]) -> None:
    _FORGET.run_each(
        connection, ({"of_subject": x.subject, "number": x.number} for x in tombstones)
    )


def _kept(row: Row) -> Kept:
    record = Record(row.subject, row.number, row.body)
    return Kept(record, row.copies, bool(row.tombstone), row.saved)
