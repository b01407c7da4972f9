"""Which pieces have waited long enough for their node."""

import asyncio
from collections.abc import Mapping
from enum import Enum, auto

from fullrank.codes import assignment
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Member
from fullrank_gateway.objects.margins import sound_pieces


class Urgency(Enum):
    """What becomes of a node's pieces."""

    STAYING = auto()
    # The node is down or as good as down, and in maintenance.
    HELD = auto()
    # It has been down for less than the urgent grace period.
    AWAITED = auto()
    # Past that period, so the extents that survive no further loss are rebuilt.
    LATE = auto()
    # Past the full grace period.
    OVERDUE = auto()
    # It is draining, drained or lost.
    LEAVING = auto()


def urgency_of(member: Member) -> Urgency:
    if member.node.retired or (member.up and member.node.role == Role.DRAINING):
        return Urgency.LEAVING
    if not member.is_absent:
        return Urgency.STAYING
    if member.in_maintenance:
        return Urgency.HELD
    if not grace_left(member):
        return Urgency.OVERDUE
    return Urgency.AWAITED if _absence(member) < member.tuning.urgent_grace else Urgency.LATE


def grace_left(member: Member) -> float:
    return max(0.0, member.tuning.grace - _absence(member))


def due_pieces(extent: PlacedExtent, members: Mapping[str, Member], *, at_once: bool) -> list[int]:
    """Return the pieces that need a new home now. `at_once` waives the grace periods."""
    due = []
    for piece in extent.pieces:
        member = members.get(piece.node or "")
        match urgency_of(member) if member and piece.state == PieceState.OK else Urgency.LEAVING:
            case Urgency.OVERDUE | Urgency.LEAVING:
                due.append(piece.id.index)
            case Urgency.AWAITED if at_once:
                due.append(piece.id.index)
            case Urgency.LATE if at_once or _is_endangered(extent, members):
                due.append(piece.id.index)
    return due


def _is_endangered(extent: PlacedExtent, members: Mapping[str, Member]) -> bool:
    """Whether one more loss could be fatal. A piece on a hung disk counts as lost."""
    absent = {member.id for member in members.values() if member.is_absent}
    left = (piece.id.index for piece in sound_pieces(extent, members) if piece.node not in absent)
    return assignment.margin(extent.shape[0], frozenset(left)) <= 0


def _absence(member: Member) -> float:
    return asyncio.get_running_loop().time() - member.down_since
