"""Which pieces have waited long enough for their node."""

import asyncio
import zlib
from collections.abc import Collection, Sequence
from enum import Enum, auto

from msgspec import Struct, json, structs

from fullrank.codes import Code, assignment
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.layout.pieces import PieceState, Slot
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Member


class Urgency(Enum):
    """What becomes of a node's pieces."""

    STAYING = auto()
    # The node is down or as good as down, but it is in maintenance or another gateway reaches it.
    HELD = auto()
    # It has been down for less than the urgent grace period.
    AWAITED = auto()
    # Past that period, so the extents that survive no further loss are rebuilt.
    LATE = auto()
    # Past the full grace period.
    OVERDUE = auto()
    # It is draining, drained or lost.
    LEAVING = auto()


_BY_THE_CLOCK = (Urgency.AWAITED, Urgency.LATE, Urgency.OVERDUE)


def urgency_of(member: Member) -> Urgency:
    if member.node.retired or (member.up and member.node.role == Role.DRAINING):
        return Urgency.LEAVING
    if not member.is_absent:
        return Urgency.STAYING
    if member.in_maintenance or member.is_reached_elsewhere:
        return Urgency.HELD
    if not grace_left(member):
        return Urgency.OVERDUE
    return Urgency.AWAITED if _absence(member) < member.tuning.urgent_grace else Urgency.LATE


def grace_left(member: Member) -> float:
    return max(0.0, member.tuning.grace - _absence(member))


class _Published(Struct):
    # A checksum of all that does not depend on how long a node has been down.
    facts: int
    urgencies: dict[str, Urgency]


class Outlook(Struct, frozen=True):
    """The nodes at one moment, as repairs judge them. Any thread may use it."""

    urgencies: dict[str, Urgency]
    # The nodes whose pieces protect nothing. A piece on a hung disk counts as lost.
    gone: frozenset[str]

    @classmethod
    def of(cls, members: Collection[Member]) -> "Outlook":
        gone = frozenset(x.id for x in members if x.is_absent or x.node.retired)
        return cls({member.id: urgency_of(member) for member in members}, gone)

    def publish(self) -> str:
        timed = {node: each for node, each in self.urgencies.items() if each in _BY_THE_CLOCK}
        return json.encode(_Published(self._facts(), timed)).decode()

    def following(self, published: str) -> "Outlook | None":
        """Take over the leader's grace periods. Return None if it sees the nodes differently."""
        theirs = json.decode(published, type=_Published)
        if theirs.facts != self._facts():
            return None
        return structs.replace(self, urgencies=self.urgencies | theirs.urgencies)

    def margin(self, code: Code, slots: Sequence[Slot]) -> int:
        """Return how many more nodes these pieces can lose, or -1 if the sound ones are too few."""
        sound = frozenset(
            index
            for index, (node, state) in enumerate(slots)
            if state == PieceState.OK and node not in self.gone
        )
        return assignment.margin(code, sound)

    def due(self, code: Code, slots: Sequence[Slot], *, at_once: bool) -> list[int]:
        """Return the pieces that need a new home now. `at_once` waives the grace periods."""
        due = []
        for index, (node, state) in enumerate(slots):
            match self.urgencies.get(node or "") if state == PieceState.OK else None:
                case Urgency.STAYING:
                    pass
                case None | Urgency.OVERDUE | Urgency.LEAVING:
                    due.append(index)
                case Urgency.AWAITED if at_once:
                    due.append(index)
                case Urgency.LATE if at_once or self.margin(code, slots) <= 0:
                    due.append(index)
        return due

    def _facts(self) -> int:
        facts = sorted(
            (node, node in self.gone, 0 if urgency in _BY_THE_CLOCK else urgency.value)
            for node, urgency in self.urgencies.items()
        )
        return zlib.crc32(json.encode(facts))


def slots_of(extent: PlacedExtent) -> list[Slot]:
    return [(piece.node, piece.state) for piece in extent.pieces]


def _absence(member: Member) -> float:
    return asyncio.get_running_loop().time() - member.down_since
