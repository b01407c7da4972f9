"""What the metrics say of the catalog. A scrape starts the reading, and never waits long for it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.background import attempt
from fullrank_gateway.catalog.upkeep import repair_queue, scrubbing
from fullrank_gateway.catalog.upkeep.scrubbing import ScrubCursor
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.counters import Counters
from fullrank_gateway.healing.sweep.inventory import count_strays
from fullrank_gateway.jobs.leadership import Leadership
from fullrank_gateway.status.free_space import usable_free_bytes
from fullrank_gateway.status.monitor import Assessment, Monitor
from fullrank_runtime.tasks import stop


@dataclass(frozen=True)
class Backlog:
    queued_repairs: int
    scrub: ScrubCursor


@dataclass(frozen=True)
class Readings:
    catalog_answers: bool
    # Only the leader has these, so that the cluster is read and counted once.
    backlog: Backlog | None = None
    assessment: Assessment | None = None
    stray_pieces: int = 0
    free_bytes: int = 0


class CatalogGauges:
    def __init__(
        self, cluster: Cluster, monitor: Monitor, leadership: Leadership, counters: Counters
    ) -> None:
        self._cluster = cluster
        self._monitor = monitor
        self._leadership = leadership
        self._counters = counters
        self._backlog: Backlog | None = None
        self._backlog_due = 0.0
        self._has_failed = False
        self._assessment: Assessment | None = None
        self._stray_pieces = self._free_bytes = 0
        self._tasks: dict[Callable[[], Awaitable[None]], asyncio.Task[bool]] = {}

    async def read(self) -> Readings:
        """Start new readings, and return the latest finished ones, which may be from before."""
        is_present = self._is_present()
        if self._cluster.behind or not (is_present and self._leadership.is_leader):
            self._backlog, self._backlog_due, self._assessment = None, 0.0, None
            return Readings(is_present)
        started = []
        for work in (self._read_backlog, self._assess):
            if work not in self._tasks or self._tasks[work].done():
                self._tasks[work] = asyncio.create_task(attempt(work))
                started.append(self._tasks[work])
        if started:
            await asyncio.wait(started, timeout=self._cluster.tuning.gauge_patience)
        if self._has_failed:
            return Readings(catalog_answers=False)
        return Readings(True, self._backlog, self._assessment, self._stray_pieces, self._free_bytes)

    async def close(self) -> None:
        await stop(self._tasks.values())

    def _is_present(self) -> bool:
        try:
            self._cluster.freshness.require_checked()
        except FullrankError:
            return False
        return True

    async def _read_backlog(self) -> None:
        if (began := time.monotonic()) < self._backlog_due:
            return
        try:
            self._backlog, took = await self._cluster.catalog.read(_backlog)
        except FullrankError:
            self._has_failed = True
        else:
            self._has_failed = False
            self._backlog_due = began + took * (1 + self._cluster.tuning.gauge_reuse)

    async def _assess(self) -> None:
        assessment = await self._monitor.assess(self._cluster.tuning.gauge_reuse)
        if assessment is not self._assessment:
            self._stray_pieces = await count_strays(self._cluster)
            self._free_bytes = await usable_free_bytes(self._cluster, assessment.exposure.loads)
        self._assessment = assessment
        # Prometheus sees no increase in a counter's first value, so these start at 0 in good time.
        for code in self._assessment.exposure.codes:
            self._counters.of_code(code)


def _backlog(connection: Connection) -> tuple[Backlog, float]:
    """Timed here, since a wait for the catalog's threads costs nothing."""
    began = time.monotonic()
    backlog = Backlog(repair_queue.count(connection), scrubbing.load(connection))
    return backlog, time.monotonic() - began
