"""The nodes that the cluster has met."""

from collections.abc import Collection, Iterable, Mapping
from enum import StrEnum

from msgspec import Struct, convert, structs
from sqlalchemy import Connection, bindparam, delete, insert, literal_column, select, update

from fullrank_gateway.catalog import clock
from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row, Statement
from fullrank_gateway.catalog.schema import garbage, nodes, strays
from fullrank_gateway.catalog.totals import folding, ledger
from fullrank_gateway.catalog.totals.deltas import Kind, range_key
from fullrank_node.protocol.ranges import RANGES


class Role(StrEnum):
    MEMBER = "member"
    # Its pieces still count, and it gets no more.
    DRAINING = "draining"
    DRAINED = "drained"
    # Declared by the operator, or replaced by a new disk. It lasts until the node starts again.
    LOST = "lost"


_RETIRED = (Role.DRAINED, Role.LOST)


class Missed(StrEnum):
    """Whether a rebuild of the catalog may have missed something because of this node."""

    NO = ""
    # It did not answer, or failed on the way. That ends once a sweep has heard it.
    SILENT = "silent"
    # It had lost records, or held some that could not be used.
    LOSSES = "losses"
    # It did not know the other nodes, and some pieces point to nodes that were not asked.
    PEERS = "peers"
    # It had records of files that can be read, and that may have been deleted under 0.1.0.
    DOUBTFUL_FILES = "doubts"


class Check(StrEnum):
    """What a node must be able to do before its pieces and records count."""

    PIECES = "list its pieces"
    RECORDS = "list its commit records"
    CONTENTS = "verify what it holds"


_CAUSE_COLUMNS = {
    Check.PIECES: "unlisted_pieces",
    Check.RECORDS: "unlisted_records",
    Check.CONTENTS: "unverified",
}


class Node(Struct, frozen=True):
    id: str
    url: str
    zone: str
    host: str
    boot: str
    role: Role = Role.MEMBER
    role_since: float = 0.0
    # Until then it is not rebuilt elsewhere for being down.
    maintenance_until: float = 0.0
    # The changes that its disk is known to have taken.
    writes: int = 0
    # The least count of the disk whose place this one took, if this one may be a copy of that.
    original_writes: int = 0
    # The last boot at which its disk turned out to be an older copy, or another than before.
    rollback: str = ""
    # Its `Info.losses` and `rollback` as they were when a sweep last compared it with the catalog.
    checked: str = ""
    # Why it has failed each `Check`, until it passes.
    unlisted_pieces: str = ""
    unlisted_records: str = ""
    unverified: str = ""
    missed: Missed = Missed.NO

    def for_new_clock(self, now: float) -> "Node":
        """Return the node for another catalog, whose clock may differ from the old one's."""
        is_possible = self.maintenance_until <= now + clock.MAX_MAINTENANCE_SECONDS
        until = self.maintenance_until if is_possible else 0.0
        return structs.replace(self, role_since=now, maintenance_until=until)

    @property
    def retired(self) -> bool:
        return self.role in _RETIRED

    @property
    def failed_checks(self) -> dict[Check, str]:
        """The checks that the node has failed, each with its cause."""
        return {x: cause for x, name in _CAUSE_COLUMNS.items() if (cause := getattr(self, name))}

    @property
    def fails_listings(self) -> bool:
        return bool(self.unlisted_pieces or self.unlisted_records)


LEAVING = Statement(select(nodes.c.id).where(nodes.c.role != Role.MEMBER.value))
_NOTE_WRITES = Statement(
    update(nodes)
    .where(nodes.c.id == bindparam("node"), nodes.c.boot == bindparam("its_boot"))
    .where(nodes.c.writes < bindparam("count"))
    .values(writes=bindparam("count"))
)


def all_nodes(connection: Connection) -> list[Node]:
    """Also reads a backup of an earlier format, which has fewer columns."""
    rows: Iterable[Row] = connection.execute(select(literal_column("*")).select_from(nodes))
    return list(map(_node_of, rows))


def with_role(connection: Connection, role: Role) -> set[str]:
    return set(connection.scalars(select(nodes.c.id).where(nodes.c.role == role)))


def find(connection: Connection, node: str) -> Node | None:
    row = connection.execute(select(nodes).where(nodes.c.id == node)).first()
    return _node_of(row) if row else None


def some(connection: Connection, ids: Collection[str]) -> list[Node]:
    return list(map(_node_of, connection.execute(select(nodes).where(nodes.c.id.in_(ids)))))


def assign(connection: Connection, node: str, role: Role, *, only_from: Role | None = None) -> None:
    other_role = nodes.c.role != role if only_from is None else nodes.c.role == only_from
    statement = update(nodes).where(nodes.c.id == node, other_role)
    connection.execute(statement.values(role=role, role_since=clock.now(connection)))


def set_maintenance(connection: Connection, ids: Collection[str], until: float) -> None:
    connection.execute(update(nodes).where(nodes.c.id.in_(ids)).values(maintenance_until=until))


def meet(connection: Connection, found: Node, *, is_empty: bool) -> list[str]:
    """Note where a node was found. Return the nodes that are lost, as it has taken their place.

    An empty node at a member's address is a replaced disk: there is nothing to wait for.
    """
    if old := find(connection, found.id):
        moved = {"url": found.url, "zone": found.zone, "host": found.host, "boot": found.boot}
        counts = {"writes": found.writes, "original_writes": found.original_writes}
        rollback = found.rollback or old.rollback
        save(connection, structs.replace(old, **moved, **counts, rollback=rollback))
        if old.boot != found.boot:
            assign(connection, found.id, Role.MEMBER, only_from=Role.LOST)
        return []
    residents = connection.execute(select(nodes).where(nodes.c.url == found.url))
    replaced = [each.id for each in map(_node_of, residents) if is_empty and not each.retired]
    for node in replaced:
        assign(connection, node, Role.LOST)
    save(connection, found)
    return replaced


def note_writes(connection: Connection, seen: Iterable[Node]) -> None:
    rows = [{"node": x.id, "its_boot": x.boot, "count": x.writes} for x in seen]
    _NOTE_WRITES.run_all(connection, rows)


def note_checked(connection: Connection, marks: Mapping[str, str]) -> None:
    for node, mark in marks.items():
        connection.execute(update(nodes).where(nodes.c.id == node).values(checked=mark))


def note_check(connection: Connection, ids: Collection[str], check: Check, cause: str) -> None:
    """Note why the nodes have failed a check. An empty cause means that they have passed it."""
    connection.execute(update(nodes).where(nodes.c.id.in_(ids)), {_CAUSE_COLUMNS[check]: cause})


def save(connection: Connection, node: Node) -> None:
    values = structs.asdict(node) | {"row_hash": row_hash(node.id, node.url)}
    its_row = nodes.c.id == node.id
    site = connection.execute(select(nodes.c.host, nodes.c.zone).where(its_row)).first()
    connection.execute((update(nodes).where(its_row) if site else insert(nodes)).values(values))
    if site != (node.host, node.zone):
        folding.flag_anew(connection, node.id)


def holds_pieces(connection: Connection, node: str, *, or_garbage: bool) -> bool:
    """Those of replaced versions count, until they are collected."""
    its_garbage = select(garbage.c.node).where(garbage.c.node == node).limit(1)
    return bool(
        ledger.find(connection, Kind.NODE_PIECES, [node])
        or ledger.find(connection, Kind.PIECE_RANGE, [range_key(node, x) for x in range(RANGES)])
        or (or_garbage and connection.execute(its_garbage).first())
    )


def may_forget(connection: Connection, node: str) -> bool:
    """Whether the node has left, and holds nothing that is listed or may have been missed."""
    known = find(connection, node)
    if not (known and known.retired) or known.missed:
        return False
    return not holds_pieces(connection, node, or_garbage=False)


def forget(connection: Connection, node: str) -> None:
    """Drop the node if `may_forget` allows it. What it brings back is stray."""
    if not may_forget(connection, node):
        return
    for table in (garbage, strays):
        connection.execute(delete(table).where(table.c.node == node))
    connection.execute(delete(nodes).where(nodes.c.id == node))
    folding.flag_anew(connection, node)


def _node_of(row: Row) -> Node:
    # A damaged address would be sent the cluster secret. A backup of format 4 has no hashes.
    if hasattr(row, "row_hash"):
        require_hash("a node", row.row_hash, row.id, row.url)
    return convert({str(name): value for name, value in row._asdict().items()}, Node)
