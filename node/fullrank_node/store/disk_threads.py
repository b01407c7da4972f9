"""The threads that use a node's disk, so that a disk which hangs holds up nothing else."""

import asyncio
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import HUNG_SECONDS
from fullrank_runtime.threads import DEFAULT_THREADS, Threads

Params = ParamSpec("Params")
Result = TypeVar("Result")

_MEMORY_SECONDS = 60.0


class DiskThreads(Threads):
    """They know how long the disk has kept them waiting, and refuse work once it has hung."""

    def __init__(self, most: int = DEFAULT_THREADS) -> None:
        super().__init__(most)
        # When each piece of work that is in a thread began.
        self._began: dict[object, float] = {}
        # How long the slowest recent work took, and when it ended.
        self._longest = 0.0, 0.0

    @property
    def wait(self) -> float:
        """Return the age of the oldest work in a thread."""
        now = time.monotonic()
        return now - min(self._began.copy().values(), default=now)

    @property
    def longest_wait(self) -> float:
        """Return the longest that any work has taken in the last minute, finished or not."""
        seconds, ended = self._longest
        return max(self.wait, seconds if time.monotonic() - ended < _MEMORY_SECONDS else 0.0)

    async def run(
        self,
        work: Callable[Params, Result],
        /,
        *args: Params.args,
        **kwargs: Params.kwargs,
    ) -> Result:
        """Raises NodeError if every thread is stuck, so that requests do not pile up."""
        if len(began := self._began.copy()) >= self.most:
            self._require_recent(max(began.values()))

        def timed() -> Result:
            self._began[key := object()] = time.monotonic()
            try:
                return work(*args, **kwargs)
            finally:
                now = time.monotonic()
                seconds, (longest, ended) = now - self._began.pop(key), self._longest
                if seconds >= longest or now - ended >= _MEMORY_SECONDS:
                    self._longest = seconds, now

        return await super().run(timed)

    async def clean_up(self, work: Callable[[], object]) -> None:
        """Have the work done in any case, even if the disk hangs or the caller is cancelled."""
        await asyncio.shield(super().run(work))

    def require_moving(self) -> None:
        """Raises NodeError if any work has hung."""
        self._require_recent(time.monotonic() - self.wait)

    def _require_recent(self, began: float) -> None:
        if time.monotonic() - began > HUNG_SECONDS:
            raise NodeError("Its disk does not answer.")
