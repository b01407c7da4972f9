"""Making a change durable: in the catalog first, then as a record on the nodes."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from weakref import WeakValueDictionary

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import changes, entries, turns
from fullrank_gateway.catalog.changes import Change, Proposal
from fullrank_gateway.catalog.entries import File, Version
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.scattering import Demand, scatter
from fullrank_gateway.errors import CatalogAwayError, UnavailableError
from fullrank_gateway.objects.leases import Leases
from fullrank_node.wire import Stamp

# With fewer copies of its record than this, one loss could take back an acknowledged change.
_LEAST_COPIES = 2
# Between tries for a turn that another gateway has.
_FIRST_PAUSE_SECONDS = 0.01
_LAST_PAUSE_SECONDS = 0.1


def least_copies(cluster: Cluster, copies: int) -> int:
    """Return how many nodes must hold a record that should be on `copies`, for it to be safe."""
    return max(1, min(copies, cluster.size, _LEAST_COPIES))


class Committer:
    def __init__(self, cluster: Cluster, leases: Leases) -> None:
        self._cluster = cluster
        self._leases = leases
        self._turns: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()
        # The subjects whose turn this gateway has, or is about to take.
        self.under_way: set[bytes] = set()
        # Called when a record has fewer copies than it should.
        self.on_shortfall: Callable[[], None] = lambda: None
        # Called when the nodes' records may name a version that the catalog has replaced.
        self.on_unrecorded: Callable[[], None] = lambda: None

    async def commit(self, proposal: Proposal) -> Change:
        """If too few nodes take the record, bring the old state back and raise UnavailableError."""
        cluster = self._cluster
        cluster.require_current()
        least = least_copies(cluster, proposal.copies)
        if len(cluster.writable()) < least:
            await cluster.refresh()
            if (up := len(cluster.writable())) < least:
                raise UnavailableError(
                    f"A change must be recorded on {least} of the nodes, and {up} of "
                    f"{cluster.size} are up. Start the others."
                )
        # One change to a subject at a time, or a revert could bring back one that was refused.
        subject = entries.subject_of(proposal.entry)
        async with self._turns.setdefault(subject, asyncio.Lock()):
            self.under_way.add(subject)
            try:
                return await self._commit_or_revert(proposal, subject)
            except (asyncio.CancelledError, CatalogAwayError):
                # The catalog may have the change all the same.
                self.on_unrecorded()
                raise
            finally:
                self.under_way.remove(subject)

    async def _commit_or_revert(self, proposal: Proposal, subject: bytes) -> Change:
        catalog, witness = self._cluster.catalog, self._cluster.witness
        if not catalog.shared:
            change = await catalog.write(changes.commit, proposal, *self._terms())
            return await self._record_or_revert(proposal, change)
        change = await self._commit_in_turn(proposal, subject)
        try:
            return await self._record_or_revert(proposal, change)
        finally:
            # If this fails, the gateway's next beat frees the turn.
            with suppress(FullrankError):
                await catalog.write(turns.release, subject, witness.run)

    async def _commit_in_turn(self, proposal: Proposal, subject: bytes) -> Change:
        def commit(connection: Connection, last: Stamp, collect_after: float) -> Change:
            turns.take(connection, subject, last.run)
            return changes.commit(connection, proposal, last, collect_after)

        until, pause = time.monotonic() + self._cluster.tuning.most_patience, _FIRST_PAUSE_SECONDS
        while True:
            try:
                return await self._cluster.catalog.write(commit, *self._terms())
            except turns.TakenError:
                if time.monotonic() > until:
                    raise
            await asyncio.sleep(random.uniform(0, pause))
            pause = min(2 * pause, _LAST_PAUSE_SECONDS)

    async def _record_or_revert(self, proposal: Proposal, change: Change) -> Change:
        catalog = self._cluster.catalog
        with ExitStack() as leases:
            # Until this ends, the nodes' latest record may name either version.
            if isinstance(change.replaced, Version):
                leases.enter_context(self._leases.hold(change.replaced.id))
            if isinstance(proposal.entry, File):
                leases.enter_context(self._leases.hold(proposal.entry.version.id))
            if (problem := await self._record(change)) is None:
                return change
            with suppress(FullrankError):
                if back := await catalog.write(changes.revert, change, *self._terms()):
                    await self._record(back)
            self.on_unrecorded()
        raise UnavailableError(f"Too few nodes could record the change. {problem}")

    async def _record(self, change: Change) -> str | None:
        """Return why the record is not safe, if it is not."""
        cluster, record = self._cluster, change.kept.record
        cluster.witness.note(Stamp(record.number, cluster.witness.run))
        copies = min(change.kept.copies, cluster.size)
        result = await scatter(
            cluster.writable(),
            range(copies),
            lambda _, member: member.put_record(record),
            Demand(record.subject.hex()),
        )
        if result.failures or len(result.holders) < copies:
            self.on_shortfall()
        if len(result.holders) >= least_copies(cluster, copies):
            return None
        return str(result.failures[0]) if result.failures else "Start the nodes that are down."

    def _terms(self) -> tuple[Stamp, float]:
        return self._cluster.witness.own, self._cluster.garbage_due()
