"""Limiting how many requests the gateway serves at once.

A request needs a place in one of two lanes. If none is free it waits in the lane's queue, and it
is refused if the queue is full or the wait is too long.
"""

import asyncio
import logging
import resource
from collections import OrderedDict
from contextvars import Context

from fullrank_gateway.api.connections.registry import Connections
from fullrank_gateway.api.context import RequestContext
from fullrank_gateway.errors import OverloadedError
from fullrank_gateway.settings import Tuning

log = logging.getLogger("fullrank.api")

# A request that moves more is a transfer: it may hold megabytes, and a connection to each node.
SMALL_BYTES = 256 << 10

_MAX_SMALL_PLACES = 512


class Admission:
    """Transfers and small requests each have a lane, so that neither can starve the other.

    Places and queues together take at most 7/8 of the connections. The rest are there for
    probes, nodes and operators, which take no place.
    """

    def __init__(self, tuning: Tuning) -> None:
        most = _connection_limit(tuning.max_connections)
        transfers = min(tuning.max_transfers, most // 8)
        if (most, transfers) != (tuning.max_connections, tuning.max_transfers):
            log.warning(
                "This gateway takes %d connections and %d transfers, which is less than was set. "
                "Connections may use half the limit on open files, and transfers an eighth of "
                "the connections.",
                *(most, transfers),
            )
        self.connections = Connections(most)
        self.small = Lane("small requests", min(_MAX_SMALL_PLACES, most // 4), most // 4, tuning)
        self.transfers = Lane("transfers", transfers, most // 4, tuning)

    async def admit(self, request: RequestContext, size: int | None) -> None:
        """Wait for a place to move `size` bytes, or an unknown number. Raises OverloadedError.

        Call it once the request is authenticated, and again if it turns out to be larger.
        """
        if request in self.transfers.working:
            return
        if size is None or size > SMALL_BYTES:
            self.small.leave(request)
            await self.transfers.enter(request)
        elif request not in self.small.working:
            await self.small.enter(request)

    def release(self, request: RequestContext) -> None:
        """A transfer keeps its place until its last buffers have gone out."""
        self.small.leave(request)
        if request not in self.transfers.working:
            return
        if request.connection:
            request.connection.writer.when_writable(lambda: self.transfers.leave(request))
        else:
            self.transfers.leave(request)

    def holds(self, request: RequestContext) -> bool:
        return request in self.small.working or request in self.transfers.working


class Lane:
    """A fixed number of places, given first come, first served.

    While requests have to wait, clients that hold a place and move too few bytes are dropped.
    """

    def __init__(self, what: str, places: int, queue: int, tuning: Tuning) -> None:
        self.places = places
        self.working: set[RequestContext] = set()
        # A future's result says whether its request got a place.
        self.waiting: OrderedDict[RequestContext, asyncio.Future[bool]] = OrderedDict()
        self.refused = 0
        self.dropped = 0
        self._what = what
        self._queue = queue
        self._tuning = tuning
        self._is_checking_pace = False

    async def enter(self, request: RequestContext) -> None:
        if len(self.working) < self.places:
            self.working.add(request)
            return
        if not self._is_checking_pace:
            self._schedule_pace_check()
        if len(self.waiting) >= self._queue or not await self._wait(request):
            self.refused += 1
            if request.connection:
                request.connection.is_patient = True
            raise OverloadedError(
                f"The gateway is busy: it serves {self.places} {self._what} at a time. "
                "Nothing was changed. Try again soon, or with fewer at once."
            )

    def leave(self, request: RequestContext) -> None:
        self.working.discard(request)
        while self.waiting and len(self.working) < self.places:
            following, admitted = self.waiting.popitem(last=False)
            if not admitted.done():
                self.working.add(following)
                admitted.set_result(True)

    async def _wait(self, request: RequestContext) -> bool:
        loop = asyncio.get_running_loop()
        admitted: asyncio.Future[bool] = loop.create_future()
        self.waiting[request] = admitted
        timer = loop.call_later(self._tuning.place_wait, _time_out, admitted)
        try:
            return await admitted
        finally:
            timer.cancel()
            self.waiting.pop(request, None)

    def _schedule_pace_check(self) -> None:
        self._is_checking_pace = True
        before = {
            request: request.bytes_moved() for request in self.working if request.waits_for_client
        }
        # In a context of its own, or its log would carry the id of whichever request began it.
        asyncio.get_running_loop().call_later(
            self._tuning.pace_period, self._check_pace, before, self.refused, context=Context()
        )

    def _check_pace(self, before: dict[RequestContext, int], refused_before: int) -> None:
        """Drop the slowest clients, but only enough to fit the refused and waiting requests."""
        self._is_checking_pace = False
        refused, free = self.refused - refused_before, self.places - len(self.working)
        wanted = max(0, refused + len(self.waiting) - free)
        moved = {
            request: request.bytes_moved() - earlier
            for request, earlier in before.items()
            if request in self.working and request.waits_for_client
        }
        least = self._tuning.least_pace * self._tuning.pace_period
        slow = sorted((x for x in moved if moved[x] < least), key=moved.__getitem__)[:wanted]
        for request in slow:
            self.dropped += 1
            request.drop(
                f"The body came at under {self._tuning.least_pace:,.0f} bytes a second while "
                "other requests were waiting."
            )
        if refused or slow:
            log.warning(
                "All %d places for %s were taken. Refused in the last %g s: %d. "
                "Dropped as too slow: %d.",
                *(self.places, self._what, self._tuning.pace_period, refused, len(slow)),
            )
        if len(self.waiting) > len(slow):
            self._schedule_pace_check()


def _time_out(admitted: asyncio.Future[bool]) -> None:
    if not admitted.done():
        admitted.set_result(False)


def _connection_limit(wanted: int) -> int:
    """The other half of the open files is for the nodes and the catalog."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return wanted if files == resource.RLIM_INFINITY else min(wanted, files // 2)
