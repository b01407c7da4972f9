"""What the failure of some nodes would do to a file, by the planning of a real repair."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from fullrank.codes import RepairPlan, assignment
from fullrank.errors import NotDecodableError
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.healing.repair.orders import cheapest_plans
from fullrank_gateway.healing.repair.targets import choose_targets
from fullrank_gateway.objects.margins import state_of
from fullrank_gateway.objects.work import compute
from fullrank_node.protocol import wire


@dataclass
class Forecast:
    """Traffic is payload. An extent of too little rank adds only to `lost_pieces`."""

    survives: int
    lost_pieces: int = 0
    unplaced_pieces: int = 0
    rebuilt_bytes: int = 0
    # By helper.
    read: Counter[str] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    # By sender and receiver. None stands for a node that the cluster has yet to gain.
    flows: Counter[tuple[str | None, str | None]] = field(default_factory=Counter)
    # The pieces that each node would take.
    targets: Counter[str] = field(default_factory=Counter)


async def forecast(
    cluster: Cluster, extents: Iterable[PlacedExtent], failed: Collection[str], tolerance: int
) -> Forecast:
    """`tolerance` is what the whole code survives. Pieces that are bad already count as lost."""
    found = Forecast(tolerance)
    for extent in extents:
        code = extent.shape[0]
        sound = {
            piece.id.index: piece.node
            for piece in extent.pieces
            if piece.node
            and piece.node not in failed
            and state_of(piece, cluster.members) == PieceState.OK
        }
        margin = await compute(partial(assignment.margin, code, frozenset(sound)), code=code)
        lost = tuple(index for index in range(code.n) if index not in sound)
        found.survives = min(found.survives, margin)
        found.lost_pieces += len(lost)
        if lost and margin >= 0:
            chosen = await choose_targets(cluster, extent, lost, failed)
            targets = {index: member.id for index, member in chosen.items()}
            found.targets.update(targets.values())
            found.unplaced_pieces += len(lost) - len(targets)
            # A repair makes the pieces that have a node now. They then help to make the others.
            waiting = tuple(index for index in lost if index not in targets)
            for wanted, helpers in ((tuple(sorted(targets)), sound), (waiting, sound | targets)):
                for plan in await _plans(cluster, extent, wanted, helpers) if wanted else ():
                    _count(found, extent, plan, helpers, targets)
        # A file has up to thousands of extents.
        await asyncio.sleep(0)
    return found


async def _plans(
    cluster: Cluster, extent: PlacedExtent, lost: tuple[int, ...], sound: dict[int, str]
) -> list[RepairPlan]:
    code = extent.shape[0]
    clean = [index for index, node in sound.items() if not cluster.links.is_corrupting(node)]
    try:
        return await compute(partial(cheapest_plans, code, lost, clean), code=code)
    except NotDecodableError:
        return await compute(partial(cheapest_plans, code, lost, sound), code=code)


def _count(
    found: Forecast,
    extent: PlacedExtent,
    plan: RepairPlan,
    sound: dict[int, str],
    targets: dict[int, str],
) -> None:
    geometry = extent.shape[1]
    piece, row = geometry.piece_bytes, geometry.piece_bytes // geometry.alpha
    # One target combines, and hands the others their pieces.
    first, *others = (targets.get(index) for index in plan.lost)
    stops = [*(sound[helper.index] for helper in plan.helpers), first]
    is_chain = plan.is_sum and not wire.is_small(geometry)
    for helper, (node, following) in zip(plan.helpers, pairwise(stops), strict=True):
        assert node
        found.read[node] += len(helper.rows) * row
        found.sent[node] += helper.sent_rows * row
        found.flows[node, following if is_chain else first] += helper.sent_rows * row
    for other in others:
        found.flows[first, other] += piece
    found.rebuilt_bytes += len(plan.lost) * piece
