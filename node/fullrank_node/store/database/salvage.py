"""Putting a fresh database, with every row that is still sound, in a damaged one's place."""

import mmap
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain
from pathlib import Path

from fullrank.disk import sync_directory
from fullrank.errors import DamagedPieceError, NewerFormatError
from fullrank.pieces import PieceReader
from fullrank_node.protocol.wire import NAME_PATTERN, PieceId
from fullrank_node.store.database import schema, state
from fullrank_node.store.database.pages import PAGE_BYTES, Pages, Value
from fullrank_node.store.database.state import State
from fullrank_runtime.disk_room import has_room

_NAME = re.compile(NAME_PATTERN)
_KEEP_NEWER_RECORD = """
INSERT INTO records VALUES (?, ?, ?, ?) ON CONFLICT (subject) DO UPDATE
SET number = excluded.number, checksum = excluded.checksum, body = excluded.body
WHERE excluded.number > number
"""
# One commit of a `move` takes about this many pages or rows, so the reserve has room for it.
MOVED_AT_ONCE = 128
# The unit of `st_blocks`.
_BLOCK_BYTES = 512


class SpentPages:
    """Gives the file system back those pages of a damaged database that are no longer needed.

    It frees nothing where the file system cannot punch holes. Its methods block.
    """

    def __init__(self, path: Path, pages: Pages) -> None:
        self._stack = ExitStack()
        self._added: list[int] = []
        self._without_rows = pages.without_rows()
        self._mapped: mmap.mmap | None = None
        with suppress(OSError, ValueError):
            self._descriptor = self._stack.enter_context(path.open("r+b")).fileno()
            # Under another name, the file may be somebody's backup.
            is_own = pages.are_in(self._descriptor) and os.fstat(self._descriptor).st_nlink == 1
            if is_own and mmap.PAGESIZE == PAGE_BYTES:
                self._mapped = self._stack.enter_context(mmap.mmap(self._descriptor, 0))

    def add(self, numbers: Iterable[int]) -> None:
        self._added += numbers

    def free(self, size: int) -> None:
        """Free that many bytes, or as many as are spent."""
        if self._mapped is None:
            return
        goal = self._held_bytes() - size
        while self._held_bytes() > goal:
            if not (number := self._added.pop() if self._added else next(self._without_rows, 0)):
                return
            # The standard library has no other way to punch a hole. Some pages are in the journal.
            with suppress(OSError, ValueError):
                self._mapped.madvise(mmap.MADV_REMOVE, (number - 1) * PAGE_BYTES, PAGE_BYTES)

    def close(self) -> None:
        self._stack.close()

    def _held_bytes(self) -> int:
        return os.fstat(self._descriptor).st_blocks * _BLOCK_BYTES


def has_room_for_copy(path: Path, pages: Pages) -> bool:
    return has_room(path.parent, pages.size + MOVED_AT_ONCE * PAGE_BYTES)


def copy(path: Path, pages: Pages, known: State) -> None:
    """Write the fresh database beside `path`, and leave the damaged one as it is.

    `known` is the state as far as it is known without the database, with the new loss.
    """
    partial = _beside(path, ".part")
    partial.unlink(missing_ok=True)
    try:
        with closing(_connect(partial, journal="OFF")) as fresh:
            fresh.execute("BEGIN")
            _copy_rows(fresh, chain(_moved_rows(path), pages.rows()), known)
            fresh.execute("COMMIT")
        _mark_whole(path, partial, pages, known)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def move(path: Path, pages: Pages, known: State) -> None:
    """Like `copy`, for a full disk. No connection may be open.

    A page of the damaged file goes back to the file system once its rows are synced in the fresh
    one. So each row is in one file or the other, and a move that was cut off goes on from there.
    """
    partial = _beside(path, ".moving")
    _beside(path, ".part").unlink(missing_ok=True)
    partial.touch()
    # From here on, `require_not_moving` keeps the damaged file from passing for a whole one.
    sync_directory(path.parent)
    with ExitStack() as stack:
        spent = stack.enter_context(closing(SpentPages(path, pages)))
        fresh = stack.enter_context(closing(_connect(partial, journal="PERSIST")))
        rows, moved = 0, list[int]()

        def commit() -> None:
            state.save(fresh, known)
            # No sooner and no more, since a program that is still writing takes whatever is free.
            ((count,),) = fresh.execute("PRAGMA page_count")
            spent.free(count * PAGE_BYTES - partial.stat().st_size)
            fresh.execute("COMMIT")
            spent.add(moved)

        fresh.execute("BEGIN")
        schema.create(fresh)
        known = _later(known, state.load(fresh))
        for leaf, found in pages.leaves():
            for row in found:
                rows, known = rows + 1, _with_state_in(row.values, known)
                # The chain of an unsound row may run into the pages of another.
                if _copy_row(fresh, row.values):
                    moved += row.overflow
            # What the disk would not give may still be there another time.
            if not pages.met_errors:
                moved.append(leaf)
            if max(rows, len(moved)) >= MOVED_AT_ONCE:
                commit()
                rows, moved = 0, []
                fresh.execute("BEGIN")
        commit()
    _mark_whole(path, partial, pages, known)


def finish(path: Path) -> None:
    """Put a whole fresh database in its place, if there is one. No connection may be open."""
    if (salvaged := _beside(path, ".salvaged")).exists():
        # First, or SQLite would apply the old journal to the new database.
        for suffix in ("-wal", "-shm", ".moving", ".moving-journal"):
            _beside(path, suffix).unlink(missing_ok=True)
        sync_directory(path.parent)
        salvaged.replace(path)
        sync_directory(path.parent)


def require_not_moving(path: Path) -> None:
    if _beside(path, ".moving").exists():
        raise sqlite3.DatabaseError("its salvage was cut off")


def stand_in(path: Path, pages: Pages, known: State) -> sqlite3.Connection:
    """Return a temporary database with the sound rows, or with none if there is no room for it."""
    with suppress(sqlite3.Error, OSError), ExitStack() as stack:
        temporary = stack.enter_context(closing(sqlite3.connect("", check_same_thread=False)))
        with temporary:
            _copy_rows(temporary, chain(_moved_rows(path), pages.rows()), known)
        stack.pop_all()
        return temporary
    return empty_stand_in(known)


def empty_stand_in(known: State) -> sqlite3.Connection:
    with sqlite3.connect(":memory:", check_same_thread=False) as empty:
        _copy_rows(empty, (), known)
    return empty


def _connect(path: Path, *, journal: str) -> sqlite3.Connection:
    with ExitStack() as stack:
        fresh = stack.enter_context(closing(sqlite3.connect(path, isolation_level=None)))
        fresh.execute(f"PRAGMA page_size = {PAGE_BYTES}")
        fresh.execute("PRAGMA auto_vacuum = FULL")
        fresh.execute(f"PRAGMA journal_mode = {journal}")
        fresh.execute("PRAGMA synchronous = FULL")
        stack.pop_all()
    return fresh


def _mark_whole(path: Path, partial: Path, pages: Pages, known: State) -> None:
    if pages.met_errors:
        # The cause may be a loose cable, and what could not be read may be a last copy.
        for suffix in ("", "-wal"):
            with suppress(FileNotFoundError, FileExistsError):
                kept = _beside(path, f".unreadable-{known.loss.token}{suffix}")
                os.link(_beside(path, suffix), kept)
    partial.replace(_beside(path, ".salvaged"))
    sync_directory(path.parent)


def _moved_rows(path: Path) -> Iterator[list[Value]]:
    if not (partial := _beside(path, ".moving")).exists():
        return
    # SQLite takes back a commit that a crash has torn, if it can write.
    with suppress(sqlite3.Error), closing(sqlite3.connect(partial)) as connection:
        schema.tables_in(connection)
    with partial.open("rb") as file:
        yield from Pages(file.fileno(), None).rows()


def _copy_rows(fresh: sqlite3.Connection, rows: Iterable[list[Value]], known: State) -> None:
    """Fill an empty database."""
    schema.create(fresh)
    for row in rows:
        known = _with_state_in(row, known)
        _copy_row(fresh, row)
    state.save(fresh, known)


def _copy_row(fresh: sqlite3.Connection, row: list[Value]) -> bool:
    """Return whether it is sound. Its shape tells its table, and its checksum that it is."""
    match row:
        case [str(name), bytes(stored)] if _is_sound_piece(name, stored):
            fresh.execute("INSERT OR IGNORE INTO pieces VALUES (?, ?)", row)
        case [_, _, _, _] if schema.is_sound_record(*row):
            fresh.execute(_KEEP_NEWER_RECORD, row)
        case [checksum, body] if schema.is_sound_standing(checksum, body):
            fresh.execute("REPLACE INTO standing (rowid, checksum, body) VALUES (1, ?, ?)", row)
        case _:
            return False
    return True


def _with_state_in(row: list[Value], known: State) -> State:
    found = state.decode(*row) if len(row) == 2 else None
    return _later(known, found) if found else known


def _later(known: State, found: State) -> State:
    later = max(known, found, key=lambda each: (each.cluster != "", each.number))
    return State(later.cluster, later.number, later.run, known.loss, known.stamps | found.stamps)


def _is_sound_piece(name: str, stored: bytes) -> bool:
    if not _NAME.fullmatch(name):
        return False
    try:
        reader = PieceReader.of_bytes(stored, name)
        reader.verify()
    except NewerFormatError:
        return True
    except DamagedPieceError:
        return False
    piece, own = PieceId.parse(name), reader.descriptor
    return (piece.extent, piece.index) == (own.extent, own.index)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)
