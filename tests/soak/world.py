"""The cluster under test, the dictionary that it must agree with, and the state of its faults."""

import asyncio
from dataclasses import dataclass, field

import msgspec
from sqlalchemy import select

from fullrank_gateway.api.serving.protocol import HttpProtocol
from fullrank_gateway.catalog import layout, schema
from fullrank_node.access import Access
from fullrank_node.session import open_session
from fullrank_node.wire import Join
from tests.harness import NEVER, SECRET, eventually
from tests.soak.plan import EXTENT_BYTES

# Only a cluster that is stuck takes this long over anything.
PATIENCE = 120
_ALL_EXTENTS = 100_000

# Healing races with the operations. No wait for a node ends by the clock, since a node that is
# stopped refuses at once, and one that is merely slow must not count as another fault.
TUNING = {
    "extent_bytes": EXTENT_BYTES,
    "probe_interval": 0.5,
    "probe_timeout": NEVER,
    "least_patience": NEVER,
    "most_patience": NEVER,
    "client_silence": NEVER,
    "idle_connection": NEVER,
    "s3_heartbeat": NEVER,
    "heal_interval": 0.05,
    "grace": 0.5,
    "urgent_grace": 0.1,
    "first_backoff": 0.1,
    "last_backoff": 1.0,
    "rebalance_delay": 0.05,
    "garbage_delay": 0.15,
    "collect_interval": 0.1,
    "scrub_interval": 30.0,
    # The regular sweep and survey would make up for a wake-up that was lost, and so hide it.
    "sweep_interval": 24 * NEVER,
}


@dataclass(frozen=True)
class File:
    data: bytes = field(repr=False)
    code: str
    content_type: str
    metadata: dict


class World:
    def __init__(self, cluster, figures):
        self.cluster = cluster
        self.figures = figures
        self.files = {}
        # By the plan's numbers. A new node takes the number of the one that it replaces.
        self.nodes = list(cluster.nodes)
        self.full = set()
        self.resting = set()
        self.draining = []
        # Wiped, with nothing at their address to tell the gateway so.
        self.vanished = []
        # The fault that is landing in the middle of an operation.
        self.striking = None
        # By key, what the changes that it cut off were to store.
        self.undecided = {}
        # The keys whose first byte the step under way has damaged.
        self.flipped = []

    @property
    def takers(self):
        """How many nodes a write can count on."""
        steady = sum(node.running and node not in self.full for node in self.nodes)
        return steady - (self.striking is not None)

    @property
    def is_cut_off(self):
        return self.striking in ("restart", "lose_catalog")

    @property
    def running(self):
        return [node for node in self.cluster.nodes if node.running]

    async def call(self, method, path, status, **parameters):
        response = await self.cluster.http.request(method, path, params=parameters)
        assert response.status_code == status, f"{method} {path}: {response.text}"
        return response.json() if response.content else None

    async def finished(self, job):
        async def report():
            found = await self.cluster.json(f"/v1/jobs/{job['id']}")
            return found["state"] != "running" and found

        return job if job["state"] != "running" else await eventually(report, PATIENCE)

    async def add_node(self, **settings):
        node = await self.cluster.add_node(**settings)
        await self.join(node)
        return node

    async def join(self, node):
        """Speak for the node, which would go on calling at the port of a gateway long gone."""
        # A probe that began while the node was away could still mark it as down.
        await self.cluster.cluster.refresh()
        url = node.address.url
        message = msgspec.json.encode(Join(node.id, int(url.rpartition(":")[2]), url))
        headers = {"Content-Type": "application/json"}
        async with open_session(Access(SECRET)) as session:
            answer = await session.request(
                "POST", self.cluster.url, "/v1/nodes", [message], headers
            )
            assert answer.status == 204, bytes(await answer.body.read_rest(9999))

    async def crash_gateway(self):
        """A gateway that is asked to stop would first finish its requests."""
        for task in asyncio.all_tasks():
            if task.get_coro().__qualname__ == HttpProtocol._answer.__qualname__:
                task.cancel()
        await self.cluster.stop_gateway()

    async def extents(self):
        """Return the extents of every current file."""
        read = self.cluster.catalog.read
        return await read(layout.extents_after, "", _ALL_EXTENTS, only_current=True)

    async def version(self, key):
        async with self.cluster.services.files.open("default", key) as version:
            return version

    async def extents_of(self, version):
        return await self.cluster.services.files.extents(version)

    async def rows(self, table):
        query = select(getattr(schema, table))
        return await self.cluster.catalog.read(lambda link: link.execute(query).all())

    def holder(self, piece):
        """Return the piece's node, if its disk still exists."""
        nodes = (*self.nodes, *self.draining)
        return next((node for node in nodes if node.id == piece.node), None)
