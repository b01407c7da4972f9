"""Storing and reading the totals.

If each commit updated the totals' rows, all gateways would wait for the same few. So a write only
appends its deltas, and the leader *folds* those into the totals every second. A reader adds the
deltas that are still waiting, so what it gets is current. It must see both tables in one snapshot,
or keep the fold out.
"""

import heapq
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from enum import IntFlag
from operator import add, attrgetter
from typing import NamedTuple

from msgspec import Raw, msgpack
from sqlalchemy import ColumnElement, Connection, bindparam, insert, or_, select, true

from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row, Statement, in_lists
from fullrank_gateway.catalog.layout.node_sets import id_of
from fullrank_gateway.catalog.schema import total_deltas, totals
from fullrank_gateway.catalog.totals.deltas import (
    SOURCES,
    Amounts,
    Deltas,
    Kind,
    Sums,
    add_to,
    derive,
)
from fullrank_gateway.errors import CatalogDamagedError

_APPEND = Statement(insert(total_deltas), "document", "row_hash")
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
    found: dict[Kind, Sums] = {SOURCES.get(kind, kind): {} for kind in kinds}
    for row in rows:
        require_hash("a change of its totals", row.row_hash, row.document)
        sections = _SECTIONS.decode(row.document)
        for kind, sums in found.items():
            if section := sections.get(kind):
                for key, amounts in _SECTION.decode(section).items():
                    add_to(sums, key, *amounts)
    return {x: derive(x, found[SOURCES[x]]) if x in SOURCES else found[x] for x in kinds}


def all_of(connection: Connection, kind: Kind) -> dict[str, Amounts]:
    """For a kind whose number of keys does not depend on the files."""
    sums = _waiting(connection, kind)
    for total in map(_total_of, _OF_KIND.rows(connection, kind=int(kind))):
        add_to(sums, total.key, *total.amounts)
    return {key: Amounts(*amounts) for key, amounts in sums.items() if any(amounts)}


def find(connection: Connection, kind: Kind, keys: Collection[str]) -> dict[str, Amounts]:
    """Return the totals of these keys, but none that is all zeros."""
    waiting = _waiting(connection, kind)
    current = _with_stored(connection, kind, {key: waiting.get(key, (0, 0, 0)) for key in keys})
    return {total.key: total.amounts for total in current}


def scan(
    connection: Connection,
    kind: Kind,
    where: ColumnElement[bool] | None = None,
    *,
    after: bytes | None = None,
) -> Generator[Total, None, None]:
    """Yield, in constant memory, the totals that `where` selects and perhaps some others.

    With `after`, they come in the order of their ids, from there on.
    """
    waiting = _waiting(connection, kind)
    changed = _with_stored(connection, kind, dict(waiting))
    query = _ROWS.where(totals.c.kind == int(kind), true() if where is None else where)
    if after is not None:
        query = query.where(totals.c.id > after).order_by(totals.c.id)
        changed = sorted(total for total in changed if total.id > after)
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        unchanged = (_total_of(row) for row in rows if row.key not in waiting)
        yield from heapq.merge(changed, unchanged, key=attrgetter("id"))


def selecting(flags: Flag, nodes: Collection[str] = ()) -> ColumnElement[bool]:
    """Select the sets with one of these flags or one of these nodes. Flags alone use an index."""
    if len(nodes) > _MOST_PATTERNS:
        return true()
    values = [value for value in range(2 ** len(Flag)) if value & flags]
    # The index is partial, and SQLite uses it only if its condition is spelled out.
    flagged = totals.c.flags.is_not(None) & totals.c.flags.in_(values)
    return or_(flagged, *(totals.c.key.contains(node, autoescape=True) for node in nodes))


def _waiting(connection: Connection, kind: Kind) -> Sums:
    return add_up(_WAITING.rows(connection), [kind])[kind]


def _with_stored(
    connection: Connection, kind: Kind, deltas: dict[str, Sequence[int]]
) -> list[Total]:
    """Add what is stored under each key. Leaves out the totals that are then all zeros."""
    ids = {id_of(key): key for key in deltas}
    stored = {total.id: total.amounts for total in _by_ids(connection, kind, ids)}
    found = (
        Total(each, key, Amounts(*map(add, deltas[key], stored.get(each, Amounts()))))
        for each, key in ids.items()
    )
    return [total for total in found if any(total.amounts)]


def _by_ids(connection: Connection, kind: Kind, ids: Iterable[bytes]) -> Iterator[Total]:
    for some in in_lists(ids):
        query = _ROWS.where(totals.c.kind == int(kind), totals.c.id.in_(some))
        yield from map(_total_of, connection.execute(query).all())


def _total_of(row: Row) -> Total:
    total_id, key, items, size, extra = row
    if id_of(key) != total_id:
        raise CatalogDamagedError("the row of a total does not match its checksum")
    return Total(total_id, key, Amounts(items, size, extra))
