"""Taking a plan's steps on a real cluster, and telling how it went."""

import logging
import time
import traceback
from collections import deque
from contextlib import contextmanager
from unittest.mock import patch

from pytest import MonkeyPatch

from fullrank_gateway.healing.crew import Crew
from tests.harness import running_cluster
from tests.parts import allow_small_parts
from tests.soak import audit, faults, operations, races
from tests.soak.faults import read_flipped
from tests.soak.figures import Figures
from tests.soak.plan import NODES, plan, step
from tests.soak.world import TUNING, World

_SHOWN_STEPS = 12
_SHOWN_LOG_LINES = 25


class _Stepper(World):
    def take(self, step):
        modules = operations, faults, races, audit
        act = next(getattr(each, step.kind) for each in modules if hasattr(each, step.kind))
        return act(self, **step.arguments)


async def soak(directory, seed, operations, faults, *, on_step=lambda done, total: None):
    """Run in an empty directory, and return the Figures. Their `failure` is None if all is well."""
    steps = [*plan(seed, operations, faults), step("conclude")]
    figures, began, number = Figures(seed), time.monotonic(), 0
    with _watching_logs() as log, _noting_jobs() as jobs, MonkeyPatch.context() as patcher:
        allow_small_parts(patcher)
        try:
            async with running_cluster(directory, NODES, **TUNING) as cluster:
                world = _Stepper(cluster, figures)
                for number, each in enumerate(steps):
                    await world.take(each)
                    await read_flipped(world)
                    log.require_clean()
                    on_step(number + 1, len(steps))
            log.require_clean()
        except Exception:
            first = max(0, number + 1 - _SHOWN_STEPS)
            figures.failure = "\n".join(
                [
                    traceback.format_exc(),
                    "The log's last lines:",
                    *(f"  {line}" for line in log.lines),
                    "The last steps:",
                    *(f"  {at}: {steps[at]}" for at in range(first, number + 1)),
                    f"Seed {seed} failed at step {number}. To take the same steps again:",
                    f"  make soak SEED={seed} OPERATIONS={operations} FAULTS={faults}",
                ]
            )
    figures.pieces_rebuilt = sum(job.report.rebuilt_pieces for job in jobs)
    figures.pieces_moved = sum(job.report.moved_pieces for job in jobs)
    figures.seconds = time.monotonic() - began
    return figures


class _Log(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = deque(maxlen=_SHOWN_LOG_LINES)
        self._alarms = []

    def emit(self, record):
        error = record.exc_info[1] if record.exc_info else None
        self.lines.append(record.getMessage())
        # Within tolerance, a report of lost files is a false alarm.
        if error or record.name == "asyncio" or "cannot be rebuilt" in record.getMessage():
            self._alarms.append(self.format(record))

    def require_clean(self):
        assert not self._alarms, f"The log holds this:\n{self._alarms[0]}"


@contextmanager
def _watching_logs():
    logging.getLogger().addHandler(log := _Log())
    try:
        yield log
    finally:
        logging.getLogger().removeHandler(log)


@contextmanager
def _noting_jobs():
    """The catalog's own list of jobs is lost with it, and lacks those that a crash cut off."""
    jobs, work = {}, Crew.work

    def noting(self, job):
        jobs[job.id] = job
        return work(self, job)

    with patch.object(Crew, "work", noting):
        yield jobs.values()
