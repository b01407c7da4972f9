"""Limits on the bandwidth and the time that background work takes."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.upkeep import repair_sharing

# A booking is a write to the catalog, so small transfers share one. It lasts twice as long as the
# last write took, or a slow catalog would hold the rate down, but within these bounds.
_BOOKING_SECONDS = 0.1, 1.0
# A rest may fall in the middle of an upload, which a node gives up after a minute of silence.
_LONGEST_REST_SECONDS = 30.0


class Throttle:
    """`rate` is in bytes per second, and 0 is no limit. Time that goes unused is not saved up.

    What passes here also counts against the limit that this one lies `within`.
    """

    def __init__(self, rate: float, within: "Throttle | None" = None) -> None:
        self.rate: float = min(filter(None, (rate, within.rate if within else 0)), default=0)
        self._within = within
        self._lock = asyncio.Lock()
        self._free_at = 0.0

    async def admit(self, size: int) -> None:
        """Wait until the bytes of the earlier callers have had their time."""
        if not self.rate:
            return
        clock = asyncio.get_running_loop().time
        arrived = clock()
        async with self._lock:
            await asyncio.sleep(self._free_at - clock())
            # Not from now on, or each late wake-up would be lost to the limit.
            self._free_at = max(self._free_at, arrived) + size / self.rate
        if self._within:
            await self._within.admit(size)

    def charge(self, size: int) -> None:
        """Make later callers wait for bytes that have passed without being admitted."""
        if self.rate and size > 0:
            self._free_at = max(self._free_at, asyncio.get_running_loop().time()) + size / self.rate
            if self._within:
                self._within.charge(size)


class DutyCycle(Throttle):
    """Keeps work to a `share` of the time, by a rest after each step. The bytes pass `within`."""

    def __init__(self, share: float, within: Throttle) -> None:
        super().__init__(0)
        self._share = share
        self._bandwidth = within
        self._clock = asyncio.get_running_loop().time
        self._working_since = self._clock()

    async def admit(self, size: int) -> None:
        await self.rest()
        await self._bandwidth.admit(size)

    async def rest(self) -> None:
        """Make up for the work since the last rest. Callers that come meanwhile wait too."""
        async with self._lock:
            worked = self._clock() - self._working_since
            await asyncio.sleep(min(worked / self._share - worked, _LONGEST_REST_SECONDS))
            self._working_since = self._clock()

    @contextmanager
    def idle(self) -> Iterator[None]:
        """The block's time does not count as work."""
        began = self._clock()
        yield
        self._working_since += self._clock() - began


class SharedThrottle(Throttle):
    """One limit for all the gateways on a catalog.

    A fixed share for each would be wasted on those that are idle. So a gateway books the next free
    stretch of time in the catalog, and waits for it.
    """

    def __init__(self, rate: float, catalog: Catalog) -> None:
        super().__init__(rate)
        self._catalog = catalog
        # The bytes that were booked and have not passed. Below zero, those that are owed.
        self._credit = 0.0
        self._least_seconds = _BOOKING_SECONDS[0]

    async def admit(self, size: int) -> None:
        if not self.rate:
            return
        async with self._lock:
            if size > self._credit:
                owed, began = max(0.0, -self._credit) / self.rate, time.monotonic()
                seconds = max((size - self._credit) / self.rate, self._least_seconds)
                start = await self._catalog.write_upkeep(repair_sharing.book, seconds)
                least, most = _BOOKING_SECONDS
                self._least_seconds = min(most, max(least, 2 * (time.monotonic() - began)))
                await asyncio.sleep(start + owed - self._catalog.time())
                self._credit += seconds * self.rate
            self._credit -= size

    def charge(self, size: int) -> None:
        self._credit -= max(0, size)
