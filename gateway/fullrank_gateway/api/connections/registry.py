"""All of a gateway's connections from clients, and the bound on their number."""

import asyncio
from collections import OrderedDict
from contextlib import suppress
from typing import Protocol

from uvicorn.server import ServerState

# The largest read. Each read of an upload costs a turn of the loop.
_SCRATCH_BYTES = 512 << 10
# Each that a search passes over costs system calls.
_MOST_SPARED = 64


class Connection(Protocol):
    @property
    def is_dispensable(self) -> bool: ...

    def undelivered(self) -> int: ...

    def shutdown(self) -> None: ...

    def abort(self) -> None: ...


class Connections:
    """Past `most`, a new one displaces the one whose last request is the oldest.

    So clients that connect and do nothing cannot lock out others, nor the probes.
    """

    def __init__(self, most: int) -> None:
        self.displaced = 0
        # Each read is parsed before the next begins, so they can all use one buffer.
        self.scratch = memoryview(bytearray(_SCRATCH_BYTES))
        self.most = most
        self._open: OrderedDict[Connection, None] = OrderedDict()
        self.server_state = ServerState()
        self._tasks = self.server_state.tasks
        self._emptied: asyncio.Event | None = None

    def __len__(self) -> int:
        return len(self._open)

    @property
    def requests_under_way(self) -> int:
        return len(self._tasks)

    def add(self, connection: Connection) -> None:
        if self._emptied or (len(self._open) >= self.most and not self._displace_one()):
            connection.abort()
        else:
            self._open[connection] = None

    def remove(self, connection: Connection) -> None:
        self._open.pop(connection, None)
        if self._emptied and not self._open:
            self._emptied.set()

    def note_use(self, connection: Connection) -> None:
        if connection in self._open:
            self._open.move_to_end(connection)

    async def close(self, seconds: float) -> None:
        """Break off what has not ended after this long."""
        self._emptied = asyncio.Event()
        for connection in list(self._open):
            connection.shutdown()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                if self._open:
                    await self._emptied.wait()
                if self._tasks:
                    await asyncio.wait(self._tasks)
        for connection in list(self._open):
            connection.abort()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
        if self._open:
            await self._emptied.wait()

    def _displace_one(self) -> bool:
        """One whose answer is finished, and still on its way, goes only if no idle one is found."""
        undelivered: dict[Connection, int] = {}
        for _ in range(len(self._open)):
            self._open.move_to_end(oldest := next(iter(self._open)))
            if oldest.is_dispensable:
                undelivered[oldest] = oldest.undelivered()
                if not undelivered[oldest] or len(undelivered) > _MOST_SPARED:
                    break
        if not undelivered:
            return False
        del self._open[chosen := min(undelivered, key=undelivered.__getitem__)]
        chosen.abort()
        self.displaced += 1
        return True
