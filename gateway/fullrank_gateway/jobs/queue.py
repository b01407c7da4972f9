"""Queuing, showing and cancelling jobs, which any gateway can do."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.catalog.upkeep import jobs
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import ConflictError, NotFoundError
from fullrank_gateway.healing.job import Job
from fullrank_gateway.jobs.runner import Runner

_MAX_RUNNING = 16
_POLL_SECONDS = 0.1


class Jobs:
    def __init__(self, cluster: Cluster, runner: Runner) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._runner = runner

    async def require_room(self) -> None:
        _require_room(await self._catalog.read(_under_way))

    async def submit(
        self,
        job: Job,
        prepare: Callable[[Connection], None] = lambda _: None,
        *,
        sole: bool = False,
    ) -> Job:
        """Make the change that `prepare` stands for and queue the job, or do neither.

        With `sole`, return instead the job of this kind and subject that is under way, if any.
        """

        job.started, job.submitted = self._catalog.date_ms(), self._catalog.time()

        def queue(connection: Connection) -> Job:
            others = _under_way(connection)
            if sole and (same := _alike(others, job.kind, job.subject)):
                return same[0]
            _require_room(others)
            prepare(connection)
            job.snapshot().save(connection)
            return job

        queued = await self._cluster.change(queue)
        await self._nudge()
        return self._runner.find(queued.id) or self._explained(queued)

    async def get(self, job_id: str) -> Job:
        if job := self._runner.find(job_id):
            return job
        stored = await self._catalog.read(jobs.find, job_id) if job_id.isalnum() else None
        if stored is None:
            raise absent(job_id)
        return self._explained(Job.of(stored))

    async def wait(self, job: Job, seconds: float) -> Job:
        """Return the job at its end, or after this long."""
        until = time.monotonic() + seconds
        while job.state == "running" and (left := until - time.monotonic()) > 0:
            if self._runner.find(job.id):
                job = await self._runner.wait(job.id, left)
            else:
                job = await self.get(job.id)
            if job.state == "running":
                await asyncio.sleep(_POLL_SECONDS)
        return job

    async def under_way(self, kind: str, subject: str) -> list[Job]:
        return _alike(await self._catalog.read(_under_way), kind, subject)

    def running_here(self) -> list[Job]:
        return [job for job in self._runner.running() if job.state == "running"]

    async def latest(self, limit: int) -> list[Job]:
        """Return the running jobs and then the others, each with the newest first."""
        before = self._runner.running()
        stored = [self._explained(Job.of(x)) for x in await self._catalog.read(jobs.latest, limit)]
        known = {job.id: job for job in (*stored, *before, *self._runner.running())}
        ordered = sorted(known.values(), key=lambda x: (x.state != "running", -x.submitted))
        return ordered[:limit]

    async def cancel(self, job_id: str) -> Job:
        """Return the job once it has stopped. One that has ended stays as it is."""
        job = await self.get(job_id)
        if job.state == "running":
            self._runner.cancel(job_id)
            await self._catalog.write_alongside(jobs.cancel, job_id)
            await self._nudge()
        return await self.wait(job, self._cluster.tuning.most_patience)

    def _explained(self, stored: Job) -> Job:
        """Say what a job that does not run here is waiting for, if its row cannot."""
        if stored.state != "running":
            return stored
        may_run_elsewhere = self._catalog.shared and stored.gateway
        # Damage can keep the runner from starting a job, and from noting that in the job's row.
        if self._catalog.damage.cause and not may_run_elsewhere:
            stored.report.waiting_for = "`fullrank catalog rebuild`, since the catalog is damaged"
        elif not (stored.gateway or stored.report.waiting_for):
            stored.report.waiting_for = "the leading gateway to take it up"
        return stored

    async def _nudge(self) -> None:
        # The runner also looks by itself.
        with suppress(FullrankError):
            await self._runner.adopt()


def absent(job_id: str) -> NotFoundError:
    return NotFoundError(f"There is no job {job_id[:80]!r}. `fullrank jobs` lists them.")


def _under_way(connection: Connection) -> list[Job]:
    return [Job.of(stored) for stored in jobs.under_way(connection)]


def _alike(others: list[Job], kind: str, subject: str | None) -> list[Job]:
    return [job for job in others if (job.kind, job.subject) == (kind, subject)]


def _require_room(others: list[Job]) -> None:
    if sum(not job.automatic for job in others) >= _MAX_RUNNING:
        raise ConflictError(f"{_MAX_RUNNING} jobs are under way. Wait for one of them to end.")
