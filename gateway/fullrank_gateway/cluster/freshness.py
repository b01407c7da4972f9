"""Telling when the catalog lacks changes that have been made.

A catalog that is restored from a backup, a snapshot or a lagging standby looks sound. But it would
answer 404 for newer files, and take their pieces for strays. Nothing inside it shows that.

So changes are numbered, and each node keeps *stamps*: the latest change that it has heard of from
each *run*, which is one gateway process from its start to its stop. One highest number would not
do. An old catalog that takes new changes uses the same numbers again, and a backup may hold one
gateway's change 101 without another's change 100. The catalog notes each run's last change. It is
*behind* if a node or a gateway has seen a later change of any run, and the gateway then refuses to
serve from it.

Runs pile up over the years, and stamps must not. A run starts in an exclusive write, so a catalog
that knows the run has every change up to the run's start. Its stamp therefore replaces all the
stamps up to that number (see `Stamps`).
"""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress
from itertools import islice

from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.cluster.member import Member
from fullrank_gateway.errors import CatalogAwayError, CatalogUnwritableError, UnavailableError
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Stamp, Stamps
from fullrank_runtime.tasks import stop

log = logging.getLogger("fullrank.cluster")

REBUILD_ADVICE = "Stop every gateway and run `fullrank catalog rebuild`."
_UNCHECKED = "The catalog's database is away, or has only just come back."
# Each stamp that is passed on costs its node a sync.
_NODES_PER_ROUND = 32


class CatalogFreshness:
    """What one run of a gateway knows of the cluster's history."""

    def __init__(
        self, catalog: Catalog, state: history.State, start: Stamp, *, is_registered: bool
    ) -> None:
        self._catalog = catalog
        self.cluster_id = state.cluster
        self.run = start.run
        self._start = start.number
        # The changes that it has made or passed on. They go to the nodes with each record.
        self.stamps = Stamps()
        # For each run, the latest change that the catalog is known to have had.
        self._seen = {start.run: start.number}
        # The runs that ended by this number have been dropped from those.
        self._settled = 0
        # For each run, a later change that a node has seen, and which node that is.
        self._heard: dict[str, tuple[int, str]] = {}
        # The generation of the database that the last check found current, if any. What comes back
        # after an outage may lack changes, and new ones would hide that from the nodes' stamps.
        self._checked: int | None = catalog.generation()
        # A catalog that takes no writes does not know of this run.
        self._is_registered = is_registered
        # Why the catalog may not know every file.
        self.behind: str | None = None
        if state.behind:
            self.fall_behind(state.behind)

    @property
    def own(self) -> Stamp:
        """The latest change of this run."""
        return Stamp(self._seen[self.run], self.run)

    @property
    def stamp(self) -> Stamp:
        """The highest of the changes that it has made or passed on, or else its start."""
        return max(self.own, self.stamps.latest)

    @property
    def _is_checked(self) -> bool:
        return self._checked == self._catalog.generation()

    def note(self, stamp: Stamp) -> None:
        """Note a change that this run has committed."""
        self._note(Stamps({stamp.run: stamp.number}, self._start))

    async def note_catalog(self) -> None:
        """Call between reading records and sending them, since the stamps must cover them.

        They may be another run's changes, or ones whose commit this gateway gave up waiting for.
        """
        self._note(await self._catalog.read(history.stamps))

    def require_current(self) -> None:
        if self.behind:
            raise UnavailableError(self.behind)
        self.require_checked()

    def require_checked(self) -> None:
        """Raises CatalogAwayError from the start of an outage until a check after it."""
        self._catalog.require_present()
        if not (self._is_checked or self.behind):
            raise CatalogAwayError(_UNCHECKED)

    async def register(self) -> None:
        if not self._is_registered:
            await self._catalog.write(history.add_run, self.own)
            self._is_registered = True

    async def hear(self, node: str, stamps: Stamps) -> None:
        """Check the latest changes that a node has seen."""
        for run, number in stamps.runs.items():
            if number > self._seen.get(run, 0):
                news = number, f"Node {node}"
                self._heard[run] = max(news, self._heard.get(run, news))
        if self._heard or not self._is_checked:
            await self.review()
        if stamps.settled > self._settled and not self.behind:
            self._settled = settled = stamps.settled
            self._seen = {x: at for x, at in self._seen.items() if at > settled or x == self.run}

    async def review(self) -> None:
        """Check again: a shared catalog can be restored, or found behind, under this gateway."""
        if not self.behind:
            generation = self._catalog.generation()
            await self._check(generation)
            self._checked = generation

    async def require_primary(self, generation: int) -> None:
        """Call before refusing for good, on the evidence of a read in this generation.

        A server that takes no writes may be one that the other gateways have left. This gateway
        must then follow them, and reads nothing meanwhile. Raises CatalogAwayError.
        """
        if self._catalog.shared:
            self._checked = None
            await self._catalog.write(lambda _: None)
            if generation != self._catalog.generation():
                raise CatalogAwayError(_UNCHECKED)

    def fall_behind(self, evidence: str) -> None:
        self.refuse(
            f"The catalog is behind the nodes. {evidence} If another gateway is serving them, stop "
            f"this one. If none is, the catalog needs a rebuild. {REBUILD_ADVICE}"
        )

    def refuse(self, reason: str) -> None:
        if not self.behind:
            self.behind = reason
            log.error("%s", reason)

    def _note(self, stamps: Stamps) -> None:
        self.stamps |= stamps
        for run, number in stamps.runs.items():
            self._seen[run] = max(number, self._seen.get(run, 0))

    async def _check(self, generation: int) -> None:
        seen = ((run, (number, "A gateway")) for run, number in self._seen.items())
        is_registered = self._is_registered
        changes = [*self._heard.items(), *(seen if is_registered else ())]
        state, reached = await self._catalog.read(history.reach, {run for run, _ in changes})
        for run, (number, source) in changes:
            if number > max(reached.get(run, 0), state.floor):
                evidence = f"{source} has seen change {number}, which the catalog lacks."
                await self.require_primary(generation)
                self.fall_behind(evidence)
                await self._catalog.write(history.mark_behind, evidence)
                return
            self._seen[run] = max(number, reached.get(run, 0), self._seen.get(run, 0))
        self._heard = {run: x for run, x in self._heard.items() if x[0] > self._seen.get(run, 0)}
        if state.behind:
            self.fall_behind(state.behind)
        elif is_registered and self.run not in reached:
            self.refuse("The catalog was replaced while this gateway ran. Start it again.")


async def begin_run(catalog: Catalog) -> CatalogFreshness:
    """Register a gateway's start. A catalog that takes no writes will do, unless it is blank."""
    try:
        state, start = await catalog.write(history.begin_run)
        return CatalogFreshness(catalog, state, start, is_registered=True)
    except CatalogUnwritableError:
        if await catalog.read(history.is_blank):
            raise
        return CatalogFreshness(catalog, *await catalog.read(history.plan_run), is_registered=False)


class StampRelay:
    """Passes the latest stamps on to the nodes that got no record of those changes.

    A commit record takes the stamp only to its few holders, and those may be down when an old
    snapshot of the catalog is started. The relay works in the background. It sends only a stamp
    that some node has or is owed, so a backup that was current stays current.
    """

    def __init__(self, members: Collection[Member]) -> None:
        self._members = members
        # A node that hangs holds up no other.
        self._sending: dict[Member, asyncio.Task[None]] = {}
        self._queue: list[Member] = []
        self._owed = Stamps()

    def owe(self, stamps: Stamps) -> None:
        """Pass on the stamp of a change that has no commit record to carry it."""
        self._owed |= stamps

    def start(self, most: int | None = _NODES_PER_ROUND) -> None:
        """Send to those of the nodes that lack a stamp which have waited longest."""
        self._sending = sending = {x: task for x, task in self._sending.items() if not task.done()}
        held, latest = {member: member.stamps for member in self._members}, self._owed
        for stamps in held.values():
            latest = latest if latest.covers(stamps) else latest | stamps
        waiting = [x for x in dict.fromkeys([*self._queue, *held]) if x in held]
        lacking = (x for x in waiting if x.usable and not (x in sending or held[x].covers(latest)))
        for member in islice(lacking, most):
            sending[member] = asyncio.create_task(_send(member, latest))
        self._queue = sorted(waiting, key=lambda member: member in sending)

    async def close(self, patience: float) -> None:
        """Send the latest stamps to every node that lacks them, if there is time."""
        await stop(self._sending.values())
        if patience:
            self.start(None)
        try:
            if self._sending:
                await asyncio.wait(self._sending.values(), timeout=patience)
        finally:
            await stop(self._sending.values())


async def _send(member: Member, stamps: Stamps) -> None:
    # The next `start` tries again.
    with suppress(NodeError):
        await member.put_with_stamps([], stamps)
