"""Starting jobs when the cluster needs them."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from fullrank_gateway.background import in_background, repeat
from fullrank_gateway.catalog.layout import placed_extents, statistics
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.totals import folding
from fullrank_gateway.catalog.upkeep import repair_queue, repair_sharing, scrubbing
from fullrank_gateway.catalog.upkeep.repair_queue import AUTOMATIC
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import ConflictError
from fullrank_gateway.healing.regroup import needs_regrouping
from fullrank_gateway.healing.repair.survey import survey
from fullrank_gateway.healing.repair.urgency import Urgency, urgency_of
from fullrank_gateway.healing.scrub import awaits_nodes
from fullrank_gateway.healing.sweep.sweeper import Sweeper
from fullrank_gateway.jobs.handlers import JobHandlers
from fullrank_gateway.jobs.runner import Runner

_DUE = (Urgency.LATE, Urgency.OVERDUE, Urgency.LEAVING)
_EMPTIED = (Urgency.OVERDUE, Urgency.LEAVING)


class Scheduler:
    def __init__(
        self, cluster: Cluster, sweeper: Sweeper, handlers: JobHandlers, runner: Runner
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._sweeper = sweeper
        self.repair_worker = handlers.repair_worker
        self.drains = handlers.drains
        self.runner = runner
        # The nodes as the last survey and the last rebalance saw them, and when those were.
        self._surveyed: tuple[dict[str, tuple[Urgency, bool]], float] = {}, -math.inf
        self._balanced: tuple[set[tuple[str, str, str]], float] = set(), -math.inf
        # Each rebalance is followed by a count of the node sets.
        self._is_regroup_due = False
        # When to look for extents that the surveys have missed.
        self._look_again_at = math.inf

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tick = self._cluster.tuning.heal_interval
        await self._catalog.write_upkeep(repair_sharing.start_afresh)
        self._surveyed, self._balanced = ({}, -math.inf), (set(), -math.inf)
        if not await self._catalog.read(placed_extents.extents_after, "", 1):
            self._balanced = self._takers(), self._catalog.time()
        async with (
            self.runner.leading(),
            in_background(
                repeat(self.fold_totals, tick),
                repeat(self.survey, tick),
                repeat(self.repair_if_due, tick),
                repeat(self.scrub_if_due, tick),
                repeat(self.rebalance_if_due, tick),
                repeat(self.regroup_if_due, tick),
                repeat(self.keep_up, 5 * tick, share=self._cluster.tuning.upkeep_share),
            ),
        ):
            yield

    async def fold_totals(self) -> None:
        is_due = await self._catalog.read(folding.is_due)
        while is_due:
            is_due = await self._catalog.write_upkeep(folding.fold)

    async def survey(self) -> None:
        """Queue what has fallen due, if the nodes have changed or the last survey is old."""
        await self.repair_worker.tidy()
        members, tuning = self._cluster.members.values(), self._cluster.tuning
        nodes = {each.id: (urgency_of(each), each.writable) for each in members}
        (before, when), began = self._surveyed, self._catalog.time()
        is_old = began - when > tuning.sweep_interval
        due = [node for node, (urgency, _) in nodes.items() if urgency in _DUE]
        if self._cluster.behind:
            return
        if is_old or nodes != before:
            if due and nodes != before:
                # Their commit records need other homes too.
                self._sweeper.wake()
            if is_old:
                await self._queue(due, or_bad=True)
            elif due:
                # Only on these can an extent have fallen due, or have changed its margin.
                await self._queue([x for x, seen in nodes.items() if seen != before.get(x)])
            after: str | None = ""
            while after is not None:
                after = await self._catalog.write_upkeep(repair_queue.end_backoffs, after)
            self._surveyed = nodes, began if is_old else when
            self._look_again_at = min(self._look_again_at, began + tuning.resurvey_interval)
        elif began >= self._look_again_at:
            # A survey misses an extent that changes its node set meanwhile, or is committed later.
            await self._queue(due, only_new=True)
            pause = (self._catalog.time() - began) / tuning.upkeep_share
            self._look_again_at = self._catalog.time() + max(tuning.resurvey_interval, pause)

    async def _queue(
        self, nodes: list[str], *, or_bad: bool = False, only_new: bool = False
    ) -> None:
        if nodes or or_bad:
            async for _ in survey(
                self._cluster, nodes, AUTOMATIC, or_bad=or_bad, only_new=only_new
            ):
                pass

    async def repair_if_due(self) -> None:
        if self._may_start("repair") and await self.repair_worker.has_work():
            # A job that was asked for through another gateway may be for the same pieces.
            await self.runner.adopt()
            if await self.repair_worker.has_work():
                await self.runner.run_automatic("repair")

    async def scrub_if_due(self) -> None:
        interval = self._cluster.tuning.scrub_interval
        if not (interval and self._may_start("scrub")) or awaits_nodes(self._cluster):
            return
        self._catalog.damage.require_none()
        mark = await self._catalog.read(scrubbing.load)
        # Disks also decay while no gateway runs. A wrong date costs one more scrub at worst.
        is_old = mark.ended is None or not 0 <= self._catalog.date() - mark.ended < interval
        if mark.position is not None or is_old or self._catalog.time() - mark.began >= interval:
            await self.runner.run_automatic("scrub")

    async def rebalance_if_due(self) -> None:
        tuning, (before, when) = self._cluster.tuning, self._balanced
        nodes = self._takers()
        is_old = (
            self._catalog.time() - when > tuning.sweep_interval
            or self.repair_worker.needs_rebalance
        )
        if not (self._may_start("rebalance") and (is_old or nodes - before)):
            # A node that is back before its pieces were rebuilt elsewhere still has its share.
            emptied = {x.id for x in self._cluster.members.values() if urgency_of(x) in _EMPTIED}
            self._balanced = {node for node in before if node[0] not in emptied}, when
            return
        await asyncio.sleep(tuning.rebalance_delay)
        if self._takers() == nodes:
            if self.repair_worker.needs_rebalance:
                # Should this one fail, the next is due all the same.
                self.repair_worker.needs_rebalance, self._balanced = False, (before, -math.inf)
            job = await self.runner.run_automatic("rebalance")
            if job and job.state == "done":
                self._balanced, self._is_regroup_due = (nodes, self._catalog.time()), True

    async def regroup_if_due(self) -> None:
        if not (self._is_regroup_due and self._may_start("regroup")):
            return
        if await needs_regrouping(self._cluster):
            job = await self.runner.run_automatic("regroup")
            if not (job and job.state == "done"):
                return
        self._is_regroup_due = False

    async def keep_up(self) -> None:
        """Reserve on each node its share of rebuilding the fullest node, and finish drains."""
        if self._cluster.behind:
            return
        loads = await self._catalog.read(statistics.loads)
        fullest = max((load.bytes for load in loads.values()), default=0)
        others = self._cluster.size - 1
        share = fullest // others if others > 0 else 0
        self._cluster.reserve = max(self._cluster.tuning.least_reserve, share)
        in_hand = {job.subject for job in self.runner.running() if job.kind == "drain"}
        for member in list(self._cluster.members.values()):
            if member.node.role == Role.DRAINING and member.id not in in_hand:
                # `status` names the cause.
                with suppress(ConflictError):
                    await self.drains.finish(member)
        await self.drains.forget_departed()

    def _takers(self) -> set[tuple[str, str, str]]:
        return {(each.id, each.zone, each.host) for each in self._cluster.writable()}

    def _may_start(self, kind: str) -> bool:
        ready = self._cluster.members and not self._cluster.behind
        return bool(ready) and self._catalog.time() >= self.runner.postponed.get(kind, 0)
