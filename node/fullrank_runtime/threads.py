"""The way from the event loop into a thread.

`asyncio.to_thread` returns at once when it is cancelled. The caller's clean-up would then close a
file under the thread that is writing it. Here a call never ends before its work has.
"""

import asyncio
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import ParamSpec, TypeVar

Params = ParamSpec("Params")
Result = TypeVar("Result")

# A few more than the cores, since some of them wait.
DEFAULT_THREADS = min(32, (os.cpu_count() or 1) + 4)


class Threads:
    """A pool for work that must not wait behind other work. For the rest, there is `in_thread`."""

    def __init__(self, most: int = DEFAULT_THREADS) -> None:
        self.most = most
        self._executor = ThreadPoolExecutor(most)

    async def run(
        self,
        work: Callable[Params, Result],
        /,
        *args: Params.args,
        **kwargs: Params.kwargs,
    ) -> Result:
        """Cancelling the call drops work that has not begun, and waits for work that has."""
        job: Future[Result] = Future()
        call = partial(work, *args, **kwargs)
        try:
            self._executor.submit(contextvars.copy_context().run, _do, call, job)
        except RuntimeError:
            # An executor that cannot start a thread has queued the work all the same.
            if job.cancel():
                raise
        try:
            return await asyncio.wrap_future(job)
        except asyncio.CancelledError:
            job.cancel()
            while not job.done():
                with suppress(asyncio.CancelledError, Exception):
                    await asyncio.wrap_future(job)
            raise

    def close(self) -> None:
        """Have the threads end once they have done what they were given."""
        self._executor.shutdown(wait=False)


def _do(work: Callable[[], Result], job: Future[Result]) -> None:
    if job.set_running_or_notify_cancel():
        try:
            job.set_result(work())
        except BaseException as error:
            job.set_exception(error)


in_thread = Threads().run
