"""Giving extents new pieces, going round each node that fails on the way."""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

from fullrank.codes.assignment import can_decode
from fullrank.errors import FullrankError
from fullrank_gateway.catalog.layout import garbage, placed_extents, relocation
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.relocation import Replacement
from fullrank_gateway.cluster import Member
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing.repair.executor import OrderExecutor, in_batches
from fullrank_gateway.healing.repair.orders import Order, Route, plan_orders
from fullrank_gateway.healing.report import Report
from fullrank_gateway.objects.read.source import report_failure
from fullrank_gateway.objects.work import compute
from fullrank_node.protocol.errors import NodeError, PieceDamagedError

log = logging.getLogger("fullrank.healing")

# What `batches` puts together: many small extents, or a large one.
_BATCH_EXTENTS = 512
_BATCH_BYTES = 4 << 20
# Past this many, a lost file may be counted once for each of its extents.
_REMEMBERED_LOSSES = 100_000

# Takes an extent and the nodes that have failed as its targets. Returns the pieces that are
# wanted, and a node for each one that has one.
Chooser = Callable[
    [PlacedExtent, Collection[str]], Awaitable[tuple[Sequence[int], dict[int, Member]]]
]
# A new piece, and the order that made it.
Made = tuple[Order, Replacement]


class HasSize(Protocol):
    @property
    def size(self) -> int: ...


Sized = TypeVar("Sized", bound=HasSize)


@dataclass
class Outcome:
    # As it was last seen, or None if its file has been replaced.
    extent: PlacedExtent | None = None
    # Whether its rank is too low.
    lost: bool = False
    # The wanted pieces that no node took.
    unplaced: int = 0
    # Each failure bars a node from a role or takes the next route, so the attempts come to an end.
    no_helper: set[str] = field(default_factory=set)
    no_target: set[str] = field(default_factory=set)
    route: Route = Route.USUAL


class _Task(NamedTuple):
    """The mappings are by piece index."""

    extent: PlacedExtent
    targets: dict[int, Member]
    helpers: dict[int, Member]
    # The helpers that are neither stalled nor known to corrupt what they send.
    clean: dict[int, Member]
    route: Route

    def orders(self) -> list[Order]:
        orders = plan_orders(self.extent, self.targets, self.clean, self.route)
        if len(self.clean) < len(self.helpers) and not all(order.plan for order in orders):
            return plan_orders(self.extent, self.targets, self.helpers, self.route)
        return orders


class Notes:
    """What one job has said already, in its report or in the log."""

    def __init__(self) -> None:
        self.blamed: set[tuple[str, str]] = set()
        self._lost_versions: set[str] = set()

    def is_new_loss(self, version: str) -> bool:
        is_new = version not in self._lost_versions
        if len(self._lost_versions) < _REMEMBERED_LOSSES:
            self._lost_versions.add(version)
        return is_new


def batches(extents: Iterable[Sized]) -> Iterator[list[Sized]]:
    return in_batches(extents, _BATCH_EXTENTS, _BATCH_BYTES, attrgetter("size"))


class ExtentRepair:
    """Counts what it rebuilds and moves in the report of its `executor`."""

    def __init__(
        self, executor: OrderExecutor, chooser: Chooser, notes: Notes | None = None
    ) -> None:
        self._executor = executor
        self._cluster = executor.cluster
        self._catalog = executor.cluster.catalog
        self._report = executor.report
        self._keeps = not executor.without
        self._choose = chooser
        self._notes = notes or Notes()

    async def repair(self, ids: Collection[str]) -> dict[str, Outcome]:
        """Repair a batch of extents, trying again with other nodes after each failure."""
        outcomes = {extent: Outcome() for extent in ids}
        while ids:
            self._cluster.require_current()
            current = await self._load(ids)
            for extent in ids:
                outcomes[extent].extent = current.get(extent)
            orders = await self._plan([outcomes[extent] for extent in ids])
            try:
                results = list(zip(orders, await self._executor.carry_out(orders), strict=True))
                await reach(FaultPoint.PIECES_REBUILT, self._cluster)
                refused = await self._record([order for order, error in results if error is None])
            except BaseException:
                await self._mark_garbage(orders)
                raise
            await self._mark_garbage([order for order, error in results if error])
            for order, error in results:
                if error:
                    await self._blame(order, error, outcomes[order.extent.id])
            for order in refused:
                outcomes[order.extent.id].no_target |= _receivers(order)
            again = [*refused, *(order for order, error in results if error)]
            ids = {order.extent.id for order in again if not outcomes[order.extent.id].lost}
            if again:
                self._reconsider()
        return outcomes

    async def count_lost(self, version: str) -> None:
        """Report a file as lost, once, unless it has been replaced."""
        if self._notes.is_new_loss(version) and (
            name := await self._catalog.read(placed_extents.file_name, version)
        ):
            self._report.count_lost(name)

    def _reconsider(self) -> None:
        """Called after an attempt in which something has failed."""

    async def _load(self, ids: Collection[str]) -> dict[str, PlacedExtent]:
        return await self._catalog.read(placed_extents.current_extents, ids)

    async def _plan(self, outcomes: Iterable[Outcome]) -> list[Order]:
        tasks = [task for outcome in outcomes if (task := await self._task(outcome))]
        if not tasks:
            return []
        largest = max((task.extent.shape[0] for task in tasks), key=lambda x: x.n * x.alpha)
        return await compute(lambda: [x for task in tasks for x in task.orders()], code=largest)

    async def _task(self, outcome: Outcome) -> _Task | None:
        outcome.unplaced = 0
        if (extent := outcome.extent) is None:
            return None
        wanted, targets = await self._choose(extent, outcome.no_target)
        if not wanted:
            return None
        code, members = extent.shape[0], self._cluster.members
        present = {
            index: member
            for index, piece in enumerate(extent.pieces)
            if (member := members.get(piece.node or ""))
            and (member.up or member.is_reached_elsewhere)
            and member.id not in self._executor.without
            and piece.state != PieceState.MISSING
        }
        if not can_decode(code, frozenset(present)):
            outcome.lost = True
            return None
        if not can_decode(code, frozenset(index for index, x in present.items() if x.up)):
            outcome.unplaced = len(wanted)
            return None
        outcome.unplaced = len(wanted) - len(targets)
        helpers = {
            index: member
            for index, member in present.items()
            if member.usable
            and extent.pieces[index].state == PieceState.OK
            and member.id not in outcome.no_helper
        }
        is_corrupting = self._executor.links.is_corrupting
        clean = {
            index: member
            for index, member in helpers.items()
            if not (is_corrupting(member.id) or member.is_stalled)
        }
        return _Task(extent, targets, helpers, clean, outcome.route)

    async def _record(self, orders: Sequence[Order]) -> list[Order]:
        """Switch the catalog to the new pieces. Return the orders of which it refused one."""
        made = [
            (order, Replacement(order.extent.pieces[index], target.piece, target.member.id))
            for order in orders
            for index, target in order.targets.items()
        ]
        taken, refused = await self._switch(made) if made else [], []
        for (order, _), is_taken in zip(made, taken, strict=True):
            if is_taken:
                tally = self._executor.tally(order)
                tally.pieces += 1
                tally.piece_bytes += order.extent.shape[1].piece_bytes
            else:
                refused.append(order)
        await self._mark_garbage(refused)
        return refused

    async def _switch(self, made: Sequence[Made]) -> list[bool]:
        """Return which of the pieces the catalog has taken, and count those in the report."""
        taken = [True] * len(made)
        if self._keeps:
            taken = await self._catalog.write_upkeep(
                relocation.replace, [new for _, new in made], self._cluster.garbage_due()
            )
        count_made(self._report, made, taken)
        return taken

    async def _blame(self, order: Order, error: FullrankError, outcome: Outcome) -> None:
        if not isinstance(error, NodeError):
            outcome.lost = True
            return
        if (error.node, error.kind) not in self._notes.blamed:
            self._notes.blamed.add((error.node, error.kind))
            log.warning("A repair goes round node %s. %s", error.node, error)
        self._report.retried_transfers += 1
        receivers = _receivers(order)
        for index, member in order.helpers.items():
            # In a drill a target may be a helper too, and its piece is then not to be accused.
            if member.id == error.node and member.id not in receivers:
                outcome.no_helper.add(member.id)
                await report_failure(self._cluster, order.extent.pieces[index], error)
                return
        if error.node in receivers and isinstance(error, PieceDamagedError) and order.plan:
            # The digest shows that something was damaged on the way, but not where.
            can_guard = self._executor.links.fallback and not order.guarded
            outcome.route = max(
                outcome.route, Route.GUARDED if can_guard else Route.THROUGH_GATEWAY
            )
        elif error.node in receivers:
            outcome.no_target.add(error.node)
        elif error.node not in outcome.no_helper:
            # A node that only other orders of the batch needed.
            outcome.no_helper.add(error.node)
        else:
            outcome.no_target |= receivers

    async def _mark_garbage(self, orders: Iterable[Order]) -> None:
        """Have the orders' pieces deleted, but none that the catalog has taken."""
        held = [
            (each.member.id, each.piece.name) for order in orders for each in order.targets.values()
        ]
        if held and self._keeps:
            await self._catalog.write_upkeep(
                garbage.mark_garbage, held, self._cluster.garbage_due()
            )


def count_made(report: Report, made: Sequence[Made], taken: Sequence[bool]) -> None:
    for order, _ in compress(made, taken):
        size = order.extent.shape[1].piece_bytes
        if order.is_move:
            report.moved_pieces += 1
            report.moved_bytes += size
        else:
            report.count_rebuilt(order.extent.code, size)


def _receivers(order: Order) -> set[str]:
    return {target.member.id for target in order.targets.values()}
