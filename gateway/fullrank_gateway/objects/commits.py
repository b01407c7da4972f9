"""Making a change durable: in the catalog first, then as a record on the nodes."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakValueDictionary

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import changes, gateways, turns
from fullrank_gateway.catalog.changes import Change, Proposal
from fullrank_gateway.catalog.entries import File, Version
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.scattering import Demand, scatter
from fullrank_gateway.errors import CatalogAwayError, UnavailableError
from fullrank_gateway.objects.leases import Leases
from fullrank_node.wire import Stamp

Argument = TypeVar("Argument")
Result = TypeVar("Result")

# With fewer copies of its record than this, one loss could take back an acknowledged change.
_LEAST_COPIES = 2
# Between tries for a turn that another gateway has.
_FIRST_PAUSE_SECONDS = 0.01
_LAST_PAUSE_SECONDS = 0.1


def least_copies(cluster: Cluster, copies: int) -> int:
    """Return how many nodes must hold a record that should be on `copies`, for it to be safe."""
    return max(1, min(copies, cluster.size, _LEAST_COPIES))


@dataclass
class Tenure:
    """A time in which the other gateways never took this one for dead.

    Only for so long do they wait for its changes: before they call a node drained, delete strays,
    or change the same subject.
    """

    over: bool = False


class Committer:
    def __init__(self, cluster: Cluster, leases: Leases) -> None:
        self._cluster = cluster
        self._leases = leases
        self._turns: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()
        # The subjects whose turn this gateway has, or is about to take.
        self.under_way: set[bytes] = set()
        self.tenure = Tenure()
        # Called when a record has fewer copies than it should.
        self.on_shortfall: Callable[[], None] = lambda: None
        # Called when the nodes' records may name a version that the catalog has replaced.
        self.on_unrecorded: Callable[[], None] = lambda: None

    async def commit(self, proposal: Proposal, began_in: Tenure | None = None) -> Change:
        """If too few nodes take the record, bring the old state back and raise UnavailableError."""
        cluster, tenure = self._cluster, began_in or self.tenure
        cluster.require_current()
        if len(cluster.writable()) < _LEAST_COPIES:
            await self._require_recorders(least_copies(cluster, proposal.copies))
        # One change to a subject at a time, or a revert could bring back one that was refused.
        subject = proposal.subject
        async with self._turns.setdefault(subject, asyncio.Lock()):
            self.under_way.add(subject)
            try:
                return await self._commit_or_revert(proposal, subject, tenure)
            except (asyncio.CancelledError, CatalogAwayError):
                # The catalog may have the change all the same.
                self.on_unrecorded()
                raise
            finally:
                self.under_way.remove(subject)

    async def keep(self, step: Callable[[Connection], Result], began_in: Tenure) -> Result:
        """Enter new pieces in the catalog alone, with no record."""
        cluster = self._cluster
        cluster.require_current()

        def write(connection: Connection) -> Result:
            if began_in.over or (
                cluster.catalog.shared and not gateways.is_listed(connection, cluster.witness.run)
            ):
                raise turns.LapsedError
            return step(connection)

        return await cluster.catalog.write(write)

    async def _require_recorders(self, least: int) -> None:
        cluster = self._cluster
        if len(cluster.writable()) < least:
            await cluster.refresh()
            if (up := len(cluster.writable())) < least:
                raise UnavailableError(
                    f"A change must be recorded on {least} of the nodes, and {up} of "
                    f"{cluster.size} are up. Start the others."
                )

    async def _commit_or_revert(self, proposal: Proposal, subject: bytes, tenure: Tenure) -> Change:
        catalog = self._cluster.catalog
        change = await self._in_turn(
            subject, tenure, changes.commit, proposal, is_brief=proposal.is_brief
        )
        try:
            return await self._record_or_revert(change, tenure)
        finally:
            if catalog.shared:
                # If this fails, the gateway's next beat frees the turn.
                with suppress(FullrankError):
                    await catalog.write_briefly(turns.release, subject, self._cluster.witness.run)

    async def _in_turn(
        self,
        subject: bytes,
        tenure: Tenure,
        step: Callable[[Connection, Argument, Stamp, float], Result],
        argument: Argument,
        *,
        is_brief: bool = False,
    ) -> Result:
        cluster = self._cluster
        submit = cluster.catalog.write_briefly if is_brief else cluster.catalog.write

        def write(connection: Connection, last: Stamp, collect_after: float) -> Result:
            if tenure.over:
                raise turns.LapsedError
            if cluster.catalog.shared:
                turns.take(connection, subject, last.run)
            return step(connection, argument, last, collect_after)

        until, pause = time.monotonic() + cluster.tuning.most_patience, _FIRST_PAUSE_SECONDS
        while True:
            try:
                return await submit(write, cluster.witness.own, cluster.garbage_due())
            except turns.TakenError:
                if time.monotonic() > until:
                    raise
            await asyncio.sleep(random.uniform(0, pause))
            pause = min(2 * pause, _LAST_PAUSE_SECONDS)

    async def _record_or_revert(self, change: Change, tenure: Tenure) -> Change:
        subject = change.kept.record.subject
        new = change.entry.version if isinstance(change.entry, File) else None
        # Until this ends, the nodes' latest record may name either version.
        with self._leases.hold(*[x.id for x in (change.replaced, new) if isinstance(x, Version)]):
            if (problem := await self._record(change)) is None:
                return change
            with suppress(FullrankError):
                if back := await self._in_turn(subject, tenure, changes.revert, change):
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
        if len(result.holders) == copies > 0 and not result.failures:
            return None
        self.on_shortfall()
        if len(result.holders) >= least_copies(cluster, copies):
            return None
        return str(result.failures[0]) if result.failures else "Start the nodes that are down."
