"""What waits to be deleted: replaced versions, garbage pieces, and strays in quarantine."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from sqlalchemy import (
    Connection,
    bindparam,
    delete,
    func,
    insert,
    select,
    tuple_,
    union_all,
    update,
)

from fullrank_gateway.catalog import clock
from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.layout import pieces
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.schema import (
    extents,
    garbage,
    nodes,
    part_lists,
    strays,
    unrecorded,
    versions,
)
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_node.protocol import ranges

_MARKED = select(garbage.c.name).where(
    garbage.c.node == bindparam("node"), garbage.c.name.in_(bindparam("names", expanding=True))
)
_PLACES = select(*extents.c["id", "nodes", "copies"])
_LISTED = _PLACES.where(extents.c.id.in_(bindparam("extents", expanding=True)))
# Until the change that replaced a version is on the nodes, a rebuilt catalog would need it.
_IS_SPENT = ~select(unrecorded.c.number).where(unrecorded.c.replaced == versions.c.id).exists()
_INSERT = Statement(insert(garbage), then="ON CONFLICT DO NOTHING")
_ADD_STRAY = Statement(insert(strays), "node", "name", "since", then="ON CONFLICT DO NOTHING")
_EXTENT_ID_LENGTH = 32
_ROWS_PER_FETCH = 2_000
# Of a stray. PostgreSQL may turn an EXISTS into a join that reads the whole of the other table.
_IS_NO_GARBAGE = (
    select(garbage.c.name)
    .where(garbage.c.node == strays.c.node, garbage.c.name == strays.c.name)
    .correlate(strays)
    .scalar_subquery()
    .is_(None)
)
_HAS_EXTENT = (
    select(extents.c.id)
    .where(extents.c.id == func.substr(strays.c.name, 1, _EXTENT_ID_LENGTH))
    .scalar_subquery()
    .is_not(None)
)


def extend_leases(connection: Connection, open_versions: Collection[str], until: float) -> None:
    for some in in_lists(open_versions):
        replaced = versions.c.id.in_(some), versions.c.collect_after < until
        connection.execute(update(versions).where(*replaced).values(collect_after=until))


def due_versions(connection: Connection, now: float, limit: int, most_bytes: int) -> list[str]:
    """Name `limit` at most, and fewer if they are large."""
    query = select(versions.c.id, versions.c.size).where(versions.c.collect_after <= now, _IS_SPENT)
    # The order has PostgreSQL use the index, whatever its statistics say.
    query, due, total = query.order_by(versions.c.collect_after), [], 0
    for version, size in connection.execute(query.limit(limit)).all():
        due.append(version)
        if (total := total + size) >= most_bytes:
            break
    return due


def collect_versions(connection: Connection, ids: Collection[str], now: float) -> None:
    """Forget those of the versions that are still due, and mark their pieces as garbage."""
    due = versions.c.id.in_(ids), versions.c.collect_after <= now, _IS_SPENT
    # Locked, or another gateway could renew a lease between these statements.
    due_ids = connection.scalars(select(versions.c.id).where(*due).with_for_update()).all()
    their_extents, deltas = extents.c.version.in_(due_ids), Deltas()
    rows = connection.execute(_PLACES.where(their_extents)).all()
    placed = [piece for row in rows for piece in pieces.placed_in(row)]
    deltas.count_pieces(placed, -1)
    ledger.append(connection, deltas)
    connection.execute(delete(extents).where(their_extents))
    connection.execute(delete(part_lists).where(part_lists.c.version.in_(due_ids)))
    connection.execute(delete(versions).where(versions.c.id.in_(due_ids)))
    # A node on which a piece was only missing may have been forgotten.
    known = set(connection.scalars(select(nodes.c.id)))
    _INSERT.run_each(
        connection,
        ({"node": node, "name": name, "due": now} for node, name, _ in placed if node in known),
    )


def mark_garbage(connection: Connection, held: Iterable[tuple[str, str]], due: float) -> None:
    """Have these pieces, as (node, name), deleted after `due`. Passes over one that is in use."""
    held = set(held)
    mark_unused(connection, held - _listed(connection, held), due)


def mark_unused(connection: Connection, held: Iterable[tuple[str, str]], due: float) -> None:
    """Like `mark_garbage`, for a caller that has just taken these pieces out of their extents."""
    rows = ({"node": node, "name": name, "due": due} for node, name in sorted(held))
    _INSERT.run_all(connection, rows)


def in_use(connection: Connection, node: str, names: Collection[str]) -> set[str]:
    """Return those of the node's pieces that some extent lists."""
    return {name for _, name in _listed(connection, [(node, name) for name in names])}


def placed_in(connection: Connection, ids: Iterable[str]) -> list[tuple[str, str, PieceState]]:
    """Return the node, the name and the state of each piece of these extents."""
    return [
        piece
        for some in in_lists(ids)
        for row in connection.execute(_LISTED, {"extents": some}).all()
        for piece in pieces.placed_in(row)
    ]


def _listed(connection: Connection, held: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
    """Return those of the pieces, as (node, name), that some extent lists."""
    placed = placed_in(connection, {name[:_EXTENT_ID_LENGTH] for _, name in held})
    return {(node, name) for node, name, _ in placed}.intersection(held)


def marked(connection: Connection, held: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
    """Return those of the pieces, as (node, name), that wait to be deleted."""
    return {
        (node, name)
        for node, names in by_node(held)
        for name in connection.scalars(_MARKED, {"node": node, "names": names})
    }


def nodes_with_due(connection: Connection, now: float) -> set[str]:
    """It takes one row of each node's garbage, however much is waiting."""
    oldest = select(func.min(garbage.c.due)).where(garbage.c.node == nodes.c.id).scalar_subquery()
    return set(connection.scalars(select(nodes.c.id).where(oldest <= now)))


def due_pieces(
    connection: Connection, node: str, now: float, limit: int, after: tuple[float, str] | None
) -> list[tuple[float, str]]:
    """Page through a node's garbage that is due, each piece as (due, name)."""
    order = garbage.c.due, garbage.c.name
    query = select(*order).where(garbage.c.node == node, garbage.c.due <= now).order_by(*order)
    query = query.where(tuple_(*order) > after) if after else query
    return [(due, name) for due, name in connection.execute(query.limit(limit))]


def forget_pieces(connection: Connection, node: str, names: Collection[str]) -> None:
    for some in in_lists(names):
        connection.execute(delete(garbage).where(garbage.c.node == node, garbage.c.name.in_(some)))
        # A sweep may have come upon one of them while its upload was under way.
        connection.execute(delete(strays).where(strays.c.node == node, strays.c.name.in_(some)))


def unlisted_on(connection: Connection, holders: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield these nodes' garbage and strays, each piece once, as (node, name)."""
    query = union_all(
        select(*garbage.c["node", "name"]).where(garbage.c.node.in_(list(holders))),
        select(*strays.c["node", "name"]).where(strays.c.node.in_(list(holders)), _IS_NO_GARBAGE),
    )
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        yield from rows


def strays_between(
    connection: Connection, holders: Collection[str], start: str, stop: str
) -> set[tuple[str, str]]:
    query = select(*strays.c["node", "name"]).where(strays.c.name > start, strays.c.name < stop)
    return {
        (node, name)
        for some in in_lists(holders)
        for node, name in connection.execute(query.where(strays.c.node.in_(some)))
    }


def strays_with_extents(
    connection: Connection, after: tuple[str, str], limit: int
) -> list[tuple[str, str]]:
    """Page through the strays, as (node, name), whose extents the catalog has."""
    order = strays.c.node, strays.c.name
    query = select(*order).where(tuple_(*order) > after, _HAS_EXTENT).order_by(*order)
    return [(node, name) for node, name in connection.execute(query.limit(limit))]


def add_strays(connection: Connection, held: Collection[tuple[str, str]], now: float) -> None:
    """A known one keeps its date."""
    new = sorted(set(held) - marked(connection, held))
    _ADD_STRAY.run_each(connection, ({"node": x, "name": name, "since": now} for x, name in new))


def forget_strays(connection: Connection, held: Iterable[tuple[str, str]]) -> None:
    for node, names in by_node(held):
        connection.execute(delete(strays).where(strays.c.node == node, strays.c.name.in_(names)))


def has_strays(connection: Connection, holders: Collection[str], found_before: float) -> bool:
    return not set(holders).isdisjoint(node for node, _ in due_strays(connection, found_before))


def due_strays(connection: Connection, found_before: float) -> list[tuple[str, int]]:
    """Return each node and range that has strays whose quarantine is over."""
    query = select(strays.c.node, func.substr(strays.c.name, 1, 2)).distinct()
    rows = connection.execute(query.where(strays.c.since <= found_before, ~strays.c.held))
    return [(node, ranges.piece_range(start)) for node, start in rows]


def mark_strays_garbage(
    connection: Connection, node: str, between: tuple[str, str], found_before: float, limit: int
) -> int:
    """End the quarantine of some of the node's strays between two names, and return how many."""
    query = select(strays.c.name).where(strays.c.node == node, strays.c.name.between(*between))
    query = query.where(strays.c.since <= found_before, ~strays.c.held)
    held = [(node, name) for name in connection.scalars(query.limit(limit))]
    mark_garbage(connection, held, clock.now(connection))
    forget_strays(connection, held)
    return len(held)


def count_strays(connection: Connection, found_before: float) -> int:
    """Leave out those that a file has come to use since, and those that wait to be deleted."""
    counted = strays.c.since < found_before, _IS_NO_GARBAGE
    total = connection.scalar(select(func.count()).select_from(strays).where(*counted))
    if not total:
        return 0
    query = select(*strays.c["node", "name"]).where(*counted, _HAS_EXTENT)
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        pages = ([(node, name) for node, name in page] for page in rows.partitions())
        return total - sum(len(_listed(connection, page)) for page in pages)


def by_node(held: Iterable[tuple[str, str]]) -> Iterator[tuple[str, list[str]]]:
    """Group pieces, as (node, name), into lists that are short enough for an IN."""
    groups = defaultdict(list)
    for node, name in held:
        groups[node].append(name)
    for node, names in groups.items():
        for some in in_lists(names):
            yield node, some
