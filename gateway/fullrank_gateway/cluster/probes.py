"""Asking who is at each address, and marking the members up or down by the answers."""

import asyncio
import logging
from collections.abc import Collection, Iterable
from contextlib import suppress

from msgspec import structs
from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.cluster.clones import CloneError, in_place_of, round_start
from fullrank_gateway.cluster.freshness import REBUILD_ADVICE
from fullrank_gateway.cluster.member import Member
from fullrank_gateway.cluster.membership import Membership, whereabouts
from fullrank_gateway.errors import (
    CatalogAwayError,
    CatalogStalledError,
    CatalogUnwritableError,
    ConflictError,
)
from fullrank_node.client.node_client import within
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Address, Info
from fullrank_runtime.tasks import stop

log = logging.getLogger("fullrank.cluster")


class Prober:
    """An address has one probe at a time, which callers share."""

    def __init__(self, cluster: Membership) -> None:
        self._cluster = cluster
        self._members = cluster.members
        self._probes: dict[str, asyncio.Task[str]] = {}
        # What to say of each address at which an old copy of a member's disk is running.
        self.clones: dict[str, str] = {}

    def addresses(self) -> set[str]:
        return {*self._cluster.urls, *self.clones, *(x.node.url for x in self._members.values())}

    async def ask(self, urls: Iterable[str]) -> None:
        if probes := self.start(urls):
            await asyncio.wait(probes)
        self._cluster.stalls.settle()

    async def ask_anew(self, urls: Collection[str]) -> None:
        """Like `ask`, with no probe that began earlier."""
        if earlier := [self._probes[url] for url in urls if url in self._probes]:
            await asyncio.wait(earlier)
        await self.ask(urls)

    async def ask_briefly(self, urls: Iterable[str]) -> None:
        """Wait briefly, and only for new probes, or a hung node would delay every caller."""
        under_way = {probe for probe in self._probes.values() if not probe.done()}
        if fresh := set(self.start(urls)) - under_way:
            await asyncio.wait(fresh, timeout=self._cluster.tuning.hedge_delay)
        self._cluster.stalls.settle()

    async def look_for(self, node: str, url: str) -> None:
        """Raises ConflictError if the node is not taken in at this address."""
        # Its old address may still count as up, which would make this one a copy.
        known = [member.node.url] if (member := self._members.get(node)) else []
        for address in [*known, url]:
            problem = await asyncio.shield(self.start([address])[0])
        if not self.is_at(node, url):
            raise ConflictError(problem or f"Another node answers at {url}.")

    async def close(self) -> None:
        await stop(self._probes.values())

    def is_at(self, node: str, url: str) -> bool:
        member = self._members.get(node)
        return member is not None and member.up and member.node.url == url

    def start(self, urls: Iterable[str]) -> list[asyncio.Task[str]]:
        probes = []
        for url in urls:
            if url not in self._probes or self._probes[url].done():
                self._probes[url] = asyncio.create_task(self._probe(url))
            probes.append(self._probes[url])
        return probes

    async def _probe(self, url: str) -> str:
        """Return why no member is there, or nothing."""
        cluster = self._cluster
        address, answered, problem, is_clone = Address(url, ""), "", "", False
        try:
            async with within(cluster.tuning.probe_timeout, address):
                info = await cluster.client(address).info()
            async with cluster.changing:
                member = await self._admit(url, info)
            await self._begin_round(member, info)
            answered = info.node
        except CatalogAwayError as error:
            # That says nothing about the node.
            return str(error)
        except CloneError as error:
            if self.clones.get(url) != str(error):
                log.warning("%s", error)
            self.clones[url] = str(error)
            cluster.unmatched_urls.pop(url, None)
            problem, is_clone = str(error), True
        except FullrankError as error:
            problem = str(error)
        if not is_clone:
            self.clones.pop(url, None)
        residents = cluster.members_at(url)
        for member in residents:
            if member.id != answered:
                member.mark_down(problem or f"{url} now belongs to node {answered}.")
        if residents:
            cluster.unmatched_urls.pop(url, None)
        elif url in cluster.urls and not is_clone and cluster.unmatched_urls.get(url) != problem:
            cluster.unmatched_urls[url] = problem
            log.warning("%s", problem)
        return problem

    async def _admit(self, url: str, info: Info) -> Member:
        """Raises NodeError if the node may not be used."""
        cluster = self._cluster
        found = Node(info.node, url, info.zone, info.host, info.boot, writes=info.writes)
        if info.cluster not in ("", cluster.id):
            if await cluster.catalog.read(history.is_blank):
                # Not kept in the catalog, since the mistake may lie in the address.
                cluster.freshness.fall_behind(f"It is empty, and the node at {url} holds data.")
                if cluster.known_nodes:
                    await cluster.known_nodes.note(found)
            raise NodeError(
                f"The node at {url} belongs to another cluster. "
                f"If that cluster's catalog was lost: {REBUILD_ADVICE}"
            )
        member = self._members.get(info.node)
        if member and cluster.catalog.shared and whereabouts(found) != whereabouts(member.node):
            # Another gateway may just have given the place to another disk.
            with suppress(CatalogStalledError):
                await cluster.update_members(await cluster.catalog.read(nodes.some, [info.node]))
        if member := self._members.get(info.node):
            found = in_place_of(member, found, info)
        is_expected = url in cluster.urls or (member and member.node.url == url)
        if info.url not in ("", url) and not is_expected:
            # As when a name still resolves to an address that has gone to another container.
            raise NodeError(f"{url} reaches node {info.node}, whose address is {info.url}.")
        await cluster.freshness.hear(info.node, info.all_stamps)
        known = member and member.node
        if known and found.rollback:
            log.warning("Node %s at %s has another disk, or an older one.", info.node, url)
            if member and member.up and known.url != url:
                # The next probe of that address says what to do about it.
                self.clones[known.url] = f"{known.url} runs an old copy of node {info.node}."
        if not known or whereabouts(found) != whereabouts(known):
            await self._meet(found, is_empty=not info.cluster)
        member = self._members[info.node]
        before, was_writable = (member.up, member.loss_mark), member.writable
        member.mark_up(info)
        cluster.stalls.hear(member.id, info)
        if before != (member.up, member.loss_mark) or (member.writable and not was_writable):
            cluster.on_return()
        return member

    async def _begin_round(self, member: Member, info: Info) -> None:
        """Raise the disk's count of writes to its round (see `clones`). Each probe tries again."""
        cluster, start = self._cluster, round_start(member.node.writes)
        if info.writes < start and info.epoch == cluster.epoch and not member.disk_problem:
            with suppress(NodeError):
                async with within(cluster.tuning.probe_timeout, member.client.address):
                    await member.client.mark_records(writes=start)

    async def _meet(self, found: Node, *, is_empty: bool) -> None:
        cluster = self._cluster

        def meet(connection: Connection) -> tuple[list[str], list[Node]]:
            lost = nodes.meet(connection, found, is_empty=is_empty)
            return lost, nodes.some(connection, [found.id, *lost])

        try:
            lost, changed = await cluster.catalog.write(meet)
            await cluster.update_members(changed)
            for old in lost:
                log.warning("Node %s is lost: new node %s has its address.", old, found.id)
        except (CatalogUnwritableError, CatalogStalledError):
            # A node that has started again is still read. Each probe tries the write once more.
            member = self._members.get(found.id)
            if member is None or found.rollback:
                raise
            if member.node.url != found.url:
                cluster.update_member(member, structs.replace(member.node, url=found.url, boot=""))
