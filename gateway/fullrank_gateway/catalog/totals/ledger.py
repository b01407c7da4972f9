"""Storing and reading the totals.

If each commit updated the totals' rows, all gateways would wait for the same few. So a write only
appends its deltas, and the leader *folds* those into the totals every second. A reader adds the
deltas that are still waiting, so what it gets is current. It must see both tables in one snapshot,
or keep the fold out.
"""

import heapq
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from enum import IntFlag
from functools import cache
from operator import add, attrgetter
from typing import Any, NamedTuple

from msgspec import Raw, msgpack
from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    Connection,
    Select,
    bindparam,
    insert,
    or_,
    select,
    true,
    union_all,
)

from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.catalog.engine.statement import Row, Statement, in_lists
from fullrank_gateway.catalog.schema import total_deltas, totals
from fullrank_gateway.catalog.totals.deltas import (
    SOURCES,
    Amounts,
    Deltas,
    Kind,
    Sums,
    add_to,
    derive,
    id_for,
)
from fullrank_gateway.errors import CatalogDamagedError

_APPEND = Statement(insert(total_deltas).inline(), "document", "row_hash")
_WAITING = Statement(select(total_deltas))
_ROWS = select(*totals.c["id", "key", "items", "bytes", "extra"])
_OF_KIND = Statement(_ROWS.where(totals.c.kind == bindparam("kind")))
_ROWS_PER_FETCH = 2_000
# To look for more nodes than this in a key takes the database longer than to return every row.
_MOST_PATTERNS = 32

_SECTIONS = msgpack.Decoder(dict[int, Raw])
_SECTION = msgpack.Decoder(dict[str, tuple[int, int, int]])


class Flag(IntFlag):
    """Why a set has to be looked at even while all its nodes are up."""

    # It lacks a piece, or would not survive the loss of one of its nodes.
    WEAK = 1
    # The loss of one machine, or of one zone, may take it.
    MACHINE = 2
    ZONE = 4


class Total(NamedTuple):
    id: bytes
    key: str
    amounts: Amounts


def append(connection: Connection, deltas: Deltas) -> None:
    if row := row_of(deltas):
        _APPEND.run(connection, **row)


def append_later(pipeline: Pipeline, deltas: Deltas) -> None:
    if row := row_of(deltas):
        pipeline.run(_APPEND, **row)


def row_of(deltas: Deltas) -> dict[str, object] | None:
    """Return None if nothing has changed."""
    changed = {
        int(kind): some
        for kind, sums in deltas.sums.items()
        if (some := {key: amounts for key, amounts in sums.items() if any(amounts)})
    }
    if not changed:
        return None
    document = msgpack.encode(changed)
    return {"document": document, "row_hash": row_hash(document)}


def add_up(rows: Iterable[Row], kinds: Collection[Kind]) -> dict[Kind, Sums]:
    """Add up rows of `total_deltas`."""
    found: dict[Kind, Sums] = {x: {} for kind in kinds for x in (kind, SOURCES.get(kind, kind))}
    for row in rows:
        require_hash("a change of its totals", row.row_hash, row.document)
        sections = _SECTIONS.decode(row.document)
        for kind, sums in found.items():
            if section := sections.get(kind):
                for key, amounts in _SECTION.decode(section).items():
                    add_to(sums, key, *amounts)
    for kind in SOURCES.keys() & kinds:
        # Only a correction has deltas of such a kind.
        for key, derived in derive(kind, found[SOURCES[kind]].items()).items():
            add_to(found[kind], key, *derived)
    return {kind: found[kind] for kind in kinds}


def all_of(connection: Connection, kind: Kind) -> dict[str, Amounts]:
    """For a kind whose number of keys does not depend on the files."""
    sums = _waiting(connection, kind)
    for row in _OF_KIND.rows(connection, kind=int(kind)):
        add_to(sums, row.key, *_total_of(kind, row).amounts)
    return {key: Amounts(*amounts) for key, amounts in sums.items() if any(amounts)}


def find(connection: Connection, kind: Kind, keys: Collection[str]) -> dict[str, Amounts]:
    """Return the totals of these keys, but none that is all zeros."""
    waiting = _waiting(connection, kind) if keys else {}
    current = _with_stored(connection, kind, {key: waiting.get(key, (0, 0, 0)) for key in keys})
    return {total.key: total.amounts for total in current}


def scan(
    connection: Connection,
    kind: Kind,
    where: Flag | ColumnElement[bool] | None = None,
    *,
    after: bytes | None = None,
) -> Generator[Total, None, None]:
    """Yield, in constant memory, the totals that `where` selects and perhaps some others.

    With `after`, they come in the order of their ids, from there on.
    """
    waiting = _waiting(connection, kind)
    changed = _with_stored(connection, kind, dict(waiting))
    query = _query(kind, where, after or b"")
    if after is not None:
        query = query.order_by(query.selected_columns.id)
        changed = sorted(total for total in changed if total.id > after)
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        stored = (_total_of(kind, row) for row in rows if row.key not in waiting)
        # A total that a correction has raised to zero keeps its row.
        unchanged = (total for total in stored if any(total.amounts))
        yield from heapq.merge(changed, unchanged, key=attrgetter("id"))


def selecting(flags: Flag, nodes: Collection[str] = ()) -> Flag | ColumnElement[bool]:
    """Select the sets with one of these flags or one of these nodes. Flags alone use an index."""
    if len(nodes) > _MOST_PATTERNS:
        return true()
    if flags and not nodes:
        return flags
    return or_(totals.c.flags.in_(_values_with(flags)), *map(naming, nodes))


def naming(node: str) -> ColumnElement[bool]:
    return totals.c.key.contains(node, autoescape=True)


def _query(
    kind: Kind, where: Flag | ColumnElement[bool] | None, after: bytes
) -> Select[Any] | CompoundSelect[Any]:
    if isinstance(where, Flag):
        return _flagged(kind, where).params(after=after)
    query = _ROWS.where(totals.c.kind == int(kind), totals.c.id > after)
    return query if where is None else query.where(where)


@cache
def _flagged(kind: Kind, flags: Flag) -> CompoundSelect[Any]:
    """Ask for each value of the flags apart, as the index has the ids of one in order.

    SQLite uses the index only if that answers all that is asked of the table. Hence the join.
    """
    found = totals.alias("found")
    its_row = (totals.c.kind == found.c.kind) & (totals.c.id == found.c.id)
    rows = select(found.c.id.label("id"), *totals.c["key", "items", "bytes", "extra"])
    rows = rows.outerjoin_from(found, totals, its_row)
    rows = rows.where(found.c.kind == int(kind), found.c.id > bindparam("after"))
    return union_all(*(rows.where(found.c.flags == value) for value in _values_with(flags)))


def _values_with(flags: Flag) -> list[int]:
    return [value for value in range(2 ** len(Flag)) if value & flags]


def _waiting(connection: Connection, kind: Kind) -> Sums:
    return add_up(_WAITING.rows(connection), [kind])[kind]


def _with_stored(
    connection: Connection, kind: Kind, deltas: dict[str, Sequence[int]]
) -> list[Total]:
    """Add what is stored under each key. Leaves out the totals that are then all zeros."""
    ids = {id_for(kind, key): key for key in deltas}
    stored = {total.id: total.amounts for total in _by_ids(connection, kind, ids)}
    found = (
        Total(each, key, Amounts(*map(add, deltas[key], stored.get(each, Amounts()))))
        for each, key in ids.items()
    )
    return [total for total in found if any(total.amounts)]


def _by_ids(connection: Connection, kind: Kind, ids: Iterable[bytes]) -> Iterator[Total]:
    for some in in_lists(ids):
        query = _ROWS.where(totals.c.kind == int(kind), totals.c.id.in_(some))
        yield from (_total_of(kind, row) for row in connection.execute(query).all())


def _total_of(kind: Kind, row: Row) -> Total:
    total_id, key, items, size, extra = row
    if id_for(kind, key) != total_id:
        raise CatalogDamagedError("the row of a total does not match its checksum")
    return Total(total_id, key, Amounts(items, size, extra))
