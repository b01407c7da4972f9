"""Holding small requests back for a moment, so that those under way go on together.

A sync or a request to a node costs about as much for one small file as for a dozen. But a `Batcher`
takes only what has arrived, and requests drift apart, so each batch would find few of them.

A barrier carries no items, and does no work for anyone. It knows what no batcher can, that more
requests are on their way. A request that is alone never waits.
"""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

Result = TypeVar("Result")


class Barrier:
    """Callers wait for `seconds` at most. To gather more than `enough` would save little."""

    def __init__(self, seconds: float = 0.01, enough: int = 32) -> None:
        self._seconds = seconds
        self._enough = enough
        self._under_way = 0
        self._waiting: list[asyncio.Future[None]] = []
        self._timer: asyncio.TimerHandle | None = None

    async def after(self, work: Awaitable[Result]) -> Result:
        """Await the work, then wait briefly for the other callers' work. An error does not wait."""
        self._under_way += 1
        try:
            result = await work
        finally:
            self._under_way -= 1
            if is_last := not self._under_way or len(self._waiting) + 1 >= self._enough:
                self._release()
        if not is_last:
            loop = asyncio.get_running_loop()
            self._timer = self._timer or loop.call_later(self._seconds, self._release)
            self._waiting.append(released := loop.create_future())
            await released
        return result

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        waiting, self._waiting, self._timer = self._waiting, [], None
        for released in waiting:
            if not released.cancelled():
                released.set_result(None)
