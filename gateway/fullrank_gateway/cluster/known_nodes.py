"""The lists of nodes that are kept outside the catalog, for when the catalog is lost or outdated.

One list is a file in the gateway's directory. Each node keeps another, its `Peers`.
"""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from fullrank.disk import replacing
from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.cluster.member import Member
from fullrank_node.client.node_client import within
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Epoch, Peers
from fullrank_runtime.batching import Batcher
from fullrank_runtime.tasks import together
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.cluster")

FILE_NAME = "nodes.json"
_PATIENCE_SECONDS = 2.0
_SAVES_PER_WRITE = 1_000


class KnownNodes:
    """The gateway's file. It only helps a rebuild, so a failure to read or write it is no error."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self._saving: Batcher[None, None] = Batcher(self._write, limit=_SAVES_PER_WRITE)
        self.nodes: dict[str, Node] = {}
        with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
            text = self._path.read_bytes().removeprefix(b"\xef\xbb\xbf")
            self.nodes = {node.id: node for node in msgspec.json.decode(text, type=list[Node])}

    async def note(self, *nodes: Node) -> None:
        if any(self.nodes.get(node.id) != node for node in nodes):
            self.nodes.update((node.id, node) for node in nodes)
            await self._save()

    async def remove(self, node: str) -> None:
        if self.nodes.pop(node, None):
            await self._save()

    async def _save(self) -> None:
        """Wait only briefly for the disk, since the callers hold up the probes of the nodes."""
        await asyncio.wait([self._saving.submit(None)], timeout=_PATIENCE_SECONDS)

    async def _write(self, requests: list[None]) -> list[None]:
        text = msgspec.json.format(msgspec.json.encode(list(self.nodes.values()))) + b"\n"

        def write() -> None:
            with replacing(self._path) as file:
                file.write(text)

        try:
            await in_thread(write)
        except OSError as error:
            log.warning("%s cannot be written: %s.", self._path, error.strerror)
        return requests


def nodes_in(peers: Peers) -> list[Node]:
    """Raises msgspec.ValidationError."""
    return msgspec.convert(peers.nodes, list[Node])


async def newest_list(members: Iterable[Member], cluster: str, since: Epoch) -> list[Node]:
    """Return the newest list that a node keeps, leaving out those from before the epoch `since`."""
    lists: dict[tuple[int, float], list[Node]] = {}

    async def ask(member: Member) -> None:
        with suppress(NodeError, msgspec.ValidationError):
            async with within(member.tuning.probe_timeout, member.client.address):
                peers = await member.client.peers()
            if peers.cluster == cluster and peers.version[0] >= since.number:
                lists[peers.version] = nodes_in(peers)

    await together(ask(x) for x in members if x.up and x.info and x.info.peers)
    return lists[max(lists)] if lists else []
