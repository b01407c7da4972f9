"""The file store.db, and a node's connections to it."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from fullrank.disk import sync_directory
from fullrank_node.store.database import schema, state
from fullrank_node.store.database.pages import PAGE_BYTES, Pages
from fullrank_node.store.os_errors import cause_of, concerns_process

# SQLite would take a file with a higher version here for one that it may not write.
_VERSION_BYTES = slice(18, 20)
_NEWEST_VERSION = 2


class DatabaseFile:
    """Its methods block, and raise sqlite3.Error or OSError.

    Unless it is `shared`, no other process can open the file. SQLite then keeps its journal's index
    in memory. Otherwise that is a mapped file, through which a frozen disk stops reads too, and a
    disk that turns read-only kills the process with SIGBUS.
    """

    def __init__(self, path: Path, *, shared: bool) -> None:
        self.path = path
        self._wal = path.with_name(f"{path.name}-wal")
        self._options = "vfs=unix" if shared else "vfs=unix-excl"
        self.writer: sqlite3.Connection | None = None
        # Held for as long as the connections, as closing one would drop their locks. They also
        # keep a file within reach that is deleted meanwhile.
        self._descriptors: dict[Path, int] = {}
        self._identities: dict[Path, os.stat_result] = {}
        # Why either could not be opened.
        self._failures: list[OSError] = []
        self._checking: sqlite3.Connection | None = None

    @property
    def is_unreadable(self) -> bool:
        return bool(self._failures)

    def hold(self, *, is_expected: bool) -> None:
        """Open the files, and look for the damage that SQLite would pass over."""
        self._failures = [error for path in (self.path, self._wal) if (error := self._hold(path))]
        for error in self._failures:
            # A wrong owner or mode is the operator's to correct, and no reason to replace the file.
            if isinstance(error, PermissionError):
                raise error
            raise sqlite3.DatabaseError(f"it cannot be opened: {cause_of(error)}")
        if is_expected and not self.pages().header():
            raise sqlite3.DatabaseError("it has gone, or is empty")
        self._require_sound_header()
        if self.pages().has_damaged_wal():
            raise sqlite3.DatabaseError("its journal does not match its checksums")

    def open_for_writing(self, *, is_expected: bool) -> None:
        writer = self._connect(self._options)
        try:
            if is_expected and "state" not in schema.tables_in(writer):
                raise sqlite3.DatabaseError("its tables have gone")
            writer.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            # Without it the file would never give back the room of deleted pieces.
            writer.execute("PRAGMA auto_vacuum = FULL")
            writer.execute("PRAGMA journal_mode = WAL")
            writer.execute("PRAGMA journal_size_limit = 8388608")
            writer.execute("PRAGMA synchronous = FULL")
            with writer:
                writer.execute("BEGIN IMMEDIATE")
                schema.create(writer)
                schema.require_columns(writer)
                state.save_copy(writer, state.load(writer))
            sync_directory(self.path.parent)
            self._let_go(self._wal)
            for path in (self.path, self._wal):
                if failure := self._hold(path):
                    raise failure
        except BaseException:
            writer.close()
            raise
        self.writer = writer

    def connect_for_reading(self) -> sqlite3.Connection:
        if self.writer:
            return self._connect(f"{self._options}&mode=rw")
        # In these modes SQLite creates no file, and the node's own lock keeps writers out.
        has_wal = self._wal.exists() and self._wal.stat().st_size
        reader = self._connect("mode=ro&vfs=unix-none" if has_wal else "mode=ro&immutable=1")
        try:
            reader.execute("PRAGMA locking_mode = EXCLUSIVE")
            schema.stand_in_for_missing(reader)
        except BaseException:
            reader.close()
            raise
        return reader

    def require_in_place(self) -> None:
        """Raise if a file was deleted or replaced, since SQLite would go on writing to it."""
        for path, known in self._identities.copy().items() if self.writer else ():
            with suppress(FileNotFoundError):
                if os.path.samestat(path.stat(), known):
                    continue
            raise sqlite3.DatabaseError(f"{path.name} has gone")

    def last_change(self) -> int | None:
        """Return the time of the last write to the file itself, as opposed to its journal."""
        descriptor = self._descriptors.get(self.path)
        return None if descriptor is None else os.fstat(descriptor).st_mtime_ns

    def check(self) -> None:
        """Read the whole database from the disk, past every cache, and raise if it is damaged."""
        self.require_in_place()
        if hasattr(os, "posix_fadvise"):
            for descriptor in self._descriptors.values():
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        self._require_sound_header()
        with closing(self.connect_for_reading()) as connection:
            self._checking = connection
            connection.execute("BEGIN")
            schema.require_columns(connection)
            state.load(connection)
            if connection.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")
            schema.require_sound_rows(connection, "standing")
            schema.require_sound_rows(connection, "records")

    def interrupt_check(self) -> None:
        """End a `check` from another thread. Unlike the other methods, this does not block."""
        with suppress(sqlite3.ProgrammingError):
            if self._checking:
                self._checking.interrupt()

    def pages(self) -> Pages:
        pages = Pages(self._descriptors.get(self.path), self._descriptors.get(self._wal))
        pages.met_errors |= self.is_unreadable
        return pages

    def stop_writing(self) -> None:
        if self.writer:
            self.writer.close()
            self.writer = None

    def close(self) -> None:
        """Close the connections for reading first."""
        self.stop_writing()
        for path in list(self._descriptors):
            self._let_go(path)

    def _require_sound_header(self) -> None:
        if max(self.pages().header()[_VERSION_BYTES], default=0) > _NEWEST_VERSION:
            raise sqlite3.DatabaseError("its header is wrong")

    def _hold(self, path: Path) -> OSError | None:
        try:
            if path not in self._descriptors:
                self._descriptors[path] = os.open(path, os.O_RDONLY)
                self._identities[path] = os.fstat(self._descriptors[path])
        except FileNotFoundError:
            pass
        except OSError as error:
            if concerns_process(error):
                raise
            return error
        return None

    def _let_go(self, path: Path) -> None:
        self._identities.pop(path, None)
        with suppress(KeyError, OSError):
            os.close(self._descriptors.pop(path))

    def _connect(self, options: str) -> sqlite3.Connection:
        address = f"{self.path.absolute().as_uri()}?{options}"
        connection = sqlite3.connect(
            address, uri=True, isolation_level=None, check_same_thread=False
        )
        # So that a damaged page is an error when it is read, and is not written to.
        connection.execute("PRAGMA cell_size_check = ON")
        return connection
