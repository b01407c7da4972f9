"""A real gateway and real nodes on loopback, all inside the test's event loop."""

import asyncio
import random
import socket
import sqlite3
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from urllib.parse import quote

import httpx
from sqlalchemy import update

from fullrank_gateway.catalog import schema
from fullrank_gateway.server import running_gateway
from fullrank_gateway.settings import GatewaySettings, Tuning
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import open_session
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.wire import Faults
from fullrank_node.server import running_node
from fullrank_node.settings import NodeSettings, NodeTuning
from tests.clocks import WallClock

SECRET = "a-cluster-secret-for-tests"
ACCESS = Access(SECRET)
TOKEN = "an-api-token-for-tests"
KIB, MIB = 1 << 10, 1 << 20
NEVER = 3600.0

# Nothing happens by the clock unless a test asks for it, so a slow machine changes no result.
QUIET = Tuning(
    probe_interval=NEVER,
    probe_timeout=30,
    takeover_wait=0,
    hedge_delay=30,
    collect_interval=NEVER,
    garbage_delay=NEVER,
    heal_interval=NEVER,
    heartbeat_interval=NEVER,
    gateway_timeout=NEVER,
    tombstone_time=0,
)


def noise(size, seed=0):
    return random.Random(f"{size}/{seed}").randbytes(size)


def path_of(key, bucket="default", route="files"):
    # httpx would resolve a key of dots alone as a path segment.
    return f"/v1/{route}/{bucket}/{quote(key, safe='').replace('.', '%2E')}"


async def eventually(condition, seconds=30):
    """Poll a plain or an async function until it returns something true, and return that."""
    async with asyncio.timeout(seconds):
        while True:
            result = condition()
            if asyncio.iscoroutine(result):
                result = await result
            if result:
                return result
            await asyncio.sleep(0.01)


class Node:
    # For every node that starts. The fixture `tune_nodes` changes it.
    tuning = NodeTuning()

    def __init__(self, directory, session, **settings):
        self.directory = directory
        self._session = session
        # The fields of NodeSettings, for the next start.
        self.settings = {"port": 0, "shutdown_timeout": 0, "init": True, "allow_faults": True}
        self.settings |= settings
        self._stack = AsyncExitStack()
        self._placeholder = None
        self.address = None
        self.running = False

    @property
    def id(self):
        return self.address.node

    async def start(self):
        """Start on a free port, or start again on the same one."""
        self.release_port()
        settings = NodeSettings(
            data=self.directory, **{"secret": SECRET, "tuning": self.tuning, **self.settings}
        )
        self.address = await self._stack.enter_async_context(running_node(settings))
        self.settings["port"] = int(self.address.url.rpartition(":")[2])
        self.running = True

    async def stop(self):
        """Stop, and keep the port closed, or the gateway could meet another test's node there."""
        if self.running:
            self.running = False
            await self._stack.aclose()
            self._placeholder = socket.socket()
            self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._placeholder.bind(("127.0.0.1", self.settings["port"]))

    def release_port(self):
        if self._placeholder:
            self._placeholder.close()

    async def client(self):
        info = await NodeClient(self._session, self.address, "").info()
        return NodeClient(self._session, self.address, info.cluster, info.epoch)

    async def set_faults(self, *, stall=(), fail=(), full=False, tamper=None):
        client = NodeClient(self._session, self.address, self.query("SELECT cluster FROM state")[0])
        await client.set_faults(Faults(frozenset(stall), frozenset(fail), full, tamper))

    def query(self, statement, *parameters):
        """Return the first column of each row, straight from the node's embedded store."""
        with closing(sqlite3.connect(self.directory / "store.db")) as connection, connection:
            return [row[0] for row in connection.execute(statement, parameters)]

    def pieces(self):
        """Name what is on the disk, half-written files included."""
        files = [*self.directory.glob("pieces/*/*"), *self.directory.glob("incoming/*")]
        return sorted([*self.query("SELECT name FROM pieces"), *(path.name for path in files)])

    def piece_name(self, extent, index):
        (name,) = (name for name in self.pieces() if name.startswith(f"{extent}-{index:03}-"))
        return name

    def stored(self, name):
        path = self.directory / "pieces" / name[:2] / name
        if path.exists():
            return path.read_bytes()
        return self.query("SELECT stored FROM pieces WHERE name = ?", name)[0]

    def overwrite(self, name, stored):
        path = self.directory / "pieces" / name[:2] / name
        if path.exists():
            path.write_bytes(stored)
        else:
            self.query("UPDATE pieces SET stored = ? WHERE name = ?", stored, name)

    def flip(self, name, offset=0):
        stored = bytearray(self.stored(name))
        stored[offset] ^= 0x10
        self.overwrite(name, bytes(stored))

    def remove(self, name):
        (self.directory / "pieces" / name[:2] / name).unlink(missing_ok=True)
        self.query("DELETE FROM pieces WHERE name = ?", name)


class Harness:
    def __init__(self, directory, session, tuning, catalog_url):
        self.directory = directory
        self.data = directory / "gateway"
        self.nodes = []
        # More fields of GatewaySettings, for the next start.
        self.settings = {}
        self.tuning = tuning
        self.catalog_url = catalog_url
        self.session = session
        self.clock = WallClock()
        # The source of ids for the next start. By default it is not seeded.
        self.ids = None
        self._gateway = AsyncExitStack()

    async def add_node(self, **settings):
        node = Node(self.directory / f"node{len(self.nodes)}", self.session, **settings)
        await node.start()
        self.nodes.append(node)
        return node

    async def start_gateway(self, nodes=None, *, sweep=True, **tuning):
        """Start it, or start it again, with the running nodes' addresses."""
        await self.stop_gateway()
        self.tuning = replace(self.tuning, **tuning)
        nodes = [node for node in self.nodes if node.running] if nodes is None else nodes
        settings = GatewaySettings(
            data=self.data,
            nodes=tuple(node.address.url for node in nodes),
            port=0,
            token=TOKEN,
            catalog_url=self.catalog_url,
            tuning=self.tuning,
            **{"s3_port": 0, "shutdown_timeout": 5, "secret": SECRET, **self.settings},
        )
        gateway = await self._gateway.enter_async_context(
            running_gateway(settings, wall_clock=self.clock, ids=self.ids)
        )
        self.url, self.s3_url, self.services = gateway.url, gateway.s3_url, gateway.services
        self.cluster, self.catalog = gateway.services.cluster, gateway.services.cluster.catalog
        self.http = await self._gateway.enter_async_context(
            httpx.AsyncClient(
                base_url=gateway.url,
                headers={"Authorization": f"Bearer {TOKEN}"},
                timeout=60,
                trust_env=False,
                verify=False,
            )
        )
        if sweep:
            await self.services.sweeper.sweep()

    def retune(self, **tuning):
        """Change the tuning of the running gateway, for what it reads anew each time."""
        self.cluster.tuning = self.tuning = replace(self.tuning, **tuning)

    async def stop_gateway(self):
        await self._gateway.aclose()

    async def put(self, key, data, code=None, bucket="default", **options):
        """Upload, and insist on success."""
        params = {"code": code} if code else {}
        response = await self.http.put(path_of(key, bucket), content=data, params=params, **options)
        assert response.status_code in (200, 201), response.text
        return response.json()

    async def get(self, key, bucket="default", **options):
        response = await self.http.get(path_of(key, bucket), **options)
        assert response.status_code in (200, 206), response.text
        return response.content

    async def json(self, path, **params):
        response = await self.http.get(path, params=params)
        assert response.status_code == 200, response.text
        return response.json()

    async def layout(self, key, bucket="default"):
        return await self.json(path_of(key, bucket, "layout"))

    async def holders(self, key, extent=0):
        """Return the extent's nodes by piece index, and None for a piece that has none."""
        by_id = {node.id: node for node in self.nodes}
        pieces = (await self.layout(key))["extents"][extent]["pieces"]
        return [by_id.get(piece["node"]) for piece in pieces]

    async def piece(self, key, index, extent=0):
        """Return the node of one piece, and the piece's name there."""
        node = (await self.holders(key, extent))[index]
        return node, node.piece_name((await self.layout(key))["extents"][extent]["id"], index)

    async def start_repair(self, node=None):
        response = await self.http.post("/v1/repairs", json={"node": node.id} if node else {})
        assert response.status_code == 202, response.text
        return response.json()["id"]

    async def finished(self, job):
        async def report():
            found = await self.json(f"/v1/jobs/{job}")
            return found["state"] != "running" and found

        return await eventually(report)

    async def repair(self, node=None):
        report = await self.finished(await self.start_repair(node))
        assert report["state"] == "done", report
        return report

    async def collect_everything(self):
        """Collect the garbage as if every delay had passed."""

        def make_due(connection):
            waiting = schema.versions.c.collect_after.is_not(None)
            connection.execute(update(schema.versions).where(waiting).values(collect_after=0))
            connection.execute(update(schema.garbage).values(due=0))

        await self.catalog.write(make_due)
        await self.services.sweeper.collect()

    def pieces(self):
        """Name every piece on every disk."""
        return [name for node in self.nodes for name in node.pieces()]


@asynccontextmanager
async def running_cluster(directory, nodes, *, catalog_url=None, gateway=None, **tuning):
    """`nodes` is a count, or a list of each node's settings. `gateway` has the gateway's."""
    async with open_session(ACCESS) as session:
        harness = Harness(directory, session, replace(QUIET, **tuning), catalog_url)
        harness.settings |= gateway or {}
        try:
            for settings in [{}] * nodes if isinstance(nodes, int) else nodes:
                await harness.add_node(**settings)
            await harness.start_gateway()
            yield harness
        finally:
            await harness.stop_gateway()
            await asyncio.gather(*(node.stop() for node in harness.nodes))
            for node in harness.nodes:
                node.release_port()
