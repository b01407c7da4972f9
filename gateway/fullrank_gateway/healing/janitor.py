"""The gateway's background work."""

import asyncio
from contextlib import AbstractAsyncContextManager, suppress

from fullrank_gateway.catalog import gateways
from fullrank_gateway.catalog.gateways import Board
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.healing.collector import collect, end_quarantine
from fullrank_gateway.healing.inventory import take_inventory
from fullrank_gateway.healing.loops import attempt, in_background, repeat
from fullrank_gateway.healing.records import Tended, tend_records
from fullrank_gateway.objects import Leases

# A lease then outlasts two renewals that fail.
_RENEWALS_PER_DELAY = 3
# However often it is woken, sweeping takes at most this share of the time.
_SWEEP_SHARE = 0.1


class Janitor:
    def __init__(self, cluster: Cluster, leases: Leases) -> None:
        self._cluster = cluster
        self._leases = leases
        self._woken = asyncio.Event()
        # How often the nodes' records came into doubt, as they are at a start, which may follow
        # a crash; and how many of those doubts a sweep has settled.
        self._doubts, self._settled = 1, 0
        self._sweeping = asyncio.Lock()
        self._heard = Board()
        # Records on the nodes that the last rebuild of the catalog did not see.
        self.unexplained_records = 0

    def wake(self) -> None:
        """Have a sweep start soon."""
        self._woken.set()

    def doubt_records(self) -> None:
        """Collect nothing until a sweep has found every record safe on the nodes."""
        self._doubts += 1
        self.wake()

    def hear(self, board: Board) -> None:
        """Take up what other gateways have asked for."""
        heard, self._heard = self._heard, board
        if board.doubts != heard.doubts:
            self.doubt_records()
        if board.wakes != heard.wakes:
            self.wake()

    async def sweep(self) -> Tended:
        """Bring the nodes' records and the catalog's list of pieces up to date."""
        cluster = self._cluster
        async with self._sweeping:
            doubts = self._doubts
            if doubts != self._settled:
                # A commit that was cancelled may still be on its way into the catalog.
                await cluster.catalog.write(lambda _: None)
            tended = await tend_records(cluster)
            self.unexplained_records = tended.unexplained
            heard = tended.answering.intersection(await take_inventory(cluster))
            # Only after the inventory: a restored backup may take a piece in use for garbage.
            if tended.safe:
                self._settled = doubts
            # A silent node may hold the record that explains a stray.
            if cluster.is_everyone(heard) and not tended.unexplained:
                await end_quarantine(cluster, heard)
            # No return will wake the sweep for a node that failed it and stayed up.
            if not heard.issuperset(cluster.usable()):
                self.wake()
        return tended

    async def collect(self) -> None:
        cluster = self._cluster
        now = cluster.catalog.time()
        if cluster.catalog.shared:
            # Of what the others read or doubt, nothing is known past their last beats.
            board, now = await cluster.catalog.read(gateways.heard_until, cluster.witness.run, now)
            self.hear(board)
        # A rebuild of the catalog would need the versions that the nodes' records name.
        if self._settled == self._doubts and await collect(cluster, self._leases, now):
            self.wake()

    def running(self) -> AbstractAsyncContextManager[None]:
        tuning = self._cluster.tuning
        self._doubts += 1
        return in_background(
            repeat(self._leases.renew, tuning.garbage_delay / _RENEWALS_PER_DELAY),
            repeat(self.collect, tuning.collect_interval),
            self._keep_sweeping(),
        )

    async def _keep_sweeping(self) -> None:
        tuning, clock = self._cluster.tuning, asyncio.get_running_loop().time
        while True:
            self._woken.clear()
            began = clock()
            if not await attempt(self.sweep):
                self.wake()
            await asyncio.sleep(max(tuning.collect_interval, (clock() - began) / _SWEEP_SHARE))
            with suppress(TimeoutError):
                async with asyncio.timeout(tuning.sweep_interval):
                    await self._woken.wait()
