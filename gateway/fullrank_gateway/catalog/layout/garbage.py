"""What waits to be deleted: replaced versions, garbage pieces, and strays in quarantine."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.layout import pieces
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

_MARKED = select(garbage.c.name).where(
    garbage.c.node == bindparam("node"), garbage.c.name.in_(bindparam("names", expanding=True))
)
_PLACES = select(*extents.c["id", "nodes", "copies"])
_LISTED = _PLACES.where(extents.c.id.in_(bindparam("extents", expanding=True)))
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
    new = held - marked(connection, held) - _listed(connection, held)
    _INSERT.run_each(connection, ({"node": node, "name": name, "due": due} for node, name in new))


def in_use(connection: Connection, node: str, names: Collection[str]) -> set[str]:
    """Return those of the node's pieces that some extent lists."""
    return {name for _, name in _listed(connection, [(node, name) for name in names])}


def _listed(connection: Connection, held: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
    """Return those of the pieces, as (node, name), that some extent lists."""
    listed = {
        (node, name)
        for some in in_lists({name[:_EXTENT_ID_LENGTH] for _, name in held})
        for row in connection.execute(_LISTED, {"extents": some}).all()
        for node, name, _ in pieces.placed_in(row)
    }
    return listed.intersection(held)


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


def has_strays(connection: Connection, holders: Collection[str], found_before: float) -> bool:
    due = strays.c.node.in_(holders), strays.c.since <= found_before, ~strays.c.held
    return connection.execute(select(strays.c.node).where(*due).limit(1)).first() is not None


def mark_strays_garbage(
    connection: Connection, holders: Collection[str], found_before: float, now: float, limit: int
) -> int:
    """End the quarantine of some strays, and return how many."""
    query = select(strays.c.node, strays.c.name).where(
        strays.c.node.in_(holders), strays.c.since <= found_before, ~strays.c.held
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
    its_extent = extents.c.id == func.substr(strays.c.name, 1, _EXTENT_ID_LENGTH)
    with_extent = _PLACES.add_columns(*strays.c["node", "name"]).select_from(strays)
    with_extent = with_extent.join(extents, its_extent).where(*counted)
    with connection.execute(with_extent.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        return total - sum(
            any((node, name) == (row.node, row.name) for node, name, _ in pieces.placed_in(row))
            for row in rows
        )


def by_node(held: Iterable[tuple[str, str]]) -> Iterator[tuple[str, list[str]]]:
    """Group pieces, as (node, name), into lists that are short enough for an IN."""
    groups = defaultdict(list)
    for node, name in held:
        groups[node].append(name)
    for node, names in groups.items():
        for some in in_lists(names):
            yield node, some
