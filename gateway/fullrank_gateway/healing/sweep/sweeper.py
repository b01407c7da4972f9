"""The leader's loops that compare the nodes with the catalog, and delete what is no longer needed.

A *sweep* brings the commit `records` up to date, takes an `inventory` of the pieces, and then lets
strays and `tombstones` expire. It lists only what differs by the `digests`. What it has put right
no longer differs, so a sweep that is cut off needs no bookmark. The `collector` deletes garbage.
"""

import asyncio
from collections.abc import Collection
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial

from fullrank_gateway.background import attempt, in_background, repeat
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.catalog.upkeep.gateways import SharedState
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.peers import share_peers
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing.sweep import doubtful_files, missed_nodes, tombstones
from fullrank_gateway.healing.sweep.collector import awaits_sweep, collect, end_quarantine
from fullrank_gateway.healing.sweep.holder_sets import HolderSets
from fullrank_gateway.healing.sweep.inventory import take_inventory
from fullrank_gateway.healing.sweep.records import RecordSync, sync_records
from fullrank_gateway.objects.read.leases import Leases
from fullrank_gateway.objects.recorder import Recorder

# A lease then outlasts two renewals that fail.
_RENEWALS_PER_DELAY = 3


class SweepRequests:
    """Where services ask for a sweep. It is made first, since the `Sweeper` depends on them."""

    def __init__(self) -> None:
        self.pending = asyncio.Event()
        # Whether the next heartbeat has a request to pass on to the leader.
        self.is_unsent = False

    def ask_here(self) -> None:
        """Have a sweep start soon if this gateway leads. For what every gateway sees by itself."""
        self.pending.set()

    def ask_leader(self) -> None:
        """Have a sweep start soon, on whichever gateway leads."""
        self.pending.set()
        self.is_unsent = True


class Sweeper:
    def __init__(
        self,
        cluster: Cluster,
        keyring: Keyring,
        leases: Leases,
        recorder: Recorder,
        requests: SweepRequests,
    ) -> None:
        self._cluster = cluster
        self._keyring = keyring
        self._leases = leases
        self._recorder = recorder
        self.requests = requests
        self._holder_sets = HolderSets(cluster)
        self._has_swept = False
        self._sweeping = asyncio.Lock()
        self._heard = SharedState()
        # Records on the nodes that the catalog lacks.
        self.unexplained_records = 0

    def wake(self) -> None:
        """Have a sweep start soon."""
        self.requests.ask_here()

    def hear(self, shared: SharedState) -> None:
        """Start a sweep soon if another gateway has asked for one."""
        heard, self._heard = self._heard, shared
        if shared.wakes != heard.wakes:
            self.wake()

    async def sweep(self, distrusted: Collection[int] = ()) -> RecordSync:
        """Bring the nodes' records and the catalog's list of pieces up to date.

        It lists the `distrusted` ranges of names even where their digests agree.
        """
        cluster = self._cluster
        await reach(FaultPoint.BEFORE_SWEEP)
        async with self._sweeping:
            await self._recorder.catch_up()
            unchecked = {x: x.loss_mark for x in cluster.members.values() if x.is_unchecked}
            await share_peers(cluster)
            has_given_all = await missed_nodes.take_late_records(cluster, self._keyring)
            synced = await sync_records(cluster, self._keyring, self._holder_sets, distrusted)
            self.unexplained_records = synced.unexplained
            heard = synced.answering.intersection(await take_inventory(cluster, distrusted))
            if cluster.behind:
                return synced
            self._has_swept = True
            if await doubtful_files.take_missed_files(cluster):
                # Their pieces stop being strays, and their records go back to the nodes.
                synced = await sync_records(cluster, self._keyring, self._holder_sets)
                heard &= synced.answering.intersection(await take_inventory(cluster))
            # First, or a crash could leave a node with losses looking whole.
            lossy = [x for x in cluster.members.values() if x in unchecked or x.is_unchecked]
            explained = () if synced.unexplained else heard & has_given_all
            await missed_nodes.note_heard(cluster, explained, lossy)
            if is_unresolved := bool(missed_nodes.missed_members(cluster)):
                await missed_nodes.hold_decodable_strays(cluster)
            if marks := {x.id: mark for x, mark in unchecked.items() if x in heard}:
                await cluster.note(nodes.note_checked, marks)
            # A silent node may hold the record that explains a stray.
            if cluster.is_everyone(heard) and not synced.unexplained:
                await end_quarantine(cluster, heard)
                if synced.complete and not is_unresolved:
                    await tombstones.expire(cluster, heard, synced.expiry)
            # No return will wake the sweep for a node that failed it and stayed up.
            if not heard.issuperset(cluster.usable()) or any(x.writable for x in synced.refusing):
                self.wake()
        return synced

    async def accept_rebuild(self) -> int:
        """Stop waiting for what a rebuild missed. Return how many strays that releases."""
        return await missed_nodes.accept(self._cluster, self._keyring)

    async def collect(self) -> None:
        cluster = self._cluster
        # A replaced version is not due until its change has been struck off the list.
        await self._recorder.catch_up(cluster.tuning.garbage_delay)
        now = cluster.catalog.time()
        if cluster.catalog.shared:
            # The other gateways' reads are known only up to their last heartbeats.
            shared, now = await cluster.catalog.read(
                gateways.heard_until, cluster.freshness.run, now
            )
            self.hear(shared)
        if not self._has_swept and await awaits_sweep(cluster):
            return
        if await collect(cluster, self._leases, now, has_swept=self._has_swept):
            self.wake()

    async def regroup(self) -> None:
        """Move some records to planned holder sets, if a sweep has found far too many sets."""
        # A wait for a sweep would count as work, and be followed by a pause ten times as long.
        if self._holder_sets.are_too_many and not self._sweeping.locked():
            async with self._sweeping:
                await self._holder_sets.regroup_some()

    def running(self) -> AbstractAsyncContextManager[None]:
        tuning = self._cluster.tuning
        self._has_swept, self._holder_sets = False, HolderSets(self._cluster)
        return in_background(
            repeat(self._leases.renew, tuning.garbage_delay / _RENEWALS_PER_DELAY),
            repeat(partial(self._recorder.catch_up, tuning.heal_interval), tuning.heal_interval),
            repeat(self.collect, tuning.collect_interval),
            repeat(self.regroup, tuning.heal_interval, share=tuning.sweep_share),
            repeat(partial(share_peers, self._cluster), tuning.probe_interval),
            self._keep_sweeping(),
        )

    async def _keep_sweeping(self) -> None:
        tuning, clock = self._cluster.tuning, asyncio.get_running_loop().time
        while True:
            self.requests.pending.clear()
            began = clock()
            if not await attempt(self.sweep):
                self.wake()
            await asyncio.sleep(
                max(tuning.collect_interval, (clock() - began) / tuning.sweep_share)
            )
            with suppress(TimeoutError):
                async with asyncio.timeout(tuning.sweep_interval):
                    await self.requests.pending.wait()
