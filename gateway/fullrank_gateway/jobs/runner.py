"""Running the catalog's jobs, on the gateway that leads."""

import asyncio
import contextvars
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.background import in_background, repeat
from fullrank_gateway.catalog.upkeep import jobs, repair_sharing
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.counters import Counters
from fullrank_gateway.errors import CatalogAwayError
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing.job import Job, Snapshot, State
from fullrank_gateway.healing.repair.shifts import collect
from fullrank_gateway.healing.report import Report
from fullrank_gateway.jobs.handlers import JobHandlers
from fullrank_gateway.objects.code_choice import count
from fullrank_runtime.tasks import stop
from fullrank_runtime.tracing import tracing

log = logging.getLogger("fullrank.healing")

_ABSENT_NODES = "the nodes that are down, until --urgent-grace after the gateway's start"


@dataclass
class _Running:
    job: Job
    began: float
    # The work itself, and the task that then saves the report.
    work: asyncio.Task[None]
    whole: asyncio.Task[None] = field(init=False)

    def timed(self) -> Job:
        if self.job.state == "running":
            self.job.report.seconds = round(time.monotonic() - self.began, 3)
        return self.job


class Runner:
    """A job that is interrupted stays in the catalog, and the next leader continues it."""

    def __init__(self, cluster: Cluster, handlers: JobHandlers, counters: Counters) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._handlers = handlers
        self._counters = counters
        self._running: dict[str, _Running] = {}
        self._adopting = asyncio.Lock()
        # The context of every job's task, which carries the leader's fence. None unless it leads.
        self._context: contextvars.Context | None = None
        self._created = time.monotonic()
        # When each kind of automatic job that was cancelled or failed may start again.
        self.postponed: dict[str, float] = {}

    @asynccontextmanager
    async def leading(self) -> AsyncIterator[None]:
        self._context = contextvars.copy_context()
        try:
            await self.adopt()
            async with in_background(repeat(self.adopt, self._cluster.tuning.heal_interval)):
                yield
        finally:
            self._context = None
            running = list(self._running.values())
            await stop([each.whole for each in running])
            await stop([each.work for each in running])
            self._running.clear()
            for job in (each.timed() for each in running):
                with suppress(FullrankError):
                    if self._catalog.shared or not job.automatic:
                        await self._save(job)

    def find(self, job_id: str) -> Job | None:
        return running.timed() if (running := self._running.get(job_id)) else None

    def running(self) -> list[Job]:
        return [each.timed() for each in self._running.values()]

    def progress(self) -> list[Snapshot]:
        return [job.snapshot() for job in self.running() if job.state == "running"]

    def cancel(self, job_id: str) -> None:
        # Only once, or a second request would interrupt the job's clean-up.
        if (running := self._running.get(job_id)) and not running.work.cancelling():
            running.work.cancel()

    async def wait(self, job_id: str, seconds: float | None = None) -> Job:
        """Return a job that runs here at its end, at its interruption, or after this long."""
        running = self._running[job_id]
        await asyncio.wait([running.whole], timeout=seconds)
        return running.timed()

    async def run_automatic(self, kind: str) -> Job | None:
        """Run an automatic job to its end, or join the one of this kind that is under way."""
        # The catalog may hold one that a lost connection has interrupted.
        await self.adopt()
        if self._context is None:
            return None
        same = (job for job in self.running() if job.automatic and job.kind == kind)
        job = next(same, None)
        if job is None:
            job = Job(kind, automatic=True, gateway=self._cluster.freshness.run)
            job.started, job.submitted = self._catalog.date_ms(), self._catalog.time()
            self._start(job)
        return await self.wait(job.id)

    async def adopt(self) -> None:
        """Start the jobs that nobody runs, and stop those that were cancelled."""
        if context := self._context:
            await asyncio.create_task(self._adopt(context), context=context.copy())

    async def _adopt(self, context: contextvars.Context) -> None:
        async with self._adopting:
            for running in [each for each in self._running.values() if each.whole.done()]:
                await self._retire(running.job)
            for stored in reversed(await self._catalog.read(jobs.under_way)):
                if stored.id not in self._running:
                    await self._take_up(stored, context)
                if stored.cancelled:
                    self.cancel(stored.id)

    async def _take_up(self, stored: jobs.StoredJob, context: contextvars.Context) -> None:
        if self._may_start(stored):
            await self._cluster.catch_up()
            job = await self._catalog.write_upkeep(_claim, stored.id, self._cluster.freshness.run)
            if job and self._context is context:
                self._start(job)
        elif (held := Job.of(stored)).report.waiting_for != _ABSENT_NODES:
            held.report.waiting_for = _ABSENT_NODES
            await self._catalog.write_upkeep(held.snapshot().save)

    def _may_start(self, stored: jobs.StoredJob) -> bool:
        """Hold back an inherited job while nodes may still be starting, as after a power cut."""
        job, cluster = Job.of(stored), self._cluster
        if stored.cancelled or job.automatic or job.gateway in (None, cluster.freshness.run):
            return True
        is_settled = time.monotonic() - self._created > cluster.tuning.urgent_grace
        return is_settled or cluster.is_everyone(cluster.usable())

    def _start(self, job: Job) -> None:
        assert self._context is not None
        if job.kind == "repair":
            self.postponed.pop(job.kind, None)
        began = time.monotonic() - job.report.seconds
        work = asyncio.create_task(self._work(job), context=self._context.copy())
        running = self._running[job.id] = _Running(job, began, work)
        running.whole = asyncio.create_task(self._conclude(running), context=self._context.copy())

    async def _work(self, job: Job) -> None:
        with tracing(f"job-{job.id}"):
            await reach(FaultPoint.BEFORE_JOB, job)
            await self._handlers.work(job)

    async def _conclude(self, running: _Running) -> None:
        job = running.job
        await asyncio.wait([running.work])
        state: State = "cancelled" if running.work.cancelled() else "done"
        error = None
        try:
            if state == "done":
                running.work.result()
            else:
                await self._handlers.undo(job)
        except CatalogAwayError:
            del self._running[job.id]
            return
        except FullrankError as failure:
            error = str(failure)
        except Exception:
            log.exception("Job %s failed.", job.id)
            error = "The job met a fault in Fullrank. The gateway's log has the details."
        running.timed()
        job.report.waiting_for = None
        job.state, job.error = "failed" if error else state, error
        if job.state == "done":
            job.report.progress = 1.0
        self._counters.failed_jobs[job.kind] += job.state == "failed"
        if job.automatic:
            self._note_end(job)
        # If this fails, `adopt` tries again.
        with suppress(FullrankError):
            await self._retire(job)

    def _note_end(self, job: Job) -> None:
        report, tuning = job.report, self._cluster.tuning
        if job.state == "cancelled":
            self.postponed[job.kind] = self._catalog.time() + tuning.postponement
        elif job.state == "failed":
            self.postponed[job.kind] = self._catalog.time() + tuning.first_backoff
            log.error("The automatic %s failed, and will be tried again. %s", job.kind, job.error)
        if report.rebuilt_pieces or report.moved_pieces:
            rebuilt, moved = count(report.rebuilt_pieces, "piece"), report.moved_pieces
            log.info("Job %s rebuilt %s and moved %d.", job.id, rebuilt, moved)
        if report.lost_files:
            files = count(report.lost_files, "file")
            log.error("%s cannot be rebuilt, such as %r.", files, report.lost[0])

    async def _retire(self, job: Job) -> None:
        await self._save(job)
        self._running.pop(job.id, None)

    async def _save(self, job: Job) -> None:
        """Keep the job's report, unless the job was automatic and found nothing to do."""
        report = job.report
        changes = report.rebuilt_pieces + report.moved_pieces + report.checked_pieces
        changes += report.recoded_files
        if changes or job.takeovers or job.state != "done" or not job.automatic:
            await self._catalog.write_upkeep(job.snapshot().save)
        else:
            await self._catalog.write_upkeep(_forget, job)


def _forget(connection: Connection, job: Job) -> None:
    jobs.forget(connection, job.id)
    repair_sharing.drop_reports(connection, job.id, job.report.collected + 1)


def _claim(connection: Connection, job_id: str, gateway: str) -> Job | None:
    stored = jobs.find(connection, job_id)
    if stored is None or stored.ended:
        return None
    job = Job.of(stored)
    if job.gateway not in (None, gateway):
        job.takeovers += 1
        log.info("Job %s goes on here, as its gateway has stopped.", job.id)
    job.gateway = gateway
    # The other gateways may have gone on with its repairs since it was last saved.
    collect(job.report, repair_sharing.reports_after(connection, job.id, job.report.collected))
    if not stored.cancelled:
        job.report = Report() if job.kind == "drill" else job.report
        job.report.forget_unfinished()
    job.snapshot().save(connection)
    return job
