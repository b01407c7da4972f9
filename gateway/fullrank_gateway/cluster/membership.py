"""Which nodes there are, whether they answer, and whether they are ahead of the catalog."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager

import aiohttp
from msgspec import structs

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import Catalog, history, nodes
from fullrank_gateway.catalog.nodes import Node, Role
from fullrank_gateway.cluster.links import LinkPolicy
from fullrank_gateway.cluster.member import Member
from fullrank_gateway.cluster.roll import Roll
from fullrank_gateway.errors import BadRequestError, ConflictError, NotFoundError, UnavailableError
from fullrank_gateway.settings import Tuning
from fullrank_node.access import Access
from fullrank_node.client import NodeClient, open_session, within
from fullrank_node.errors import NodeError
from fullrank_node.tasks import stop
from fullrank_node.wire import Address, Info, Stamp

log = logging.getLogger("fullrank.cluster")

REBUILD_ADVICE = "Stop the gateway and run `fullrank catalog rebuild`."
# A node's number or port can happen to start another node's id, which would then be given up.
_TOO_SHORT = re.compile(r"[0-9a-f]{1,5}")


class Cluster:
    def __init__(
        self,
        catalog: Catalog,
        session: aiohttp.ClientSession,
        urls: Iterable[str],
        tuning: Tuning,
        start: tuple[history.State, Stamp],
        roll: Roll | None,
    ) -> None:
        state, self.stamp = start
        self.catalog = catalog
        self.tuning = tuning
        self.id = state.cluster
        self.members: dict[str, Member] = {}
        # The evidence that the nodes hold changes which the catalog lacks.
        self.behind = state.behind
        # Why each of the given addresses that belong to no member does not.
        self.strangers: dict[str, str] = {}
        # Called when a node comes up.
        self.on_return: Callable[[], None] = lambda: None
        # The bytes that uploads leave free on each node, for repairs.
        self.reserve = 0
        self.links = LinkPolicy(tuning.link_code)
        self._roll = roll
        self._session = session
        self._urls = list(dict.fromkeys(urls))
        self._probes: dict[str, asyncio.Task[str]] = {}
        self._admitting = asyncio.Lock()

    @property
    def size(self) -> int:
        """The nodes that there should be: all that are staying, and those not met yet."""
        staying = sum(member.node.role == Role.MEMBER for member in self.members.values())
        return max(staying, len(self._urls) - (len(self.members) - staying))

    def usable(self) -> list[Member]:
        return [member for member in self.members.values() if member.usable]

    def writable(self) -> list[Member]:
        return [member for member in self.members.values() if member.writable]

    def out_of_reach(self) -> list[str]:
        """Name the nodes whose pieces do not count."""
        return [member.id for member in self.members.values() if not member.usable]

    def is_everyone(self, heard: Collection[Member]) -> bool:
        """Whether no node but these can hold anything that counts."""
        others = (member for member in self.members.values() if member not in heard)
        return not self.strangers and all(member.node.retired for member in others)

    def require_current(self) -> None:
        """Refuse to answer from a catalog that may not know every file. Raises UnavailableError."""
        if self.behind:
            raise UnavailableError(
                f"The catalog is behind the nodes. {self.behind} {REBUILD_ADVICE}"
            )
        if not self.members:
            cause = next(iter(self.strangers.values()), "Start some with --gateway.")
            raise UnavailableError(f"No node has answered yet. {cause}")

    def find(self, name: str) -> Member:
        """Return the node with this id, this address, or an id that alone starts so."""
        name = name.strip().lower().removesuffix("/")
        if _TOO_SHORT.fullmatch(name):
            raise BadRequestError(
                f"{name!r} is too short to name a node. Give its URL, or at least 6 characters "
                "of its id. `fullrank nodes` lists both."
            )
        matches = [
            member
            for member in self.members.values()
            if (name and member.id.startswith(name)) or member.node.url in (name, f"http://{name}")
        ]
        if len({member.node.url for member in matches}) == 1:
            # A replaced disk stays listed at its successor's address.
            matches = [member for member in matches if not member.node.retired] or matches
        if len(matches) != 1:
            count = "More than one" if matches else "No"
            raise NotFoundError(f"{count} node matches {name!r}. `fullrank nodes` lists their ids.")
        return matches[0]

    async def assign(self, member: Member, role: Role, *, only_from: Role | None = None) -> None:
        async with self._admitting:
            if member.node.role != role and only_from in (None, member.node.role):
                await self._assign(member, role)
                self.on_return()

    async def set_maintenance(self, member: Member, until: float) -> None:
        async with self._admitting:
            await self._save(structs.replace(member.node, maintenance_until=until))

    async def forget(self, member: Member) -> None:
        """Drop a node that has left for good, unless the catalog still lists a piece on it."""
        async with self._admitting:
            gone = member.node.retired and not member.up
            if gone and await self.catalog.write(nodes.forget, member.id):
                del self.members[member.id]
                if self._roll:
                    await self._roll.remove(member.id)

    async def join(self, node: str, url: str) -> None:
        """Take in a node that says where it is. Raises ConflictError if it is not found there."""
        if not self._is_at(node, url):
            # Its old address may still count as up, which would make this one a copy.
            known = [member.node.url] if (member := self.members.get(node)) else []
            for address in [*known, url]:
                problem = await asyncio.shield(self._start_probes([address])[0])
            if not self._is_at(node, url):
                raise ConflictError(problem or f"Another node answers at {url}.")

    async def refresh(self, *, remembered: bool = True) -> None:
        """Ask at the given addresses and the remembered ones now. Callers share the probes."""
        if probes := self._start_probes(self._addresses() if remembered else self._urls):
            await asyncio.wait(probes)

    async def glance(self, *, only_down: bool = False) -> None:
        """Like `refresh`, but brief. A node that hangs does not hold up caller after caller."""
        under_way = {probe for probe in self._probes.values() if not probe.done()}
        well = {member.node.url for member in self.usable()} if only_down else ()
        probes = self._start_probes(url for url in self._addresses() if url not in well)
        if fresh := set(probes) - under_way:
            await asyncio.wait(fresh, timeout=self.tuning.hedge_delay)

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(self.tuning.probe_interval)
            self._start_probes(self._addresses())

    async def close(self) -> None:
        await stop(self._probes.values())
        for member in self.members.values():
            await member.drain()

    def enrol(self, node: Node) -> Member:
        client = NodeClient(self._session, Address(node.url, node.id), self.id)
        if member := self.members.get(node.id):
            member.node, member.client = node, client
        else:
            member = self.members[node.id] = Member(node, client, self.tuning, lambda: self.stamp)
        return member

    def _is_at(self, node: str, url: str) -> bool:
        member = self.members.get(node)
        return member is not None and member.up and member.node.url == url

    def _addresses(self) -> set[str]:
        return {*self._urls, *(member.node.url for member in self.members.values())}

    def _start_probes(self, urls: Iterable[str]) -> list[asyncio.Task[str]]:
        probes = []
        for url in urls:
            if url not in self._probes or self._probes[url].done():
                self._probes[url] = asyncio.create_task(self._probe(url))
            probes.append(self._probes[url])
        return probes

    async def _probe(self, url: str) -> str:
        """Return why no member is there, or nothing."""
        address, answered, problem = Address(url, ""), "", ""
        try:
            async with within(self.tuning.probe_timeout, address):
                info = await NodeClient(self._session, address, self.id).info()
            async with self._admitting:
                await self._admit(url, info)
            answered = info.node
        except FullrankError as error:
            problem = str(error)
        residents = [member for member in self.members.values() if member.node.url == url]
        for member in residents:
            if member.id != answered:
                member.mark_down(problem or f"{url} now belongs to node {answered}.")
        if residents:
            self.strangers.pop(url, None)
        elif url in self._urls and self.strangers.get(url) != problem:
            self.strangers[url] = problem
            log.warning("%s", problem)
        return problem

    async def _admit(self, url: str, info: Info) -> None:
        """Raises NodeError if the node may not be used."""
        if info.cluster not in ("", self.id):
            if not (await self.catalog.read(history.current)).counter:
                # Not kept in the catalog, since the mistake may lie in the address.
                self._fall_behind(f"It is empty, and the node at {url} holds data.")
                if self._roll:
                    await self._roll.note(Node(info.node, url, info.zone, info.host, info.boot))
            raise NodeError(
                f"The node at {url} belongs to another cluster. "
                f"If that cluster's catalog was lost: {REBUILD_ADVICE}"
            )
        member = self.members.get(info.node)
        if member and member.up and member.node.url != url:
            raise NodeError(f"{url} is node {info.node}, which also answers at {member.node.url}.")
        checked = member and member.info and member.info.stamp == info.stamp
        if not (checked or self.behind or await self._knows(info.stamp)):
            evidence = f"Node {info.node} has seen change {info.stamp.number}, and it has not."
            self._fall_behind(evidence)
            await self.catalog.write(history.mark_behind, evidence)
        found = {"url": url, "zone": info.zone, "host": info.host, "boot": info.boot}
        node = structs.replace(member.node if member else Node(info.node, "", "", "", ""), **found)
        if member and node.role == Role.LOST and member.node.boot != info.boot:
            node = structs.replace(node, role=Role.MEMBER, role_since=time.time())
        if member is None:
            await self._retire_predecessors(url, info)
        news = member is None or member.node != node
        if member is None or news:
            member = await self._save(node)
        news |= not member.up
        member.mark_up(info)
        if news:
            self.on_return()

    async def _retire_predecessors(self, url: str, info: Info) -> None:
        """An empty node at a member's address is a replaced disk: there is nothing to wait for."""
        for member in list(self.members.values()):
            if member.node.url == url and not (info.cluster or member.node.retired):
                log.warning("Node %s is lost: new node %s has its address.", member.id, info.node)
                await self._assign(member, Role.LOST)

    async def _assign(self, member: Member, role: Role) -> None:
        await self._save(structs.replace(member.node, role=role, role_since=time.time()))

    async def _knows(self, stamp: Stamp) -> bool:
        own = stamp.run == self.stamp.run and stamp.number <= self.stamp.number
        return own or await self.catalog.read(history.knows, stamp)

    def _fall_behind(self, evidence: str) -> None:
        if not self.behind:
            self.behind = evidence
            log.error("The catalog is behind the nodes. %s %s", evidence, REBUILD_ADVICE)

    async def _save(self, node: Node) -> Member:
        await self.catalog.write(nodes.save, node)
        if self._roll:
            await self._roll.note(node)
        return self.enrol(node)


@asynccontextmanager
async def open_cluster(
    catalog: Catalog,
    urls: Collection[str],
    access: Access,
    tuning: Tuning,
    roll: Roll | None = None,
) -> AsyncIterator[Cluster]:
    """Ask every node once, then keep watching them."""
    async with open_session(access) as session:
        start = await catalog.write(history.begin_run)
        cluster = Cluster(catalog, session, urls, tuning, start, roll)
        if cluster.behind:
            log.error("The catalog is behind the nodes. %s %s", cluster.behind, REBUILD_ADVICE)
        known = await catalog.read(nodes.all_nodes)
        for node in known:
            cluster.enrol(node)
        if roll:
            await roll.note(*known)
        watcher = None
        try:
            # A node that has moved to a given address is then not looked for at its old one.
            await cluster.refresh(remembered=False)
            if any(member.node.url not in urls for member in cluster.members.values()):
                await cluster.refresh()
            watcher = asyncio.create_task(cluster.watch())
            yield cluster
        finally:
            await stop([watcher] if watcher else [])
            await cluster.close()
