"""Pieces on disk: a large one is a file, and small ones share the embedded store."""

import os
import re
import secrets
import shutil
import sqlite3
import struct
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from fullrank.errors import DamagedPieceError
from fullrank.pieces import Descriptor, PieceReader, PieceWriter
from fullrank.pieces.geometry import MAX_CODED_STRIPE_BYTES, MIN_BLOCK_BYTES
from fullrank_node.protocol.errors import NodeFullError, PieceMissingError
from fullrank_node.protocol.ranges import piece_range, piece_term
from fullrank_node.protocol.wire import MAX_BATCHED_BYTES, NAME_PATTERN, ListPieces, PieceId, Put
from fullrank_node.store import identity
from fullrank_node.store.database.database import Database
from fullrank_node.store.database.tally import Page
from fullrank_node.store.disk_threads import DiskThreads
from fullrank_node.store.os_errors import cause_of, concerns_process
from fullrank_node.store.piece_files import PieceFiles
from fullrank_node.store.reserve import Reserve
from fullrank_node.store.spool import SMALL_PIECE_BYTES, Spool
from fullrank_runtime.buffers import Buffer

_COUNTED_AT_ONCE = 2_000
_ABOVE_ALL_NAMES = "g"
_NAME = re.compile(NAME_PATTERN)


class PieceStore:
    """Its plain methods block, so call them in one of the `readers`.

    A frozen disk holds up writes alone, so those have threads of their own.
    """

    def __init__(self, directory: Path, database: Database) -> None:
        self._directory = directory
        self._database = database
        self.files = PieceFiles(directory)
        self._reserve = Reserve(directory)
        self.bad_folders = self.files.bad_folders
        self.readers = database.readers
        self.writers = DiskThreads()
        self.incoming = directory / "incoming"
        shutil.rmtree(self.incoming, ignore_errors=True)
        with suppress(OSError):
            self.incoming.unlink()

    async def require_room(self, size: int) -> None:
        await self.writers.run(self._require_room, size)

    @contextmanager
    def open(self, name: str) -> Iterator[PieceReader]:
        """Raises PieceMissingError, DamagedPieceError or NewerFormatError."""
        try:
            with ExitStack() as stack:
                yield self._open(name, stack)
        except DamagedPieceError as error:
            if error.__cause__ and concerns_process(error.__cause__):
                raise error.__cause__ from None
            raise

    def small(self, names: Sequence[str]) -> dict[str, bytes]:
        """Return the small pieces that the database gives. For any other, `open` says why not."""
        marks = ",".join("?" * len(names))
        statement = f"SELECT name, CAST(stored AS BLOB) FROM pieces WHERE name IN ({marks})"
        with suppress(sqlite3.DatabaseError):
            return dict(self._database.query(statement, *names))
        return {}

    async def put_small(self, pieces: Sequence[Put]) -> list[Exception | None]:
        """Store them with one sync, and return why each was not stored, if it was not."""
        errors: list[Exception | None] = []
        rows: dict[int, tuple[str, bytearray]] = {}
        for number, piece in enumerate(pieces):
            try:
                rows[number] = piece.name, _stored_form(piece)
                errors.append(None)
            except (DamagedPieceError, ValueError, struct.error) as error:
                errors.append(error)

        async def insert(numbers: list[int]) -> None:
            chosen = [rows[number] for number in numbers]
            room = sum(len(stored) for _, stored in chosen)
            room += max(pieces[number].reserve for number in numbers)
            try:
                await self._database.write(partial(self._insert, chosen), room=room)
            except NodeFullError as error:
                if len(numbers) == 1:
                    errors[numbers[0]] = error
                else:
                    for number in numbers:
                        await insert([number])

        if rows:
            await insert(list(rows))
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

    async def names(self, request: ListPieces) -> list[str]:
        after, until, limit = request.after, request.until, request.limit

        def names() -> list[str]:
            small = self._small_names(after, until, limit)
            end = small[-1] if len(small) == limit else until
            return sorted({*self.files.names(after, end, limit), *small})[:limit]

        return await self._database.read(names)

    def terms_after(self, name: str) -> Page[str]:
        """Return the next page for a count of the small pieces."""
        names = self._small_names(name, _ABOVE_ALL_NAMES, _COUNTED_AT_ONCE)
        terms = [(piece_range(each), piece_term(each)) for each in names]
        return Page(terms, names[-1] if len(names) == _COUNTED_AT_ONCE else None)

    async def delete(self, names: list[str]) -> None:
        """A deletion that a crash undoes leaves a stray piece, which the gateway finds."""

        def delete_files() -> list[str]:
            return [name for name in names if not self.files.delete(name)]

        if small := await self.writers.run(delete_files):
            await self._database.delete(self._remove, small)

    @asynccontextmanager
    async def receiving(
        self, name: str, alpha: int, row_bytes: int, *, reserve: int = 0
    ) -> AsyncIterator["IncomingPiece"]:
        """Yield a piece to write, which leaves nothing behind unless it is finished."""
        if alpha < 1 or not MIN_BLOCK_BYTES <= row_bytes <= MAX_CODED_STRIPE_BYTES // alpha:
            raise ValueError(f"no piece has {alpha} rows of {row_bytes} bytes in a stripe")
        spool = Spool(self.incoming / secrets.token_hex(8))
        piece = PieceId.parse(name)
        writer = PieceWriter(spool.write, piece.extent, piece.index, alpha, row_bytes)

        def clean_up() -> None:
            writer.close()
            spool.discard()

        try:
            yield IncomingPiece(self, name, writer, spool, reserve)
        finally:
            if spool.is_file:
                await self.writers.clean_up(clean_up)

    async def _keep(self, name: str, spool: Spool, reserve: int) -> None:
        if spool.is_file:
            await self.writers.run(self._keep_file, name, spool)
        else:
            row, room = (name, spool.memory), len(spool.memory) + reserve
            await self._database.write(partial(self._insert, [row]), room=room)

    def _insert(self, rows: list[tuple[str, bytearray]], connection: sqlite3.Connection) -> None:
        for row in rows:
            if connection.execute("INSERT OR IGNORE INTO pieces VALUES (?, ?)", row).rowcount:
                self._tally(row[0], 1)
            else:
                connection.execute("REPLACE INTO pieces VALUES (?, ?)", row)

    def _remove(self, names: list[str], connection: sqlite3.Connection) -> None:
        for name in names:
            if connection.execute("DELETE FROM pieces WHERE name = ?", (name,)).rowcount:
                self._tally(name, -1)

    def _tally(self, name: str, sign: int) -> None:
        self._database.piece_tally.note(name, piece_range(name), piece_term(name), sign)

    def _small_names(self, after: str, until: str, limit: int) -> list[str]:
        statement = "SELECT name FROM pieces WHERE name > ? AND name <= ? ORDER BY name LIMIT ?"
        names = [name for (name,) in self._database.query(statement, after, until, limit)]
        if not all(isinstance(x, str) and _NAME.fullmatch(x) and after < x for x in names):
            raise sqlite3.DatabaseError("The index of small pieces is damaged.")
        return names

    def _keep_file(self, name: str, spool: Spool) -> None:
        identity.require_present(self._directory)
        self.files.keep(name, spool)
        spool.discard()

    def _require_room(self, size: int) -> None:
        if self._reserve.space()[0] < size:
            raise NodeFullError("The disk is full.")

    def _open(self, name: str, stack: ExitStack) -> PieceReader:
        label, failure = f"Piece {name}", None
        for path in self.files.paths(name):
            try:
                return stack.enter_context(PieceReader.of_file(path, label))
            except FileNotFoundError:
                pass
            except OSError as error:
                if concerns_process(error):
                    raise
                failure = error
        try:
            statement = "SELECT CAST(stored AS BLOB) FROM pieces WHERE name = ?"
            rows = self._database.query(statement, name)
        except sqlite3.DatabaseError as error:
            raise DamagedPieceError(f"{label} cannot be read: {error}.") from error
        if rows:
            return PieceReader.of_bytes(bytes(rows[0][0] or b""), label)
        if failure:
            raise DamagedPieceError(f"{label} cannot be opened: {cause_of(failure)}.")
        raise PieceMissingError(f"{label} is not here.")

    def _uncache(self, name: str) -> None:
        """Drop the piece from the page cache, where it would hide a bad disk and take up room."""
        for path in self.files.paths(name) if hasattr(os, "posix_fadvise") else ():
            with suppress(OSError), path.open("rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class IncomingPiece:
    def __init__(
        self, store: PieceStore, name: str, writer: PieceWriter, spool: Spool, reserve: int
    ) -> None:
        self._store = store
        self._name = name
        self._writer = writer
        self._spool = spool
        self._reserve = reserve

    async def send(self, stripes: Buffer, checksums: Buffer | None = None) -> None:
        if self._is_small(len(stripes)):
            self._writer.write(stripes, checksums)
        else:
            await self._store.writers.run(self._write, stripes, checksums)

    async def finish(self, descriptor: Descriptor, *, keep: bool = True) -> None:
        """Return once the piece is synced. Raises DamagedPieceError if it is not as described."""
        if self._is_small(0):
            self._writer.finish(descriptor)
        else:
            await self._store.writers.run(self._writer.finish, descriptor)
        if keep:
            await self._store._keep(self._name, self._spool, self._reserve)

    def _write(self, stripes: Buffer, checksums: Buffer | None) -> None:
        self._store._require_room(len(stripes) + self._reserve)
        self._writer.write(stripes, checksums)

    def _is_small(self, more: int) -> bool:
        """Whether it stays in memory, so that a switch of threads would cost more than the work."""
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
