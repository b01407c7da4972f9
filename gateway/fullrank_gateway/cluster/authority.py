"""Making sure that only one catalog commands the nodes.

A restored or copied catalog can be started while the original still serves. Each gateway would then
acknowledge changes that the other never hears of, and delete the other's pieces as strays. The
cluster's id cannot tell the two catalogs apart, and a lock in one database is unseen by the other.

So the nodes decide. A catalog takes an *epoch* above any that the nodes know, every request carries
it, and the nodes refuse lower ones. The newest catalog must not simply win, though, or an outdated
backup would stop the gateway that is serving. A catalog therefore takes an epoch only if
`CatalogFreshness` has found no change that it lacks. If the catalog is *contested* (it is a copy,
or the nodes follow another), it also waits until too few nodes are down to hide a change.
"""

import asyncio

from sqlalchemy import Connection

from fullrank_gateway.catalog.journal import epochs
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.cluster.freshness import REBUILD_ADVICE
from fullrank_gateway.cluster.known_nodes import newest_list
from fullrank_gateway.cluster.membership import Membership
from fullrank_gateway.cluster.probes import Prober
from fullrank_gateway.errors import CatalogUnwritableError
from fullrank_node.protocol.wire import Epoch

_DEPOSED = (
    "Another catalog has taken command of the nodes, so this gateway serves nothing. Use the "
    "gateway that was started last. To return to this one, stop both and start this one. If the "
    "other has taken changes, run `fullrank catalog rebuild` first."
)
_UNSURE = (
    "This catalog is a copy, or another has been in use, and the nodes that are down may hold "
    f"changes which it lacks. Start them. If they are gone: {REBUILD_ADVICE}"
)
_COPY = "This catalog is a copy, and serves nothing until it can take command of the nodes."


class Authority:
    def __init__(self, cluster: Membership, prober: Prober) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._freshness = cluster.freshness
        self._prober = prober
        self._commanding = asyncio.Lock()
        # Why the gateway may not serve yet.
        self.problem: str | None = "The gateway has yet to hear from the nodes."
        # It has started on a catalog that takes no writes, and so has no epoch yet.
        self.is_read_only = False
        # Whether its epoch may have ended another catalog's.
        self._has_taken_over = False

    async def command(self) -> None:
        """Have the nodes follow the catalog's epoch, unless the catalog may lack their changes."""
        cluster = self._cluster
        async with self._commanding:
            if await self._review():
                await cluster.load()
                # Their answers now show every change that another catalog got through to them.
                await self._prober.ask_anew([x.node.url for x in cluster.members.values() if x.up])
                if self.problem and self._has_taken_over:
                    await asyncio.sleep(cluster.tuning.takeover_wait)
                self.problem, self.is_read_only = None, False
                cluster.on_return()

    async def command_if_due(self) -> None:
        """Like `command`, if a node knows a higher epoch or an earlier try fell short."""
        own = self._cluster.epoch
        is_outranked = own is not None and any(epoch > own for epoch in self._epochs())
        if is_outranked or self.problem or (self.is_read_only and not self._catalog.problem()):
            await self.command()

    async def _review(self) -> bool:
        """Take an epoch if one is due. Return whether the nodes must now be told."""
        if self._freshness.behind:
            return False
        heard, in_use, generation = self._epochs(), self._cluster.epoch, self._catalog.generation()
        seen, status = max(heard, default=Epoch()), await self._catalog.read(epochs.status)
        own = status.epoch
        has_rival = seen != own and seen.number >= own.number
        if in_use and seen > own:
            await self._freshness.require_primary(generation)
            self._freshness.refuse(_DEPOSED)
            return False
        is_contested = status.is_copy or (has_rival and not in_use)
        # Only a database with a server shows whether it has run on since its epoch was taken.
        is_new_start = not (in_use or self._catalog.shared)
        if is_contested or is_new_start or status.has_restarted:
            try:
                # Also when uncontested, since a snapshot of its disk looks like the original.
                is_sure = bool(heard) and await self._hear_enough(own)
                if is_contested and not is_sure:
                    self.problem = _UNSURE
                    return False
                if self._freshness.behind:
                    return False
                await self._freshness.register()
                own = await self._catalog.write(_take_epoch, own, seen, is_contested)
                self._has_taken_over = is_contested
            except CatalogUnwritableError as error:
                if in_use:
                    raise
                # Reads need no epoch, unless another catalog may be making changes.
                self.problem, self.is_read_only = f"{_COPY} {error}" if is_contested else None, True
                return False
        if own != in_use:
            # Before anything can fail, since the next probe tells the nodes of the epoch.
            self._cluster.use_epoch(own)
        return own != in_use or self.problem is not None or self.is_read_only

    def _epochs(self) -> list[Epoch]:
        """Return the epoch of each node that is up. One that is in no cluster yet has none."""
        infos = (
            member.info for member in self._cluster.members.values() if member.up and member.info
        )
        return [info.epoch if info.cluster else Epoch() for info in infos]

    async def _hear_enough(self, since: Epoch) -> bool:
        """Whether each change since that epoch is on some node that has answered.

        A change may lie only on nodes that have joined since the catalog was copied.
        """
        if self._may_miss_changes():
            return False
        listed = await newest_list(self._cluster.members.values(), self._cluster.id, since)
        if unmet := [x for x in listed if not (x.retired or x.id in self._cluster.members)]:
            for node in unmet:
                await self._cluster.change(nodes.save, node.for_new_clock(self._catalog.time()))
            await self._prober.ask(node.url for node in unmet)
        return not self._may_miss_changes()

    def _may_miss_changes(self) -> bool:
        down = sum(not (x.up or x.node.retired) for x in self._cluster.members.values())
        return down + len(self._cluster.unmatched_urls) >= self._cluster.fewest_copies


def _take_epoch(connection: Connection, known: Epoch, seen: Epoch, is_contested: bool) -> Epoch:
    if is_contested:
        # The other catalog may have moved pieces and records, which takes no change.
        marks = {node.id: "by another catalog" for node in nodes.all_nodes(connection)}
        nodes.note_checked(connection, marks)
    return epochs.advance(connection, known, seen, leap=is_contested)
