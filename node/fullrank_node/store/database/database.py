"""The node's embedded store, in which small writes share a file and a sync.

It opens whatever state its file is in. A damaged file is salvaged into a fresh one. While the disk
takes no writes, the file is only read, and if it is damaged too, a temporary copy of its sound rows
is read in its place.
"""

import asyncio
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from msgspec import structs

from fullrank_node.protocol.errors import NodeError, NodeFullError
from fullrank_node.protocol.wire import Stamps
from fullrank_node.store import identity
from fullrank_node.store.database import salvage, schema, state
from fullrank_node.store.database.file import DatabaseFile
from fullrank_node.store.database.state import Loss, State
from fullrank_node.store.database.tally import Tally
from fullrank_node.store.disk_threads import DiskThreads
from fullrank_node.store.os_errors import (
    cause_of,
    is_damage,
    is_disk_full,
    is_locked,
    may_lack_room,
)
from fullrank_node.store.reserve import Reserve
from fullrank_runtime.batching import Batcher
from fullrank_runtime.threads import Threads

log = logging.getLogger("fullrank.node")

Write = Callable[[sqlite3.Connection], object]
Item = TypeVar("Item")
Result = TypeVar("Result")

FILE_NAME = "store.db"

_WRITES_PER_SYNC = 256
# The journal gets each page of a deleted row, and each that is moved into its place.
_ROOM_PER_DELETION = 256 << 10
_LEAST_DELETIONS = 2
# Checks read the whole file, and take this share of the time.
_CHECK_SHARE = 0.005
_CHECK_SECONDS = 30.0
# Attempts to open it for writing, or to salvage it, take this share while they fail.
_RETRY_SHARE = 0.05
# SQLite's message may quote bytes of a damaged schema, and Python then fails to decode it.
_FAILURES = (sqlite3.Error, OSError, UnicodeDecodeError)


class _Request(NamedTuple):
    write: Write
    room: int | None


class Database:
    """Call `open` first and `close` last. `cluster` is the id from the identity's copy, if any."""

    def __init__(self, directory: Path, cluster: str = "", *, shared: bool = False) -> None:
        self._directory = directory
        self._file = DatabaseFile(directory / FILE_NAME, shared=shared)
        self._reserve = Reserve(directory)
        self.state = State(cluster)
        # Those heard since the start. Each write adds them to the state.
        self.stamps = Stamps()
        # Why the last write failed, if the disk is to blame.
        self.failure: BaseException | None = None
        # What is wrong with the file, until it has been salvaged.
        self.damage = ""
        self.readers = DiskThreads()
        self.writer = DiskThreads(1)
        self._checker = Threads(1)
        self._reader = sqlite3.connect(":memory:", check_same_thread=False)
        self._reading = threading.Lock()
        # Held by a check, and while the file is closed and opened again.
        self._reopening = threading.Lock()
        # Whether the reader is a temporary copy of a damaged file.
        self._stands_in = False
        # Whether the file cannot even be read, for a reason such as its mode. It is not replaced.
        self.is_unopened = False
        # Whether an error has hinted at damage, which the next write or `probe` looks into.
        self.is_suspect = False
        self._retry_due = 0.0
        # What a journal may take, as of the last `look`.
        self._room = 0
        # Invariant: a write notes here each small piece and sound record that it adds or removes.
        self.piece_tally, self.record_tally = self._tallies = Tally(""), Tally(0)
        # As the node last saw them. Another program's commit changes the first.
        self._data_version: int | None = None
        self._last_change: int | None = None
        self._is_in_doubt = False
        self._checking: asyncio.Task[None] | None = None
        self._batcher: Batcher[_Request, None] = Batcher(
            lambda requests: self.writer.run(self._commit, requests),
            limit=_WRITES_PER_SYNC,
        )

    async def open(self) -> None:
        await self.writer.run(self._reopen)

    def query(self, statement: str, *parameters: object) -> list[Any]:
        """Return the rows. Blocks, so call it in a thread. Raises sqlite3.Error."""
        try:
            with self._reading:
                return self._reader.execute(statement, parameters).fetchall()
        except _FAILURES as error:
            self.is_suspect |= is_damage(error)
            raise sqlite3.DatabaseError(f"{FILE_NAME} cannot be read: {cause_of(error)}") from error

    async def read(self, work: Callable[[], Result]) -> Result:
        """Make queries in a thread. If they meet damage, make them again after the salvage."""
        with suppress(sqlite3.DatabaseError):
            return await self.readers.run(work)
        self.is_suspect = True
        await self.probe()
        return await self.readers.run(work)

    async def write(self, write: Write, *, room: int | None = None) -> None:
        """Return once the write is synced. It may be rolled back and run a second time.

        A write that makes the store grow names the `room` that it needs beyond the reserve, and
        raises NodeFullError without that. Any other may use the reserve up.
        """
        self.writer.require_moving()
        await self._batcher.submit(_Request(write, room))

    async def delete(
        self, delete: Callable[[list[Item], sqlite3.Connection], object], items: list[Item]
    ) -> None:
        """Like `write`, but in several transactions if one might not fit into the room left."""
        step = max(_LEAST_DELETIONS, self._room // _ROOM_PER_DELETION)
        for start in range(0, len(items) or 1, step):
            await self.write(partial(delete, items[start : start + step]))

    def doubt_tallies(self) -> None:
        """Have the next `verify_tallies` reset them."""
        self._is_in_doubt = True

    async def verify_tallies(self) -> None:
        """Reset them if the file may have changed behind the node's back."""

        def verify() -> None:
            is_in_doubt, self._is_in_doubt = self._is_in_doubt, False
            known, self._data_version = self._data_version, None
            try:
                self._notice_overwrite()
                if writer := self._file.writer:
                    ((self._data_version,),) = writer.execute("PRAGMA data_version").fetchall()
            except _FAILURES:
                is_in_doubt = True
            if is_in_doubt or known != self._data_version:
                self._reset_tallies()

        await self.writer.run(verify)

    @property
    def needs_probe(self) -> bool:
        return self.is_suspect or bool(self.failure or self.damage)

    async def probe(self) -> None:
        """Look into any sign of damage, and try whether the file takes writes."""
        with suppress(NodeError, *_FAILURES):
            await self.write(lambda connection: state.save_copy(connection, self.state))

    def look(self) -> None:
        """Notice if the file has been deleted, and how much room there is. Blocks."""
        self._room = self._reserve.usable_by_deletions()
        try:
            self._file.require_in_place()
        except _FAILURES as error:
            self.is_suspect |= is_damage(error)

    def check(self) -> asyncio.Task[None]:
        """Read the whole file from the disk, and salvage it if need be. Callers share the task."""

        async def check() -> None:
            cause = "" if self.damage else await self._checker.run(self._find_damage)
            if cause:
                self.is_suspect = True
                await self.probe()

        if self._checking is None or self._checking.done():
            self._checking = asyncio.create_task(check())
        return self._checking

    async def keep_checking(self) -> None:
        seconds = 0.0
        while True:
            await asyncio.sleep(max(_CHECK_SECONDS, seconds / _CHECK_SHARE))
            began = time.monotonic()
            await asyncio.wait([self.check()])
            seconds = time.monotonic() - began

    async def close(self) -> None:
        if self._checking:
            self._checking.cancel()
            self._file.interrupt_check()
            await asyncio.wait([self._checking])
        await self._batcher.drain()
        await self.writer.run(self._close)
        for threads in (self.readers, self.writer, self._checker):
            threads.close()

    def _commit(self, requests: list[_Request]) -> list[Exception | None]:
        try:
            self._commit_together(requests)
        except Exception as error:
            if len(requests) > 1:
                # A piece that does not fit must not fail the deletion that shared its sync.
                return [self._commit([request])[0] for request in requests]
            if isinstance(error, sqlite3.OperationalError | OSError):
                self.failure = error
            return [error]
        self.failure = None
        return [None] * len(requests)

    def _commit_together(self, requests: list[_Request]) -> None:
        try:
            self._attempt(requests)
        except _FAILURES as error:
            if not is_damage(error):
                raise
            self.is_suspect = True
            self._attempt(requests)

    def _attempt(self, requests: list[_Request]) -> None:
        if self.is_suspect or not self._file.writer:
            self._recover()
        transact = partial(self._transact, [request.write for request in requests])
        needs = [request.room for request in requests if request.room is not None]
        if not needs:
            self._with_reserve(transact)
        elif self._reserve.space()[0] >= max(needs):
            transact()
        else:
            raise NodeFullError("The disk is full.")

    def _transact(self, writes: list[Write]) -> None:
        if not (writer := self._file.writer):
            if is_disk_full(self.failure):
                raise NodeFullError("The disk is full.")
            raise NodeError(f"{FILE_NAME} cannot be written: {cause_of(self.failure)}.")
        self._notice_overwrite()
        for tally in self._tallies:
            tally.begin()
        with writer:
            writer.execute("BEGIN IMMEDIATE")
            state.require_unchanged(writer, self.state)
            for write in writes:
                write(writer)
            after = state.update_copy(writer, self.state, self.stamps)
        self.state = after
        for tally in self._tallies:
            tally.commit()
        self._last_change = self._file.last_change()
        # Invariant: acknowledged means durable, which a write to a deleted file is not.
        identity.require_present(self._directory)
        self._file.require_in_place()

    def _notice_overwrite(self) -> None:
        """For a program that writes to the file without SQLite, and so takes no lock."""
        if (changed := self._file.last_change()) != self._last_change:
            self._last_change = changed
            self._reset_tallies()

    def _reset_tallies(self) -> None:
        for tally in self._tallies:
            tally.reset()

    def _with_reserve(self, work: Callable[[], Result]) -> Result:
        steps = self._ways_to_make_room()
        while True:
            try:
                return work()
            except _FAILURES as error:
                if not (may_lack_room(error) and next(steps, False)):
                    raise

    def _ways_to_make_room(self) -> Iterator[bool]:
        for times in count():
            # After a checkpoint, SQLite writes its journal from the start, in room that it has.
            with suppress(sqlite3.Error):
                if self._file.writer:
                    self._file.writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            yield True
            if not self._reserve.release(times):
                return

    def _find_damage(self) -> str:
        try:
            with self._reopening:
                self._file.check()
        except _FAILURES as error:
            return cause_of(error) if is_damage(error) else ""
        return ""

    def _recover(self) -> None:
        identity.require_present(self._directory)
        was_suspect, self.is_suspect = self.is_suspect, False
        if was_suspect and not self.damage and (cause := self._find_damage()):
            self._note_damage(cause)
            self._retry_due = 0.0
        if time.monotonic() >= self._retry_due:
            self._reopen()

    def _reopen(self) -> None:
        """Leave the file open for writing if it can be, and something to read in any case."""
        began = time.monotonic()
        with self._reopening, ExitStack() as afterwards:
            afterwards.callback(self._reset_tallies)
            if not self.damage or self.is_unopened:
                self._open()
            if self.damage:
                self._salvage()
        if not self._file.writer:
            self._retry_due = began + (time.monotonic() - began) / _RETRY_SHARE

    def _open(self) -> None:
        """Leave `damage` set if that is what stops it."""
        with self._reading:
            if not self._stands_in:
                self._reader.close()
                self._reader = salvage.empty_stand_in(self.state)
            self._file.close()
            try:
                reader, self.state = self._connect()
            except _FAILURES as error:
                self._file.stop_writing()
                self.is_unopened = not is_damage(error)
                self.failure = error if self.is_unopened else None
                self._note_damage(cause_of(error))
            else:
                self._reader.close()
                self._reader, self.damage = reader, ""
                self._stands_in = self.is_unopened = False

    def _connect(self) -> tuple[sqlite3.Connection, State]:
        file, is_expected = self._file, bool(self.state.cluster)
        try:
            salvage.finish(file.path)
            file.hold(is_expected=is_expected)
            salvage.require_not_moving(file.path)
            self._with_reserve(partial(file.open_for_writing, is_expected=is_expected))
            self.failure = None
        except _FAILURES as error:
            if is_damage(error) or is_locked(error) or file.is_unreadable:
                raise
            self.failure = error
        with ExitStack() as stack:
            reader = stack.enter_context(closing(file.connect_for_reading()))
            schema.require_columns(reader)
            schema.require_sound_rows(reader, "standing")
            found = state.load(reader)
            stack.pop_all()
        return reader, found

    def _note_damage(self, cause: str) -> None:
        if not self.damage:
            log.error("%s is damaged: %s.", self._file.path, cause)
        self.damage = cause

    def _salvage(self) -> None:
        file = self._file
        loss = self.state.loss if self._stands_in else Loss.new(self.damage)
        known = structs.replace(self.state, loss=loss)
        try:
            if not self.is_unopened:
                write_fresh = salvage.copy
                if not salvage.has_room_for_copy(file.path, file.pages()):
                    self._stand_in(known)
                    write_fresh = salvage.move
                self._with_reserve(partial(write_fresh, file.path, file.pages(), known))
                self._open()
        except _FAILURES as error:
            self.failure = error
        if not self.damage:
            log.warning("The sound rows of %s are in a fresh file.", file.path)
        else:
            self._stand_in(known)

    def _stand_in(self, known: State) -> None:
        if not self._stands_in:
            stand_in = salvage.stand_in(self._file.path, self._file.pages(), known)
            with self._reading:
                self._reader.close()
                self._reader, self._stands_in, self.state = stand_in, True, state.load(stand_in)
                self._file.stop_writing()

    def _close(self) -> None:
        with self._reading:
            self._reader.close()
        self._file.close()
