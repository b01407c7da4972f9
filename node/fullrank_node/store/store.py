"""Opening a node's data directory."""

from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fullrank.disk import owning
from fullrank.errors import SetupError
from fullrank_node.store import identity
from fullrank_node.store.database.database import Database
from fullrank_node.store.digests import DigestKeeper
from fullrank_node.store.health import DiskHealth
from fullrank_node.store.pieces import PieceStore
from fullrank_node.store.records import RecordStore
from fullrank_node.store.watermarks import PeerStore, WatermarkStore


@dataclass(frozen=True)
class Store:
    directory: Path
    node: str
    database: Database
    pieces: PieceStore
    records: RecordStore
    digests: DigestKeeper
    watermarks: WatermarkStore
    health: DiskHealth
    peers: PeerStore

    async def join(self, cluster: str) -> None:
        """Belong to this cluster from now on, unless the node already belongs to one."""
        await self.records.join(cluster)
        cluster = self.records.cluster
        await self.database.writer.run(identity.keep_copy, self.directory, self.node, cluster)

    def upkeep(self, probe_interval: float) -> list[Coroutine[Any, Any, None]]:
        """Return the loops that must run for as long as it serves."""
        return [
            self.health.watch(probe_interval),
            self.database.keep_checking(),
            self.digests.keep_recounting(),
            self.watermarks.keep_saving(),
            self.records.clear_keys.keep_erased(),
        ]


@asynccontextmanager
async def open_store(directory: Path, *, init: bool, shared: bool = False) -> AsyncIterator[Store]:
    """Own the directory. Only with `init` does an empty one become a node.

    A node's store opens even if its disk takes no writes, or its database is damaged. Only if it is
    `shared` can other processes open that database meanwhile.
    """
    if not init:
        identity.require_node(directory)
    async with AsyncExitStack() as stack:
        stack.enter_context(owning(directory, or_read_only=identity.is_node(directory)))
        try:
            node = identity.load_or_create(directory)
        except OSError as error:
            raise SetupError(f"The store in {directory} cannot be opened: {error}.") from None
        database = Database(directory, identity.cluster_in_copy(directory), shared=shared)
        stack.push_async_callback(database.close)
        # First, since what it clears away may be the room that the database needs.
        pieces = PieceStore(directory, database)
        stack.callback(pieces.writers.close)
        await database.open()
        identity.keep_copy(directory, node, database.state.cluster)
        watermarks = WatermarkStore(database)
        stack.push_async_callback(watermarks.save_if_changed)
        health = DiskHealth(directory, database, pieces)
        stack.push_async_callback(health.close)
        await health.start()
        records = RecordStore(database)
        digests = DigestKeeper(database, pieces, records)
        stack.push_async_callback(digests.close)
        yield Store(
            directory,
            node,
            database,
            pieces,
            records,
            digests,
            watermarks,
            health,
            PeerStore(directory),
        )
