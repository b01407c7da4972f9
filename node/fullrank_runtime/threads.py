"""The way from the event loop into a thread.

`asyncio.to_thread` returns at once when it is cancelled. The caller's clean-up would then close a
file under the thread that is writing it. Here a call never ends before its work has.
"""

import asyncio
import contextvars
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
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
        loop, ended = asyncio.get_running_loop(), asyncio.Event()
        results: list[Result] = []
        errors: list[BaseException] = []
        # The thread takes it to begin the work, or the caller to drop the work.
        claim = threading.Lock()

        def do() -> None:
            if claim.acquire(blocking=False):
                try:
                    results.append(work(*args, **kwargs))
                except BaseException as error:
                    errors.append(error)
                loop.call_soon_threadsafe(ended.set)

        try:
            self._executor.submit(contextvars.copy_context().run, do)
            await ended.wait()
        # An executor that cannot start a thread has queued the work all the same.
        except (asyncio.CancelledError, RuntimeError):
            if not claim.acquire(blocking=False):
                while not ended.is_set():
                    with suppress(asyncio.CancelledError):
                        await ended.wait()
            raise
        if errors:
            raise errors.pop()
        return results.pop()

    def close(self) -> None:
        """Have the threads end once they have done what they were given."""
        self._executor.shutdown(wait=False)


in_thread = Threads().run
