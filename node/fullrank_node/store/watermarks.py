"""What a node knows of its cluster: the catalog that commands it, its marks, and its peers."""

import asyncio
import sqlite3
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct, msgpack, structs
from xxhash import xxh3_64_digest

from fullrank.disk import replacing
from fullrank.errors import FullrankError
from fullrank_node.protocol.errors import DeposedError
from fullrank_node.protocol.wire import Epoch, MarkRecords, Peers
from fullrank_node.store.database.database import Database

_SAVE_SECONDS = 1.0
_PEERS_FILE = "peers.json"


class Watermarks(Struct, frozen=True):
    """`wire.Info` explains the fields."""

    epoch: Epoch = Epoch()
    writes: int = 0
    clean: int = 0
    horizon: int = 0


class WatermarkStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        rows = database.query("SELECT CAST(checksum AS BLOB), CAST(body AS BLOB) FROM standing")
        sound = (body for checksum, body in rows if body and xxh3_64_digest(body) == checksum)
        # What is on the disk, and what will be.
        self.saved = next((msgpack.decode(body, type=Watermarks) for body in sound), Watermarks())
        self.current = self.saved

    def require(self, epoch: Epoch) -> None:
        if epoch < self.current.epoch:
            raise DeposedError("Another catalog has taken this node over.")

    async def follow(self, epoch: Epoch) -> None:
        """Refuse lower epochs from now on. A disk that cannot note that is still read."""
        if epoch > self.current.epoch:
            self.current = structs.replace(self.current, epoch=epoch)
            with suppress(TimeoutError):
                async with asyncio.timeout(_SAVE_SECONDS):
                    await self.save_if_changed()

    def count_write(self) -> None:
        self.current = structs.replace(self.current, writes=self.current.writes + 1)

    async def raise_marks(self, marks: MarkRecords) -> None:
        old = self.current
        try:
            self.current = structs.replace(
                old,
                clean=max(marks.clean, old.clean),
                horizon=max(marks.horizon, old.horizon),
                writes=max(marks.writes, old.writes),
            )
            await self._save()
        except Exception:
            # The gateway goes on without this node, so a later save must not make the marks.
            self.current = structs.replace(self.current, clean=old.clean, horizon=old.horizon)
            raise

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            await self.save_if_changed()

    async def save_if_changed(self) -> None:
        # `keep_saving` tries again, and the disk's health has its own probe.
        with suppress(sqlite3.Error, OSError, FullrankError):
            if self.current != self.saved:
                await self._save()

    async def _save(self) -> None:
        watermarks = self.current
        body = msgpack.encode(watermarks)

        def write(connection: sqlite3.Connection) -> None:
            connection.execute("DELETE FROM standing")
            connection.execute("INSERT INTO standing VALUES (?, ?)", (xxh3_64_digest(body), body))

        await self._database.write(write)
        self.saved = watermarks


class PeerStore:
    """The list of all nodes, by which a rebuild of the catalog finds them from any one.

    A file that is missing or damaged is no error, since the gateway sends the list again.
    """

    def __init__(self, directory: Path) -> None:
        self._path = directory / _PEERS_FILE
        self.current: Peers | None = None
        with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
            found = msgspec.json.decode(self._path.read_bytes(), type=Peers)
            if found.digest == Peers.digest_of(found.cluster, found.nodes):
                self.current = found

    @property
    def digest(self) -> str:
        return self.current.digest if self.current else ""

    def save(self, peers: Peers) -> None:
        """Blocks."""
        if peers.digest != self.digest:
            with replacing(self._path) as file:
                file.write(msgspec.json.encode(peers) + b"\n")
            self.current = peers
