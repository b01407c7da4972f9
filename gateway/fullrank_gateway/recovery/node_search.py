"""Finding a cluster's nodes when there is no catalog to say where they are."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from msgspec import ValidationError, structs

from fullrank.errors import SetupError
from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.cluster.known_nodes import nodes_in
from fullrank_gateway.settings import Tuning
from fullrank_node.client.node_client import NodeClient, within
from fullrank_node.client.session import Session
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Address, Info
from fullrank_runtime.tasks import together

# Each answer lists every node, so all at once would take memory by the square of their number.
_LISTS_AT_ONCE = 32


@dataclass(frozen=True)
class SearchHints:
    """Where to look. Any of these may be older than the cluster."""

    urls: Sequence[str]
    in_backup: Sequence[Node]
    # In the gateway's directory, and in the catalog that is being replaced.
    at_hand: Sequence[Node]


@dataclass(frozen=True)
class Search:
    cluster: str
    # By address.
    found: dict[str, Info]
    # What is known of the nodes, found or not, by their ids.
    known: dict[str, Node]
    # The nodes that were not found and may hold something, and why each address gave nothing.
    absent: list[Node]
    silent: list[str]
    # Whether a node or the gateway's directory had a list of them all. Nodes of 0.1.0 have none.
    knows_all: bool
    # When the default bucket was made, or 0 if no node says.
    founded: int

    @property
    def lacks_horizon(self) -> bool:
        """Whether the nodes have had a gateway of 0.1.0, and no horizon from a later one.

        A later one gives them an epoch, and calls them clean only on its way to a horizon.
        """
        infos = self.found.values()
        is_native = any(x.epoch.number for x in infos) and not any(x.clean for x in infos)
        return not (is_native or any(x.horizon for x in infos))

    def outsiders(self) -> set[str]:
        """Name the nodes that may have missed deletions whose tombstones 0.1.0 has dropped."""
        listed = {node.id for node in self.known.values() if _is_wanted(node)}
        answered = {info.node for info in self.found.values()}
        is_telling = self.lacks_horizon and self.knows_all and answered & listed
        return answered - listed if is_telling else set()

    def newest_disks(self) -> list[str]:
        """Return one address for each node, since an old copy of its disk may have been named."""
        by_age = sorted(self.found, key=lambda url: self.found[url].writes)
        return list({self.found[url].node: url for url in by_age}.values())


async def search_nodes(session: Session, hints: SearchHints, tuning: Tuning) -> Search:
    """Ask at the given addresses, then for each other node that the leads or the nodes know of.

    Raises SetupError unless exactly one cluster answers.
    """
    if not (hints.urls or hints.in_backup or hints.at_hand):
        raise SetupError("No node is known here. Name one with --node, or give a --backup.")
    searcher = _Searcher(session, tuning)
    clusters = _clusters(await searcher.ask(hints.urls))
    while True:
        known = _merged(hints, searcher.peers)
        wanted = {x.id for x in known.values() if _is_wanted(x)} - searcher.answered()
        versions = (*hints.at_hand, *searcher.peers, *hints.in_backup)
        more = await searcher.ask(node.url for node in versions if node.id in wanted)
        clusters = clusters or _clusters(more)
        if len(clusters) != 1:
            cause = f" {min(searcher.silent.values())}" if searcher.silent else ""
            raise SetupError(
                f"The nodes belong to {len(clusters)} clusters. Name those of one alone."
                if clusters
                else f"No node that answers holds any data.{cause}"
            )
        if not (await searcher.fetch_peers(*clusters) or more):
            break
    cluster, found = clusters.pop(), dict[str, Info]()
    for url, info in searcher.found.items():
        if (
            info.cluster in ("", cluster) and info.node not in {x.node for x in found.values()}
        ) or url in hints.urls:
            found[url] = info
    # A node that has moved has been found elsewhere.
    moved = {x.url for x in versions if x.id not in wanted} - {known[x].url for x in wanted}
    silent = [why for url, why in searcher.silent.items() if url in hints.urls or url not in moved]
    absent = [known[node] for node in sorted(wanted)]
    knows_all = bool(searcher.peers or hints.at_hand)
    return Search(cluster, found, known, absent, sorted(silent), knows_all, searcher.founded)


class _Searcher:
    def __init__(self, session: Session, tuning: Tuning) -> None:
        self._session = session
        self._patience = tuning.least_patience
        # By address.
        self.found: dict[str, Info] = {}
        self.silent: dict[str, str] = {}
        # The newest list that any node has.
        self.peers: list[Node] = []
        self.founded = 0
        self._version = (0, 0.0)
        self._has_told: set[str] = set()

    def answered(self) -> set[str]:
        return {info.node for info in self.found.values()}

    async def ask(self, urls: Iterable[str]) -> list[Info]:
        """Return the answers of those addresses that had not been tried."""
        new = [url for url in dict.fromkeys(urls) if url not in self.found | self.silent]

        async def ask(address: Address) -> Info | None:
            try:
                async with within(self._patience, address):
                    return await NodeClient(self._session, address, "").info()
            except NodeError as error:
                self.silent[address.url] = str(error)
                return None

        infos = await together(ask(Address(url, "")) for url in new)
        answers = {url: info for url, info in zip(new, infos, strict=True) if info}
        self.found |= answers
        return list(answers.values())

    async def fetch_peers(self, cluster: str) -> bool:
        """Return whether a newer list has turned up."""
        before, turns = self._version, asyncio.Semaphore(_LISTS_AT_ONCE)

        async def fetch(address: Address) -> None:
            self._has_told.add(address.url)
            with suppress(NodeError, ValidationError):
                async with turns, within(self._patience, address):
                    peers = await NodeClient(self._session, address, cluster).peers()
                if peers.cluster == cluster and peers.version > self._version:
                    self.peers, self._version = nodes_in(peers), peers.version
                    self.founded = peers.founded

        untold = {url: x for url, x in self.found.items() if url not in self._has_told}
        await together(fetch(Address(url, x.node)) for url, x in untold.items() if x.peers)
        return self._version != before


def _merged(hints: SearchHints, peers: Sequence[Node]) -> dict[str, Node]:
    """Prefer what is `at_hand`, but keep the nodes' marks: it may come from an old catalog."""
    known = {node.id: node for node in (*hints.in_backup, *peers)}
    listed = {node.id: node for node in peers}
    for node in hints.at_hand:
        if other := listed.get(node.id):
            node = structs.replace(
                node, missed=node.missed or other.missed, checked=node.checked or other.checked
            )
        known[node.id] = node
    return known


def _is_wanted(node: Node) -> bool:
    """A node that an earlier rebuild missed is still missed once it has been written off."""
    return not node.retired or bool(node.missed)


def _clusters(answers: Iterable[Info]) -> set[str]:
    return {info.cluster for info in answers} - {""}
