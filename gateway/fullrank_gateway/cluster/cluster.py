"""The members, kept up to date by probes, under the command of the catalog."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager, suppress

from msgspec import structs

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.namespace.ids import Ids
from fullrank_gateway.cluster import probe_schedule
from fullrank_gateway.cluster.authority import Authority
from fullrank_gateway.cluster.freshness import CatalogFreshness, StampRelay, begin_run
from fullrank_gateway.cluster.known_nodes import KnownNodes
from fullrank_gateway.cluster.links import LinkPolicy
from fullrank_gateway.cluster.membership import Membership
from fullrank_gateway.cluster.placement.planner import Planner
from fullrank_gateway.cluster.probes import Prober
from fullrank_gateway.errors import CatalogUnwritableError, UnavailableError
from fullrank_gateway.settings import Tuning
from fullrank_node.client.session import Session, open_session
from fullrank_node.protocol.access import Access
from fullrank_runtime.tasks import stop

_PROBES_PER_SAVE = 5


class Cluster(Membership):
    """The members, and whether this gateway may use them. `open_cluster` makes one."""

    def __init__(
        self,
        catalog: Catalog,
        session: Session,
        urls: Iterable[str],
        tuning: Tuning,
        freshness: CatalogFreshness,
        known_nodes: KnownNodes | None,
        on_return: Callable[[], None],
        ids: Ids,
    ) -> None:
        super().__init__(catalog, session, urls, tuning, freshness, known_nodes, on_return)
        self.ids = ids
        self.planner = Planner(self)
        self.prober = Prober(self)
        self.authority = Authority(self, self.prober)
        # The bytes that uploads leave free on each node, for repairs. The leader keeps it current.
        self.reserve = tuning.least_reserve
        self.links = LinkPolicy(tuning.link_code, catalog.time)
        self.stamps = StampRelay(self.members.values())
        self._saving: asyncio.Task[None] | None = None

    @property
    def behind(self) -> bool:
        """Whether the nodes may hold changes which the catalog lacks."""
        return bool(self.freshness.behind or self.authority.problem)

    def garbage_due(self) -> float:
        """Return when a piece that is replaced now may be deleted."""
        return self.catalog.time() + self.tuning.garbage_delay

    def require_current(self) -> None:
        """Refuse to answer from a catalog that may not know every file. Raises UnavailableError."""
        self.freshness.require_current()
        if self.authority.problem:
            raise UnavailableError(self.authority.problem)
        if not self.members:
            cause = next(iter(self.unmatched_urls.values()), "Start some with --gateway.")
            raise UnavailableError(f"No node has answered yet. {cause}")

    def require_writable(self, *, grows: bool = False) -> None:
        """Refuse a change that the catalog cannot take. Deletes go on when its disk is full."""
        if grows or self.authority.is_read_only:
            self.catalog.require_room()
        if self.authority.is_read_only:
            raise CatalogUnwritableError("The catalog has only just become writable. Try again.")

    async def join(self, node: str, url: str) -> None:
        """Take in a node that says where it is. Raises ConflictError if it is not found there."""
        if not self.prober.is_at(node, url):
            await self.prober.look_for(node, url)
            await self.authority.command_if_due()

    async def start(self) -> None:
        """Ask every node once, and then take command of them."""
        # A node that has moved to a given address is then not looked for at its old one.
        await self.prober.ask(self.urls)
        if any(member.node.url not in self.urls for member in self.members.values()):
            await self.prober.ask(self.prober.addresses())
        await self.authority.command()

    async def refresh(self) -> None:
        """Ask at the given addresses and the remembered ones now. Callers share the probes."""
        await self.sync()
        await self.prober.ask(self.prober.addresses())
        await self.authority.command_if_due()

    async def confirm_current(self) -> None:
        """Like `require_current`, after asking the nodes. For a request that a node has refused."""
        await self.refresh()
        self.require_current()

    async def refresh_briefly(self, *, only_down: bool = False) -> None:
        """Like `refresh`, but without waiting long for a node that hangs."""
        if not only_down:
            await self.sync()
        well = {member.node.url for member in self.usable()} if only_down else set()
        await self.prober.ask_briefly(self.prober.addresses() - well)
        await self.authority.command_if_due()

    async def watch(self) -> None:
        for tick in itertools.count(1):
            await self._probe_for_an_interval(tick)
            if not self.behind:
                self.stamps.start()
            # The catalog reports its own trouble, and the next tick tries again.
            with suppress(FullrankError):
                await self.authority.command_if_due()
                if not tick % _PROBES_PER_SAVE and (self._saving is None or self._saving.done()):
                    self._saving = asyncio.create_task(self._save_writes())

    async def close(self) -> None:
        await self.prober.close()
        await stop([self._saving] if self._saving else [])
        await self._save_writes()
        for member in self.members.values():
            await member.drain()
        await self.stamps.close(0 if self.behind else self.tuning.least_patience)

    async def _probe_for_an_interval(self, tick: int) -> None:
        """A late group does not put off the following ones."""
        clock, interval = asyncio.get_running_loop().time, self.tuning.probe_interval
        began = clock()
        groups = probe_schedule.due(tick, self.prober.addresses(), self.members.values())
        for turn, group in enumerate(groups, 1):
            await asyncio.sleep(began + interval * turn / len(groups) - clock())
            # An address may have been dropped meanwhile.
            self.prober.start(self.prober.addresses().intersection(group))

    async def _save_writes(self) -> None:
        """Save each disk's count of writes, by which `clones` recognises an old copy of it."""
        members = (x for x in self.members.values() if x.writes > x.node.writes)
        if seen := [structs.replace(member.node, writes=member.writes) for member in members]:
            with suppress(FullrankError):
                await self.note(nodes.note_writes, seen)


@asynccontextmanager
async def open_cluster(
    catalog: Catalog,
    urls: Collection[str],
    access: Access,
    tuning: Tuning,
    known_nodes: KnownNodes | None = None,
    on_return: Callable[[], None] = lambda: None,
    ids: Ids | None = None,
) -> AsyncIterator[Cluster]:
    """Ask every node once, then keep watching them. `on_return` is as in `Membership`."""
    async with open_session(access) as session:
        freshness = await begin_run(catalog)
        cluster = Cluster(
            catalog, session, urls, tuning, freshness, known_nodes, on_return, ids or Ids()
        )
        await cluster.load()
        watcher = None
        try:
            await cluster.start()
            watcher = asyncio.create_task(cluster.watch())
            yield cluster
        finally:
            await stop([watcher] if watcher else [])
            await cluster.close()
