"""Changing where pieces are, and in what state. Each change is a compare-and-set."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from msgspec import Struct, structs
from sqlalchemy import Connection, bindparam, select, update

from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.layout import footprints, garbage, node_sets, nodes, pieces
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent, extents_by_id
from fullrank_gateway.catalog.schema import extents, versions
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_node.protocol.wire import PieceId

_SET_PLACES = Statement(
    update(extents).where(extents.c.id == bindparam("extent")), "nodes", "copies", "node_set"
)
_SET_LAYOUT = Statement(update(versions).where(versions.c.id == bindparam("version")), "layout")


class Replacement(Struct, frozen=True):
    old: Piece
    new: PieceId
    node: str


def mark(
    connection: Connection, findings: Iterable[tuple[Piece, PieceState]], job: str = ""
) -> list[tuple[Piece, PieceState]]:
    """Record what was found, and queue each bad piece's extent, for `job` if there is one.

    Returns the findings whose piece was still as its caller saw it.
    """
    findings = list(findings)
    stored = _locked(connection, {piece.id.extent for piece, _ in findings}, only_current=False)
    places, valid = {extent.id: list(extent.pieces) for extent in stored.values()}, []
    for piece, state in findings:
        if (held := places.get(piece.id.extent)) and held[piece.id.index] == piece:
            held[piece.id.index] = structs.replace(piece, state=state)
            valid.append((piece, state))
    _save(connection, stored, places)
    bad = (piece.id.extent for piece, state in valid if state != PieceState.OK)
    repair_queue.add(connection, dict.fromkeys(bad, repair_queue.UNRATED), job)
    return valid


def replace(
    connection: Connection, wanted: Sequence[Replacement], due: float, *, adopting: bool = False
) -> list[bool]:
    """Put pieces in the place of old ones, which are deleted after `due`. Return which are there.

    One is refused if its place has changed, the file has been replaced, the piece is garbage,
    or its node holds another piece of the extent or is leaving the cluster. When `adopting`
    pieces that were found, a node that is still draining will do, and they are queued to leave it.
    """
    stored = _locked(connection, {each.new.extent for each in wanted}, only_current=True)
    places = {extent.id: list(extent.pieces) for extent in stored.values()}
    marked = garbage.marked(connection, ((each.node, each.new.name) for each in wanted))
    members = nodes.with_role(connection, nodes.Role.MEMBER)
    draining = nodes.with_role(connection, nodes.Role.DRAINING) if adopting else set()
    switched, results = [], []
    for each in wanted:
        held, index = places.get(each.new.extent), each.new.index
        if (
            held
            and (held[index].node, held[index].id) == (each.old.node, each.old.id)
            and (each.node in members or each.node in draining)
            and (each.node, each.new.name) not in marked
            and all(piece.node != each.node or piece.id.index == index for piece in held)
        ):
            held[index] = Piece(each.new, held[index].digest, each.node, PieceState.OK)
            switched.append(each)
        results.append(
            held is not None and (held[index].node, held[index].id) == (each.node, each.new)
        )
    _save(connection, stored, places)
    repair_queue.add(
        connection, {x.new.extent: repair_queue.UNRATED for x in switched if x.node in draining}
    )
    unused = set()
    for old in (each.old for each in switched):
        now = places[old.id.extent][old.id.index]
        # A piece that was missing may have been found again where it was.
        if old.node and (now.node, now.id) != (old.node, old.id):
            unused.add((old.node, old.id.name))
    garbage.mark_unused(connection, unused, due)
    return results


def _locked(
    connection: Connection, ids: Collection[str], *, only_current: bool
) -> dict[str, PlacedExtent]:
    """Read extents whose versions no other gateway can retire before this write ends."""
    locked: set[str] = set()
    while True:
        # A multipart upload that is completed meanwhile gives its extents to another version.
        if connection.dialect.name == "postgresql":
            query = select(extents.c.version).distinct()
            locked = {
                version
                for some in in_lists(ids)
                for version in connection.scalars(query.where(extents.c.id.in_(some)))
            }
            footprints.lock(connection, locked)
        found = extents_by_id(connection, ids, only_current=only_current)
        if not locked or locked.issuperset(extent.version for extent in found.values()):
            return found


def _save(
    connection: Connection,
    stored: Mapping[str, PlacedExtent],
    places: Mapping[str, Sequence[Piece]],
) -> None:
    """Write the extents whose pieces have changed, and move them to their new node sets."""
    deltas, rows, moves = Deltas(), [], defaultdict(list)
    for extent in stored.values():
        if (new := tuple(places[extent.id])) == extent.pieces:
            continue
        for before, after in zip(extent.pieces, new, strict=True):
            if before is not after:
                for piece, sign in ((before, -1), (after, 1)):
                    if piece.node:
                        deltas.count_pieces([(piece.node, piece.id.name, piece.state)], sign)
        code, geometry = extent.shape
        text = node_sets.text_of(code, pieces.text_of(new))
        moves[extent.version].append((extent.node_set, text, geometry.piece_bytes))
        place = {"extent": extent.id, "node_set": node_sets.number_of(text)}
        rows.append(place | pieces.columns_of(new))
    layouts = []
    for version, footprint in footprints.of_current(connection, moves).items():
        deltas.count_version(footprint, -1)
        for source, target, piece_bytes in moves[version]:
            node_sets.shift(footprint.layout, source, -1, -piece_bytes)
            node_sets.shift(footprint.layout, target, 1, piece_bytes)
        deltas.count_version(footprint, 1)
        if encoded := node_sets.encode(footprint.layout):
            layouts.append({"version": version, "layout": encoded})
    _SET_PLACES.run_all(connection, rows)
    _SET_LAYOUT.run_all(connection, layouts)
    ledger.append(connection, deltas)
