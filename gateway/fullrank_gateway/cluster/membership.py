"""Which nodes there are, as the catalog lists them."""

import asyncio
import re
from collections.abc import Callable, Collection, Iterable
from functools import cache

from msgspec import structs

from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.engine.database import Arguments, Query, Result
from fullrank_gateway.catalog.layout import nodes, relocation
from fullrank_gateway.catalog.layout.nodes import Node, Role
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.cluster.freshness import CatalogFreshness
from fullrank_gateway.cluster.known_nodes import KnownNodes
from fullrank_gateway.cluster.member import Finder, Member
from fullrank_gateway.cluster.placement.records import fewest_copies
from fullrank_gateway.cluster.snapshot import Snapshot
from fullrank_gateway.cluster.stalls import StallDetector
from fullrank_gateway.errors import BadRequestError, NotFoundError
from fullrank_gateway.settings import Tuning
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import Session
from fullrank_node.protocol.wire import Address, Epoch

# A node's number or port can happen to start another node's id, which would then be given up.
_TOO_SHORT = re.compile(r"[0-9a-f]{1,5}")


class Membership:
    def __init__(
        self,
        catalog: Catalog,
        session: Session,
        urls: Iterable[str],
        tuning: Tuning,
        freshness: CatalogFreshness,
        known_nodes: KnownNodes | None,
        on_return: Callable[[], None],
    ) -> None:
        self.catalog = catalog
        self.tuning = tuning
        self.id = freshness.cluster_id
        self.freshness = freshness
        self.known_nodes = known_nodes
        # The addresses that the gateway was given.
        self.urls = dict.fromkeys(urls).keys()
        self.members: dict[str, Member] = {}
        # Why each of the given addresses that belong to no member does not.
        self.unmatched_urls: dict[str, str] = {}
        self.stalls = StallDetector(self.members, tuning.stall_time)
        # What every request to a node is sent under.
        self.epoch: Epoch | None = None
        # Called when a node comes up, or may have lost data.
        self.on_return = on_return
        # Held from reading or writing the catalog's nodes until the members match them.
        self.changing = asyncio.Lock()
        self._session = session
        # Both are worked out when they are next needed, since changes come by the hundred.
        self._by_url: dict[str, list[Member]] | None = None
        self._drop_snapshot()

    @property
    def snapshot(self) -> Snapshot:
        """It is replaced at each change, so ask for it again after a wait."""
        return self._snapshot()

    @property
    def size(self) -> int:
        """The nodes that there should be: all that are staying, and those not met yet."""
        return self.snapshot.size

    @property
    def fewest_copies(self) -> int:
        """Every acknowledged change has had its record on at least this many nodes."""
        return fewest_copies([x.node for x in self.members.values() if not x.node.retired])

    def usable(self) -> list[Member]:
        return list(self.snapshot.usable)

    def writable(self) -> list[Member]:
        return list(self.snapshot.writable)

    def out_of_reach(self) -> list[str]:
        """Name the nodes whose pieces do not count."""
        return [member.id for member in self.members.values() if not member.usable]

    def uncounted(self) -> list[str]:
        """Name the nodes on whose pieces and records no promise may rest."""
        return [x.id for x in self.members.values() if not x.is_counted]

    def is_everyone(self, heard: Collection[Member]) -> bool:
        """Whether no node but these can hold anything that counts."""
        others = set(self.members.values()).difference(heard)
        return not self.unmatched_urls and all(member.node.retired for member in others)

    def members_at(self, url: str) -> list[Member]:
        """There are several where a disk has been replaced."""
        if self._by_url is None:
            self._by_url = {}
            for member in self.members.values():
                self._by_url.setdefault(member.node.url, []).append(member)
        return self._by_url.get(url, [])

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
            if (name and member.id.startswith(name))
            or name in (member.node.url, member.node.url.partition("://")[2])
        ]
        if len({member.node.url for member in matches}) == 1:
            # A replaced disk stays listed at its successor's address.
            matches = [member for member in matches if not member.node.retired] or matches
        if len(matches) != 1:
            count = "More than one" if matches else "No"
            raise NotFoundError(f"{count} node matches {name!r}. `fullrank nodes` lists their ids.")
        return matches[0]

    def client(self, address: Address) -> NodeClient:
        return NodeClient(self._session, address, self.id, self.epoch)

    def use_epoch(self, epoch: Epoch) -> None:
        self.epoch = epoch
        for member in self.members.values():
            member.client = self.client(Address(member.node.url, member.id))

    async def change(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Make a write that may change the catalog's nodes, and update the members."""
        async with self.changing:
            result, known = await self.catalog.write(
                lambda x: (query(x, *args, **kwargs), nodes.all_nodes(x))
            )
            await self.set_members(known)
            return result

    async def note(
        self, query: Query[Arguments, None], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> None:
        """Like `change`, for a routine write that changes no node's role or place."""
        await self.catalog.write_upkeep(query, *args, **kwargs)
        await self.load()

    async def assign(self, member: Member, role: Role, *, only_from: Role | None = None) -> None:
        await self.change(nodes.assign, member.id, role, only_from=only_from)

    async def mark_pieces(
        self, findings: list[tuple[Piece, PieceState]], finder: Finder, job: str = ""
    ) -> list[tuple[Piece, PieceState]]:
        """Do `relocation.mark`, and count the bad pieces that were not yet known as such."""
        catalog = self.catalog
        write = catalog.write_alongside if finder == "read" else catalog.write_upkeep
        marked = await write(relocation.mark, findings, job)
        for piece, state in marked:
            member = self.members.get(piece.node or "")
            if member and state not in (PieceState.OK, piece.state):
                member.bad_pieces[state, finder] += 1
        return marked

    async def load(self) -> None:
        async with self.changing:
            await self.set_members(await self.catalog.read(nodes.all_nodes))

    async def sync(self) -> None:
        """Load what other gateways have changed about the nodes."""
        if self.catalog.shared:
            await self.load()

    async def catch_up(self) -> None:
        """Like `sync`, but first wait for any `change` that this gateway is making."""
        async with self.changing:
            pass
        await self.sync()

    async def set_members(self, known: Collection[Node]) -> None:
        """Make these the members."""
        await self.update_members(known)
        for gone in self.members.keys() - {node.id for node in known}:
            del self.members[gone]
            self._by_url = None
            self._drop_snapshot()
            if self.known_nodes:
                await self.known_nodes.remove(gone)

    async def update_members(self, known: Iterable[Node]) -> None:
        """Add or change these members, and leave the others. The caller holds `changing`."""
        news = [x for x in known if x.id not in self.members or self.members[x.id].node != x]
        if self.known_nodes:
            await self.known_nodes.note(*(structs.replace(node, writes=0) for node in news))
        for node in news:
            if member := self.members.get(node.id):
                if _to_sweep(member.node) != _to_sweep(node):
                    self.on_return()
                self.update_member(member, node)
            else:
                self.members[node.id] = Member(
                    node,
                    self.client(Address(node.url, node.id)),
                    self.tuning,
                    lambda: self.freshness.stamps,
                    self.catalog.time,
                    self._drop_snapshot,
                )
                self._by_url = None
                self._drop_snapshot()

    def update_member(self, member: Member, node: Node) -> None:
        if node.url != member.node.url:
            self._by_url = None
        member.update(node, self.client(Address(node.url, node.id)))

    def _drop_snapshot(self) -> None:
        self._snapshot = cache(lambda: Snapshot(list(self.members.values()), len(self.urls)))


def whereabouts(node: Node) -> tuple[str, ...]:
    return node.url, node.zone, node.host, node.boot


def _to_sweep(node: Node) -> tuple[str, ...]:
    """A change in any of these gives a sweep something to do."""
    return *whereabouts(node), node.role
