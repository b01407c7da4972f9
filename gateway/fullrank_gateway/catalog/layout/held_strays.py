"""Strays that the quarantine spares, as a rebuild of the catalog may have missed their files."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, func, select, update

from fullrank_gateway.catalog import clock
from fullrank_gateway.catalog.engine.statement import in_lists
from fullrank_gateway.catalog.layout import garbage
from fullrank_gateway.catalog.schema import extents, nodes, strays
from fullrank_node.protocol.wire import PieceId

# After an extent's id, this sorts above all the names of its pieces, also in a database whose
# collation passes over punctuation.
PAST_ITS_PIECES = "z"

# The pieces of each extent, as (node, name).
ByExtent = dict[str, list[tuple[str, str]]]


def undecided_after(connection: Connection, after: str, limit: int) -> tuple[ByExtent, str | None]:
    """Page through the extents that the catalog lacks, and that have a stray which is not held.

    A page has about `limit` strays of each node. Also returns where to go on, or None at the end.
    """
    holders = list(connection.scalars(select(nodes.c.id)))
    names = select(strays.c.name).where(strays.c.name > after).order_by(strays.c.name)
    ends = (
        connection.scalar(names.where(strays.c.node == x).offset(limit).limit(1)) for x in holders
    )
    end = min(filter(None, ends), default=None)
    until = PieceId.parse(end).extent + PAST_ITS_PIECES if end else None
    found: ByExtent = defaultdict(list)
    undecided = set()
    in_page = strays.c.name > after, strays.c.name <= (until or PAST_ITS_PIECES)
    for row in connection.execute(select(strays).where(strays.c.node.in_(holders), *in_page)):
        found[extent := PieceId.parse(row.name).extent].append((row.node, row.name))
        if not row.held:
            undecided.add(extent)
    for some in in_lists(list(undecided)):
        undecided -= set(connection.scalars(select(extents.c.id).where(extents.c.id.in_(some))))
    return {extent: found[extent] for extent in undecided}, until


def of_extent(connection: Connection, extent: str) -> list[tuple[str, str]]:
    its = strays.c.name > extent, strays.c.name < extent + PAST_ITS_PIECES
    query = select(strays).where(strays.c.node.in_(select(nodes.c.id)), *its)
    return [(row.node, row.name) for row in connection.execute(query)]


def hold(connection: Connection, held: Iterable[tuple[str, str]]) -> None:
    for node, names in garbage.by_node(held):
        chosen = strays.c.node == node, strays.c.name.in_(names)
        connection.execute(update(strays).where(*chosen).values(held=True))


def count_by_node(connection: Connection) -> dict[str, int]:
    query = select(strays.c.node, func.count()).where(strays.c.held).group_by(strays.c.node)
    return {row[0]: row[1] for row in connection.execute(query)}


def mark_missed(connection: Connection, ids: Collection[str], missed: str) -> None:
    """Once no node is missed, the held strays start their quarantine."""
    connection.execute(update(nodes).where(nodes.c.id.in_(ids)).values(missed=missed))
    if connection.execute(select(nodes.c.id).where(nodes.c.missed != "")).first() is None:
        released = update(strays).where(strays.c.held)
        connection.execute(released.values(held=False, since=clock.now(connection)))
