"""A node, a machine or a zone dies with its disks, and nobody tells the cluster."""

import shutil
from collections import Counter

from fullrank_cli.client import Document
from fullrank_cli.output.units import counted, human_size
from fullrank_cli.sandbox.drills.stage import Stage

# The field of a node that says what it is lost with.
_FIELDS = {"node": "id", "machine": "host", "zone": "zone"}


class Loss:
    def __init__(self, kind: str, stage: Stage) -> None:
        self._kind = kind
        self._stage = stage
        self._victims: list[str] = []
        self._lost_records = 0

    async def inflict(self) -> int:
        """It hits the fullest node, which is sure to hold large pieces, and all that is with it."""
        cluster, client, field = self._stage.cluster, self._stage.client, _FIELDS[self._kind]
        sizes, pieces = await self._holdings()
        ((fullest, _),) = sizes.most_common(1)
        places = {node["id"]: node[field] for node in await client.nodes()}
        name = places[fullest]
        self._victims = [node for node, place in places.items() if place == name]
        # Afterwards the gateway copies the records again, which would hide a gap.
        rehearsal = await client.start_drill(f"{self._kind}-loss", **{self._kind: name})
        self._lost_records = (await client.wait(rehearsal))["lost_records"]
        nodes = list(map(cluster.node, self._victims))
        for node in nodes:
            cluster.kill_node(node)
        for node in nodes:
            shutil.rmtree(node.directory)
        size, count = (sum(each[node] for node in self._victims) for each in (sizes, pieces))
        who = f"node {nodes[0].number}" if self._kind == "node" else f"{self._kind} {name}"
        self._stage.narrate(
            f"  Killed {who} with SIGKILL and wiped it: "
            f"{counted(count, 'piece')}, {human_size(size)}."
        )
        return count

    async def respond(self) -> None:
        """Nothing: the cluster has to heal by itself."""

    async def audit(self, jobs: list[Document]) -> list[str]:
        pieces = (await self._holdings())[1]
        if left := sum(pieces[node] for node in self._victims):
            return [f"The dead {self._kind} still has the place of {counted(left, 'piece')}."]
        if not any(job["automatic"] and job["rebuilt_pieces"] for job in jobs):
            return ["No automatic job rebuilt a piece."]
        if lost := self._lost_records:
            return [f"No other node held {counted(lost, 'commit record')}."]
        return []

    async def _holdings(self) -> tuple[Counter[str], Counter[str]]:
        """Return the bytes and the pieces of the stock that each node has."""
        sizes: Counter[str] = Counter()
        pieces: Counter[str] = Counter()
        for key in self._stage.stock:
            for extent in (await self._stage.layout(key))["extents"]:
                nodes = [piece["node"] for piece in extent["pieces"] if piece["node"]]
                sizes.update(dict.fromkeys(nodes, extent["piece_size"]))
                pieces.update(nodes)
        return sizes, pieces
