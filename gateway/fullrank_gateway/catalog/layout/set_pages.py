"""Paging through the node sets, and through the extents of some of them, in order to move them."""

from collections.abc import Collection
from contextlib import closing
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection, select

from fullrank.codes import Code
from fullrank.codes.topology import Kind as DomainKind
from fullrank_gateway.catalog.layout import node_sets, placed_extents, statistics
from fullrank_gateway.catalog.layout.node_sets import NodeSet
from fullrank_gateway.catalog.layout.pieces import Slot
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.schema import extents
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind, parse_layout
from fullrank_gateway.catalog.totals.ledger import Flag

_FLAGS: dict[DomainKind, Flag] = {"machine": Flag.MACHINE, "zone": Flag.ZONE}

# The number of a node set, and the last of its extents that has been seen.
Position = tuple[int, str]
START: Position = (-1, "")


class StoredSet(NamedTuple):
    """A node set that has every piece."""

    text: str
    code: Code
    # By piece index, unless the code is such that they are sorted.
    nodes: tuple[str, ...]
    extents: int
    # Of one piece of each extent, and so on each node.
    piece_bytes: int


def whole_sets(
    connection: Connection, after: bytes, limit: int
) -> tuple[list[StoredSet], bytes | None]:
    """Return some sets, and the id after which the next page begins, if there is one."""
    named, found = cache(partial(codes.named, connection)), []
    with closing(ledger.scan(connection, Kind.NODE_SET, after=after)) as totals:
        page = list(islice(totals, limit))
    for _, text, (count, piece_bytes, _) in page:
        if (parsed := NodeSet.parse(text)).is_whole:
            code = named(parsed.code, parsed.code_version)
            found.append(StoredSet(text, code, tuple(parsed.nodes), count, piece_bytes))
    return found, page[-1].id if len(page) == limit else None


def shares_of_nodes(connection: Connection, least_extents: int, most_sets: int) -> dict[str, float]:
    """Say what part of its fullest node each whole set is. With too many sets, it says nothing."""
    sets, more = whole_sets(connection, b"", most_sets)
    loads = statistics.loads(connection)
    return {
        each.text: each.piece_bytes / max(loads[node].bytes for node in each.nodes)
        for each in ([] if more else sets)
        if each.extents >= least_extents and each.piece_bytes
    }


def flagged_sets(
    connection: Connection, kinds: Collection[DomainKind], after: bytes, limit: int
) -> tuple[dict[str, tuple[Code, tuple[Slot, ...]]], bytes | None]:
    """Like `whole_sets`, for those that a loss of these kinds may take, and perhaps some others.

    A set may be on several pages.
    """
    where = ledger.selecting(Flag(sum(_FLAGS[kind] for kind in kinds)))

    def read(start: bytes | None) -> list[ledger.Total]:
        with closing(ledger.scan(connection, Kind.LAYOUT, where, after=start)) as totals:
            return list(islice(totals, limit))

    # Only a scan in no order is sure to use the index of flags, and most find less than a page.
    if after or len(page := read(None)) == limit:
        page = read(after)
    named = cache(partial(codes.named, connection))
    parsed = {text: NodeSet.parse(text) for total in page for text in parse_layout(total.key)[2]}
    found = {text: (named(x.code, x.code_version), x.slots) for text, x in parsed.items()}
    return found, page[-1].id if len(page) == limit else None


def extents_in(
    connection: Connection, sets: Collection[str], after: Position, limit: int
) -> tuple[list[PlacedExtent], Position | None]:
    """Page through the current extents of up to some hundreds of sets."""
    order = extents.c.node_set, extents.c.id
    query = select(*order).order_by(*order).limit(limit)
    rows = connection.execute(query.where(order[0] == after[0], order[1] > after[1])).all()
    later = [number for number in map(node_sets.number_of, sets) if number > after[0]]
    if later and len(rows) < limit:
        rest = query.where(extents.c.node_set.in_(later)).limit(limit - len(rows))
        rows = [*rows, *connection.execute(rest)]
    found = placed_extents.current_extents(connection, [row.id for row in rows])
    page = [found[row.id] for row in rows if row.id in found and found[row.id].node_set in sets]
    return page, (rows[-1].node_set, rows[-1].id) if len(rows) == limit else None


def of_versions(
    connection: Connection, node_set: str, versions: Collection[str], limit: int
) -> list[PlacedExtent]:
    """Return the first extents that these versions have in the set, file by file."""
    # Written so that the index of node sets does not serve it, as the set may be far larger.
    is_in_set = extents.c.node_set + 0 == node_sets.number_of(node_set)
    query = select(extents.c.id).where(extents.c.version.in_(versions), is_in_set)
    ids = connection.scalars(query.order_by(*extents.c["version", "start"]).limit(limit)).all()
    found = placed_extents.current_extents(connection, ids)
    return [found[each] for each in ids if each in found and found[each].node_set == node_set]
