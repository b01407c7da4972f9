"""What waits to be deleted: replaced versions, garbage pieces, and strays in quarantine."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.schema import (
    extents,
    garbage,
    part_lists,
    pieces,
    strays,
    unrecorded,
    versions,
)
from fullrank_node.protocol.wire import PieceId

_MARKED = select(garbage.c.name).where(
    garbage.c.node == bindparam("node"), garbage.c.name.in_(bindparam("names", expanding=True))
)
_LISTED = select(pieces.c.extent, pieces.c.position, pieces.c.copy).where(
    pieces.c.node == bindparam("node"), pieces.c.extent.in_(bindparam("extents", expanding=True))
)
# Until the change that replaced a version is on the nodes, a rebuilt catalog would need it.
_IS_SPENT = ~select(unrecorded.c.number).where(unrecorded.c.replaced == versions.c.id).exists()
_INSERT = Statement(insert(garbage))
_EXTENT_ID_LENGTH = 32
_ROWS_PER_FETCH = 2_000


def extend_leases(connection: Connection, open_versions: Collection[str], until: float) -> None:
    for some in in_lists(open_versions):
        replaced = versions.c.id.in_(some), versions.c.collect_after < until
        connection.execute(update(versions).where(*replaced).values(collect_after=until))


def due_versions(connection: Connection, now: float, limit: int, most_bytes: int) -> list[str]:
    """Name `limit` at most, and fewer if they are large."""
    query = select(versions.c.id, versions.c.size).where(versions.c.collect_after <= now, _IS_SPENT)
    due, total = [], 0
    for version, size in connection.execute(query.limit(limit)).all():
        due.append(version)
        if (total := total + size) >= most_bytes:
            break
    return due


def collect_versions(connection: Connection, ids: Collection[str], now: float) -> None:
    """Forget those of the versions that are still due, and mark their pieces as garbage."""
    due = versions.c.id.in_(ids), versions.c.collect_after <= now, _IS_SPENT
    due_ids = select(versions.c.id).where(*due)
    their_extents = extents.c.version.in_(due_ids)
    their_pieces = pieces.c.extent.in_(select(extents.c.id).where(their_extents))
    places = select(*pieces.c["node", "extent", "position", "copy"])
    rows = connection.execute(places.where(their_pieces, pieces.c.node.is_not(None))).all()
    connection.execute(delete(pieces).where(their_pieces))
    connection.execute(delete(extents).where(their_extents))
    connection.execute(delete(part_lists).where(part_lists.c.version.in_(due_ids)))
    connection.execute(delete(versions).where(*due))
    _INSERT.run_each(
        connection,
        ({"node": node, "name": PieceId(*piece).name, "due": now} for node, *piece in rows),
    )


def mark_garbage(connection: Connection, held: Iterable[tuple[str, str]], due: float) -> None:
    """Have these pieces, as (node, name), deleted after `due`. Passes over one that is in use."""
    for node, names in by_node(held):
        known = connection.scalars(_MARKED, {"node": node, "names": names})
        new = set(names).difference(known, in_use(connection, node, names))
        _INSERT.run_each(connection, ({"node": node, "name": name, "due": due} for name in new))


def in_use(connection: Connection, node: str, names: Collection[str]) -> set[str]:
    """Return those of the node's pieces that some extent lists."""
    listed = set()
    for some in in_lists(names):
        place = {"node": node, "extents": [PieceId.parse(name).extent for name in some]}
        listed |= {PieceId(*row).name for row in connection.execute(_LISTED, place)}
    return listed.intersection(names)


def marked(connection: Connection, held: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
    """Return those of the pieces, as (node, name), that wait to be deleted."""
    return {
        (node, name)
        for node, names in by_node(held)
        for name in connection.scalars(_MARKED, {"node": node, "names": names})
    }


def due_pieces(
    connection: Connection, node: str, now: float, limit: int, after: str = ""
) -> list[str]:
    due = garbage.c.node == node, garbage.c.due <= now, garbage.c.name > after
    query = select(garbage.c.name).where(*due).order_by(garbage.c.name)
    return list(connection.scalars(query.limit(limit)))


def forget_pieces(connection: Connection, node: str, names: Collection[str]) -> None:
    for some in in_lists(names):
        connection.execute(delete(garbage).where(garbage.c.node == node, garbage.c.name.in_(some)))
        # A sweep may have come upon one of them while its upload was under way.
        connection.execute(delete(strays).where(strays.c.node == node, strays.c.name.in_(some)))


def note_strays(
    connection: Connection, node: str, after: str, until: str, names: Collection[str], now: float
) -> None:
    """Make these the node's strays in a range of names. A known one keeps its date."""
    in_range = strays.c.node == node, strays.c.name > after, strays.c.name <= until
    known = set(connection.scalars(select(strays.c.name).where(*in_range)))
    doomed = marked(connection, ((node, name) for name in names))
    found = {name for name in names if (node, name) not in doomed}
    for name in known - found:
        connection.execute(delete(strays).where(strays.c.node == node, strays.c.name == name))
    if new := found - known:
        rows = [{"node": node, "name": name, "since": now} for name in new]
        connection.execute(insert(strays), rows)


def has_strays(connection: Connection, nodes: Collection[str], found_before: float) -> bool:
    due = strays.c.node.in_(nodes), strays.c.since <= found_before, ~strays.c.held
    return connection.execute(select(strays.c.node).where(*due).limit(1)).first() is not None


def mark_strays_garbage(
    connection: Connection, nodes: Collection[str], found_before: float, now: float, limit: int
) -> int:
    """End the quarantine of some strays, and return how many."""
    query = select(strays.c.node, strays.c.name).where(
        strays.c.node.in_(nodes), strays.c.since <= found_before, ~strays.c.held
    )
    held = [(node, name) for node, name in connection.execute(query.limit(limit))]
    mark_garbage(connection, held, now)
    for node, name in held:
        connection.execute(delete(strays).where(strays.c.node == node, strays.c.name == name))
    return len(held)


def count_strays(connection: Connection, found_before: float) -> int:
    """Leave out those that a file has come to use since, and those that wait to be deleted."""
    is_garbage = select(garbage).where(
        garbage.c.node == strays.c.node, garbage.c.name == strays.c.name
    )
    counted = strays.c.since < found_before, ~is_garbage.exists()
    query = select(func.count()).select_from(strays).where(*counted)
    total = connection.execute(query).scalar_one()
    its_extent = pieces.c.extent == func.substr(strays.c.name, 1, _EXTENT_ID_LENGTH)
    neighbours = (
        select(strays.c.name, pieces.c.extent, pieces.c.position, pieces.c.copy)
        .join(pieces, its_extent & (pieces.c.node == strays.c.node))
        .where(*counted)
    )
    with connection.execute(neighbours.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        return total - sum(name == PieceId(*listed).name for name, *listed in rows)


def by_node(held: Iterable[tuple[str, str]]) -> Iterator[tuple[str, list[str]]]:
    """Group pieces, as (node, name), into lists that are short enough for an IN."""
    groups = defaultdict(list)
    for node, name in held:
        groups[node].append(name)
    for node, names in groups.items():
        for some in in_lists(names):
            yield node, some
