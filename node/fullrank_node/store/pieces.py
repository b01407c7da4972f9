"""Pieces on disk: a large one is a file, and small ones share the embedded store."""

import errno
import os
import re
import secrets
import shutil
import sqlite3
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from fullrank.disk import make_directory
from fullrank.errors import DamagedPieceError
from fullrank.pieces import Descriptor, PieceReader, PieceWriter
from fullrank.pieces.geometry import MAX_CODED_STRIPE_BYTES, MIN_BLOCK_BYTES
from fullrank_node.errors import NodeFullError, PieceMissingError
from fullrank_node.store.database import Database
from fullrank_node.store.spool import SMALL_PIECE_BYTES, Spool
from fullrank_node.tasks import in_thread
from fullrank_node.wire import MAX_BATCHED_BYTES, NAME_PATTERN, ListPieces, PieceId, Put

# Pieces leave this much of the disk free, so that a full node can still record deletions.
RESERVE_BYTES = 64 << 20

# These mean that the file is bad. Others, such as too many open files, say nothing of it.
_UNREADABLE = (errno.EIO, errno.EBADMSG, errno.EACCES, errno.EISDIR)
_INSERT = "INSERT OR REPLACE INTO pieces VALUES (?, ?)"
_NAME = re.compile(NAME_PATTERN)
_SHARDS = [f"{number:02x}" for number in range(256)]


class PieceStore:
    """Its plain methods block, so call them in a thread."""

    def __init__(self, directory: Path, database: Database) -> None:
        self._directory = directory
        self._database = database
        self._incoming = directory / "incoming"
        self._pieces = directory / "pieces"
        self._shards = {shard: self._pieces / shard for shard in _SHARDS}
        self._making_shard = threading.Lock()
        shutil.rmtree(self._incoming, ignore_errors=True)

    def space(self) -> tuple[int, int]:
        """Return the bytes that are free for pieces, and the disk's size."""
        usage = shutil.disk_usage(self._directory)
        return max(0, usage.free - RESERVE_BYTES), usage.total

    def require_room(self, size: int) -> None:
        if self.space()[0] < size:
            raise NodeFullError("The disk is full.")

    @contextmanager
    def open(self, name: str) -> Iterator[PieceReader]:
        """Raises PieceMissingError, DamagedPieceError or NewerFormatError."""
        label = f"Piece {name}"
        with ExitStack() as stack:
            try:
                reader = stack.enter_context(PieceReader.of_file(self._path(name), label))
            except FileNotFoundError:
                reader = PieceReader.of_bytes(self._small(name), label)
            except OSError as error:
                if error.errno not in _UNREADABLE:
                    raise
                raise DamagedPieceError(f"{label} cannot be opened: {error.strerror}.") from error
            yield reader

    async def small(self, names: Sequence[str]) -> dict[str, bytes]:
        """Return those that the embedded store readily gives. `open` says why not the others."""
        marks = ",".join("?" * len(names))
        statement = f"SELECT name, CAST(stored AS BLOB) FROM pieces WHERE name IN ({marks})"
        with suppress(sqlite3.DatabaseError):
            return dict(await self._database.look_up(statement, *names))
        return {}

    async def put_small(self, pieces: Sequence[Put]) -> list[Exception | None]:
        """Store them with one sync, and return why each was not stored, if it was not."""
        free, rows = self.space()[0], []
        errors: list[Exception | None] = []
        for piece in pieces:
            try:
                stored = _stored_form(piece)
                if free < len(piece.stripes) + piece.reserve:
                    raise NodeFullError("The disk is full.")
            except (NodeFullError, DamagedPieceError, ValueError, struct.error) as error:
                errors.append(error)
            else:
                free -= len(stored)
                rows.append((piece.name, stored))
                errors.append(None)
        if rows:
            await self._database.write(lambda connection: connection.executemany(_INSERT, rows))
        return errors

    def verify(self, name: str, digest: bytes) -> None:
        """Read the whole piece from the disk. Raises as `open` does."""
        piece = PieceId.parse(name)
        self._uncache(name)
        with self.open(name) as reader:
            own = reader.descriptor
            if (own.extent, own.index, own.piece_digest) != (piece.extent, piece.index, digest):
                raise DamagedPieceError(f"Piece {name} holds the bytes of another piece.")
            reader.verify()
        self._uncache(name)

    def names(self, request: ListPieces) -> list[str]:
        after, until = request.after, request.until
        small = self._database.query(
            "SELECT name FROM pieces WHERE name > ? AND name <= ? ORDER BY name LIMIT ?",
            after,
            until,
            request.limit,
        )
        large: list[str] = []
        for shard in sorted(self._shards.keys() & _names_in(self._pieces)):
            if after[:2] <= shard <= until[:2] and len(large) < request.limit:
                large += (name for name in self._shard(shard) if after < name <= until)
        return sorted({*large, *(name for (name,) in small)})[: request.limit]

    async def delete(self, names: list[str]) -> None:
        """A deletion that a crash undoes leaves a stray piece, which the gateway finds."""
        if small := await in_thread(self._unlink, names):
            await self._database.write(
                lambda connection: connection.executemany(
                    "DELETE FROM pieces WHERE name = ?", [(name,) for name in small]
                )
            )

    @contextmanager
    def receiving(
        self, name: str, alpha: int, row_bytes: int, *, reserve: int = 0
    ) -> Iterator["IncomingPiece"]:
        """Yield a piece to write, which leaves nothing behind unless it is finished."""
        if alpha < 1 or not MIN_BLOCK_BYTES <= row_bytes <= MAX_CODED_STRIPE_BYTES // alpha:
            raise ValueError(f"no piece has {alpha} rows of {row_bytes} bytes in a stripe")
        spool = Spool(self._incoming / secrets.token_hex(8))
        piece = PieceId.parse(name)
        writer = PieceWriter(spool.write, piece.extent, piece.index, alpha, row_bytes)
        try:
            yield IncomingPiece(self, name, writer, spool, reserve)
        finally:
            writer.close()
            spool.discard()

    async def _keep(self, name: str, spool: Spool) -> None:
        if spool.is_file:
            await in_thread(self._keep_file, self._path(name), spool)
        else:
            row = (name, spool.memory)
            await self._database.write(lambda connection: connection.execute(_INSERT, row))

    def _keep_file(self, path: Path, spool: Spool) -> None:
        # Or a second piece could be acknowledged in a directory that the first has yet to sync.
        with self._making_shard:
            make_directory(path.parent)
        spool.move(path)

    def _path(self, name: str) -> Path:
        return self._shards[name[:2]] / name

    def _uncache(self, name: str) -> None:
        """A cached copy would hide a bad disk, and a scrub would push out what readers need."""
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError), self._path(name).open("rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _small(self, name: str) -> bytes:
        try:
            rows = self._database.query(
                "SELECT CAST(stored AS BLOB) FROM pieces WHERE name = ?", name
            )
        except sqlite3.DatabaseError as error:
            raise DamagedPieceError(f"Piece {name} cannot be read: {error}.") from error
        if not rows:
            raise PieceMissingError(f"Piece {name} is not here.")
        return bytes(rows[0][0] or b"")

    def _shard(self, shard: str) -> list[str]:
        return list(filter(_NAME.fullmatch, _names_in(self._shards[shard])))

    def _unlink(self, names: list[str]) -> list[str]:
        not_files = []
        for name in names:
            try:
                self._path(name).unlink()
            except FileNotFoundError:
                not_files.append(name)
        return not_files


class IncomingPiece:
    def __init__(
        self, store: PieceStore, name: str, writer: PieceWriter, spool: Spool, reserve: int
    ) -> None:
        self._store = store
        self._name = name
        self._writer = writer
        self._spool = spool
        self._reserve = reserve

    async def send(self, stripes: bytes | memoryview) -> None:
        if self._is_small(len(stripes)):
            self._write(stripes)
        else:
            await in_thread(self._write, stripes)

    async def finish(self, descriptor: Descriptor, *, keep: bool = True) -> None:
        """Return once the piece is synced. Raises DamagedPieceError if it is not as described."""
        if self._is_small(0):
            self._writer.finish(descriptor)
        else:
            await in_thread(self._writer.finish, descriptor)
        if keep:
            await self._store._keep(self._name, self._spool)

    def _write(self, stripes: bytes | memoryview) -> None:
        self._store.require_room(len(stripes) + self._reserve)
        self._writer.write(stripes)

    def _is_small(self, more: int) -> bool:
        """Whether a switch of threads would cost more than the work."""
        return self._writer.payload_bytes + more < SMALL_PIECE_BYTES // 2


def _stored_form(put: Put) -> bytearray:
    if len(put.stripes) > MAX_BATCHED_BYTES:
        raise ValueError("a batch has only small pieces")
    piece, shape, stored = PieceId.parse(put.name), put.descriptor.geometry, bytearray()
    writer = PieceWriter(stored.extend, piece.extent, piece.index, shape.alpha, shape.row_bytes)
    with closing(writer):
        writer.write(put.stripes)
        writer.finish(put.descriptor)
    return stored


def _names_in(folder: Path) -> list[str]:
    try:
        with os.scandir(folder) as entries:
            return [entry.name for entry in entries]
    except FileNotFoundError:
        return []
