"""Finding what a node's loss affects, by way of the node sets and without reading the rest."""

from collections.abc import Collection, Generator
from contextlib import closing
from typing import NamedTuple

from sqlalchemy import Connection, select

from fullrank_gateway.catalog.layout import node_sets
from fullrank_gateway.catalog.layout.node_sets import NodeSet
from fullrank_gateway.catalog.schema import extents
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_gateway.catalog.totals.ledger import Flag, Total

_SETS_PER_PAGE = 500
_IN_ORDER = select(extents.c.node_set, extents.c.id).order_by(extents.c.node_set, extents.c.id)


class Cursor(NamedTuple):
    """The number of a node set, and the last of its extents that has been seen."""

    node_set: int = -1
    extent: str = ""


def sets_touching(
    connection: Connection, holders: Collection[str], *, or_bad: bool, after: bytes | None = None
) -> Generator[tuple[NodeSet, Total], None, None]:
    """Yield the node sets with a piece on these nodes, and perhaps those with a bad piece.

    With `after`, they come in the order of their ids, from there on.
    """
    holding = ledger.find(connection, Kind.NODE_PIECES, holders).keys()
    if not (holding or or_bad):
        return
    where = ledger.selecting(Flag.WEAK if or_bad else Flag(0), holding)
    with closing(ledger.scan(connection, Kind.NODE_SET, where, after=after)) as totals:
        for total in totals:
            found = NodeSet.parse(total.key)
            if not holding.isdisjoint(found.nodes) or (or_bad and not found.is_whole):
                yield found, total


def extents_touching(
    connection: Connection, holders: Collection[str], after: Cursor, limit: int, *, or_bad: bool
) -> tuple[list[str], Cursor]:
    """Page through the extents of `sets_touching`. An empty page is the last.

    A page may name replaced extents too. An extent that changes its set meanwhile may be missed.
    """
    rest = _IN_ORDER.where(extents.c.node_set == after.node_set, extents.c.id > after.extent)
    rows = connection.execute(rest.limit(limit)).all() if after.extent else []
    while not rows and (numbers := _next_sets(connection, holders, after, limit, or_bad)):
        query = _IN_ORDER.where(extents.c.node_set.in_(numbers))
        rows, after = connection.execute(query.limit(limit)).all(), Cursor(numbers[-1])
    return [row.id for row in rows], Cursor(*rows[-1]) if rows else after


def _next_sets(
    connection: Connection, holders: Collection[str], after: Cursor, limit: int, or_bad: bool
) -> list[int]:
    """Return the numbers of the next sets, until they have `limit` extents."""
    numbers, total = [], 0
    start = node_sets.last_id_of(after.node_set)
    with closing(sets_touching(connection, holders, or_bad=or_bad, after=start)) as sets:
        for _, (set_id, _, amounts) in sets:
            numbers.append(node_sets.number_in(set_id))
            total += amounts.items
            if total >= limit or len(numbers) == _SETS_PER_PAGE:
                break
    return numbers
