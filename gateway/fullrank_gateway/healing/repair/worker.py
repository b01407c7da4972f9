"""What jobs ask of the repair queue on the leader, and how the other gateways join in."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from sqlalchemy import Connection

from fullrank_gateway.background import attempt, in_background, repeat
from fullrank_gateway.catalog.upkeep import repair_claims, repair_queue, repair_sharing
from fullrank_gateway.catalog.upkeep.repair_queue import AUTOMATIC
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.healing.repair.executor import Budget
from fullrank_gateway.healing.repair.shifts import FollowingShift, LeadingShift, Terms
from fullrank_gateway.healing.repair.survey import survey
from fullrank_gateway.healing.repair.urgency import Outlook
from fullrank_gateway.healing.report import Report
from fullrank_runtime.tasks import stop

_POLL_SECONDS = 0.1


class RepairWorker:
    """Works through the repair queue. The entries that a job owns skip the grace periods."""

    def __init__(self, cluster: Cluster, budget: Budget) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._budget = budget
        # The jobs that may own entries, those that are working on some, and how many collect them.
        self._owners: set[str] = set()
        self._working: set[str] = set()
        self._collectors = 0
        # This gateway's shifts for another gateway's jobs.
        self._following: dict[str, asyncio.Task[bool]] = {}
        # Whether it has met a crowded extent that only a rebalance can spread.
        self.needs_rebalance = False
        # Whether this gateway leads, but is about to give way to one that reaches more nodes.
        self.is_cut_off = False

    @property
    def is_busy(self) -> bool:
        return bool(self._working)

    @asynccontextmanager
    async def owning(self, owner: str) -> AsyncIterator[None]:
        """However the block ends, the automatic repair inherits what the job has left."""
        self._owners.add(owner)
        try:
            yield
        finally:
            self._owners.remove(owner)
            # `tidy` sees to any further pages.
            await self._catalog.write_upkeep(repair_queue.release, owner)

    async def tidy(self) -> None:
        """Hand to the automatic repair what jobs and shifts have left behind them."""

        def look(connection: Connection) -> tuple[str | None, set[str], bool]:
            offered = {x.job for x in repair_sharing.offers(connection)}
            now, claims = self._catalog.time(), repair_claims.all_claims(connection)
            owner = repair_queue.other_owner(connection, self._owners)
            return owner, offered, any(each.until < now for each in claims)

        while True:
            owner, offered, has_expired = await self._catalog.read(look)
            if has_expired:
                await self._catalog.write_upkeep(repair_claims.revoke_expired)
            for job in offered - self._working:
                await self._catalog.write_upkeep(repair_sharing.withdraw, job)
            if owner is None:
                return
            await self._catalog.write_upkeep(repair_queue.release, owner)

    @contextmanager
    def standing_by(self) -> Iterator[None]:
        """Hold back the automatic repair, while a job collects the entries for its report."""
        self._collectors += 1
        try:
            yield
        finally:
            self._collectors -= 1

    async def stand_in(
        self, preparation: Coroutine[Any, Any, None], job: str, report: Report
    ) -> None:
        """Wait for a job's preparation. If it is long, do the automatic repair's work meanwhile.

        Endangered files cannot wait for a sweep of large nodes. But if the automatic repair
        rebuilt them meanwhile, the job that was asked to would report that it had done nothing.
        """
        patience = self._cluster.tuning.stand_by_time
        await self._work_during(preparation, patience, AUTOMATIC, job, report)
        report.forget_unfinished()

    async def take_on(
        self,
        nodes: Collection[str],
        job: str,
        report: Report,
        *,
        or_bad: bool = False,
        only_new: bool = False,
    ) -> int:
        """Queue for the job what is due on these nodes, and return how many pieces that is.

        If the survey is long, the job's work begins meanwhile.
        """
        before = report.total_pieces

        async def collect() -> None:
            async for pieces in survey(self._cluster, nodes, job, or_bad=or_bad, only_new=only_new):
                report.total_pieces += pieces

        with self.standing_by():
            await self._work_during(collect(), self._cluster.tuning.survey_lead, job, job, report)
        return report.total_pieces - before

    async def has_work(self) -> bool:
        """Whether the automatic repair has any."""
        is_due = await self._catalog.read(repair_queue.is_due, AUTOMATIC, self._catalog.time())
        return is_due and not self._collectors

    async def work(self, job: str, report: Report, *, show_progress: bool = True) -> None:
        """Return once none of the job's entries is due. Those that fail get a back-off."""
        await self._work(job, job, report, lambda: True, show_progress)

    async def work_automatically(self, job: str, report: Report) -> None:
        """The same for the entries that no job owns. It gives way to a job that collects some."""
        await self._work(AUTOMATIC, job, report, lambda: not self._collectors, show_progress=True)

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """Work for the jobs of other gateways during the block."""
        try:
            async with in_background(repeat(self.follow, self._cluster.tuning.heal_interval)):
                yield
        finally:
            await stop(self._following.values())

    async def follow(self) -> None:
        """Begin a shift for each job of the leader's that has work to offer."""
        cluster = self._cluster
        if cluster.behind or self._catalog.problem():
            return
        offers = await self._catalog.look_up(repair_sharing.offers)
        self._following = {job: task for job, task in self._following.items() if not task.done()}
        for offer in offers:
            is_new = offer.job not in self._following and offer.gateway != cluster.freshness.run
            if is_new and Outlook.of(cluster.members.values()).following(offer.outlook):
                shift = FollowingShift(cluster, self._budget, offer)
                self._following[offer.job] = asyncio.create_task(attempt(shift.run))

    async def _work_during(
        self, other: Coroutine[Any, Any, None], delay: float, owner: str, job: str, report: Report
    ) -> None:
        task = asyncio.create_task(other)
        try:
            await asyncio.wait([task], timeout=delay)
            while not task.done():
                await self._work(owner, job, report, lambda: not task.done(), show_progress=False)
                await asyncio.wait([task], timeout=_POLL_SECONDS)
            task.result()
        finally:
            await stop([task])

    async def _work(
        self,
        owner: str,
        job: str,
        report: Report,
        may_go_on: Callable[[], bool],
        show_progress: bool,
    ) -> None:
        if not await self._catalog.read(_has_entries, owner, self._catalog.time()):
            return
        terms = Terms(may_go_on, lambda: self.is_cut_off, show_progress)
        shift = LeadingShift(self._cluster, self._budget, owner, job, report, terms)
        self._working.add(job)
        try:
            await shift.run()
        finally:
            self._working.remove(job)
            self.needs_rebalance |= shift.needs_rebalance


def _has_entries(connection: Connection, owner: str, now: float) -> bool:
    is_due = repair_queue.is_due(connection, owner, now)
    return is_due or repair_claims.is_in_hand(connection, owner)
