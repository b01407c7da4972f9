"""Making a change durable: in the catalog first, then as a record on the nodes.

The records let the nodes alone restore a lost catalog, so a change is acknowledged only once they
are synced. To undo a change whose record fails would take back what a reader may have seen. So
whatever can be refused is refused before the catalog commits, and after that the `Recorder` keeps
trying.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.namespace import changes, multipart
from fullrank_gateway.catalog.namespace.changes import (
    BUCKET_COPIES,
    Change,
    CommitContext,
    Proposal,
)
from fullrank_gateway.catalog.namespace.entries import Extent, Version
from fullrank_gateway.catalog.namespace.versions import Placement
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.nodes import by_preference
from fullrank_gateway.cluster.placement.records import RecordSites
from fullrank_gateway.errors import ClusterFullError, UnavailableError
from fullrank_gateway.fault_points import FaultPoint, reach, reach_from_thread
from fullrank_gateway.objects.recorder import Recorder, least_copies, recorders
from fullrank_node.protocol.errors import DeposedError, NodeError
from fullrank_node.protocol.wire import Stamp
from fullrank_runtime.tasks import together


class LapsedError(UnavailableError):
    """The gateway has counted as dead, so the others have not waited for its change."""

    def __init__(self) -> None:
        super().__init__("This gateway was silent for too long. Nothing was changed. Try again.")


@dataclass
class LivenessEpoch:
    """A time in which the other gateways never took this one for dead.

    Once it is over, they may have drained a node or deleted stray pieces without waiting for this
    gateway's uploads. So an upload commits only in the epoch in which it began.
    """

    over: bool = False


async def change_uploads(cluster: Cluster, step: Callable[[Connection], bool]) -> None:
    """Add or drop parts of multipart uploads. That takes no record, but it does take a stamp.

    A copy of the catalog from before would list other parts, and could make a file of pieces that
    have been deleted. By the stamp it counts as behind the nodes. `step` says whether any part
    came or went.
    """
    last = cluster.freshness.own

    def write(connection: Connection) -> Stamp | None:
        return Stamp(history.next_number(connection, last), last.run) if step(connection) else None

    if (stamp := await cluster.catalog.write(write)) is None:
        return
    cluster.freshness.note(stamp)
    cluster.stamps.owe(cluster.freshness.stamps)
    willing = iter(by_preference(recorders(cluster, is_deletion=True), str(stamp.number)))
    failures: list[NodeError] = []

    async def stamp_one_node() -> None:
        for member in willing:
            try:
                await member.put_with_stamps([], cluster.freshness.stamps)
                return
            except NodeError as failure:
                failures.append(failure)

    await together(stamp_one_node() for _ in range(least_copies(cluster)))
    if any(isinstance(failure, DeposedError) for failure in failures):
        await cluster.confirm_current()


class Committer:
    def __init__(self, cluster: Cluster, recorder: Recorder) -> None:
        self._cluster = cluster
        self._recorder = recorder
        self.liveness = LivenessEpoch()
        self._seeds: list[bytes] = []

    async def commit(self, proposal: Proposal, began_in: LivenessEpoch | None = None) -> Change:
        """A refusal changes nothing, but after an UnavailableError the change may stand."""
        await reach(FaultPoint.BEFORE_COMMIT, proposal)
        cluster, liveness = self._cluster, began_in or self.liveness
        cluster.require_current()
        cluster.require_writable(grows=not proposal.is_deletion)
        sites = RecordSites(member.node for member in await self._recorders_for(proposal))
        choose_holders = partial(sites.holders, self._seed_for(proposal))
        context = CommitContext(cluster.freshness.own, cluster.garbage_due(), choose_holders)
        loop = asyncio.get_running_loop()

        def write(connection: Connection) -> Change:
            self._require_alive(connection, liveness)
            change = changes.commit(connection, proposal, context)
            reach_from_thread(loop, FaultPoint.IN_COMMIT)
            return change

        submit = cluster.catalog.write_briefly if proposal.is_brief else cluster.catalog.write
        async with self.refusing_safely(proposal.subject):
            change = await submit(write)
        cluster.freshness.note(Stamp(change.placed.record.number, cluster.freshness.run))
        await reach(FaultPoint.BEFORE_RECORD)
        await self._recorder.record(change.placed)
        await reach(FaultPoint.AFTER_RECORD)
        return change

    async def commit_part(
        self,
        place: tuple[str, int],
        part: Version,
        written: tuple[Sequence[Extent], Placement],
        began_in: LivenessEpoch,
    ) -> None:
        """Enter a part in the catalog, with no record. `place` is its upload and its number."""
        self._cluster.require_current()
        self._cluster.require_writable(grows=True)

        def write(connection: Connection) -> bool:
            self._require_alive(connection, began_in)
            multipart.put_part(connection, place, part, written, self._cluster.catalog.time())
            return True

        await change_uploads(self._cluster, write)

    async def require_recorded(self, subject: bytes) -> None:
        """Wait for the record of a change that a request finds made. Raises UnavailableError."""
        await self._recorder.require_recorded(subject)

    @asynccontextmanager
    async def refusing_safely(self, subject: bytes) -> AsyncIterator[None]:
        """Hold a refusal back until the subject's latest change is safe.

        To a client that repeats a change, "no such file" or "it exists" acknowledges the first try.
        """
        try:
            yield
        except FullrankError as refusal:
            if not isinstance(refusal, UnavailableError):
                await self.require_recorded(subject)
            raise

    def _seed_for(self, proposal: Proposal) -> bytes:
        """Give one seed to the changes that begin in the same turn of the event loop.

        They commit together. Their records then go to the same few nodes, which sync once each.
        """
        if not self._seeds:
            self._seeds.append(proposal.subject)
            asyncio.get_running_loop().call_soon(self._seeds.clear)
        return self._seeds[0]

    def _require_alive(self, connection: Connection, liveness: LivenessEpoch) -> None:
        cluster = self._cluster
        if liveness.over or (
            cluster.catalog.shared and not gateways.is_listed(connection, cluster.freshness.run)
        ):
            raise LapsedError

    async def _recorders_for(self, proposal: Proposal) -> list[Member]:
        """Refuse now what could not be recorded, since there is no way back after the commit."""
        try:
            return self._require_recorders(proposal)
        except FullrankError:
            await self._cluster.confirm_current()
            return self._require_recorders(proposal)

    def _require_recorders(self, proposal: Proposal) -> list[Member]:
        cluster, least = self._cluster, least_copies(self._cluster)
        if len(usable := cluster.usable()) < least:
            raise UnavailableError(
                f"A change must be recorded on {least} of the nodes, and {len(usable)} of "
                f"{cluster.size} are up. Start the others."
            )
        willing = recorders(cluster, is_deletion=proposal.is_deletion)
        if not proposal.is_deletion:
            # Records take room too, and must leave what deletions and repairs need.
            roomy = sum(member.free_bytes > cluster.reserve for member in willing)
            copies = least if proposal.copies == BUCKET_COPIES else proposal.copies
            is_full = any(member.free_bytes <= cluster.reserve for member in usable)
            if is_full and roomy < (needed := max(least, min(copies, len(willing)))):
                raise ClusterFullError(
                    f"The change must be recorded on {needed} of the nodes, and {roomy} have room. "
                    "Nothing was changed. Delete files, or add nodes."
                )
        if len(willing) < least:
            raise UnavailableError(
                f"A change must be recorded on {least} of the nodes, and {len(willing)} of "
                f"{cluster.size} can take it. `fullrank status` says why."
            )
        return willing
