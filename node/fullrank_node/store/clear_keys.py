"""Erasing the access keys' secrets that release 0.1.0 stored in the clear.

The gateway replaces those records with sealed ones. That alone leaves the old bytes in the journal
and in the unused parts of pages, where the records of revoked keys also linger. So once such a
record has gone, the node writes its table of records afresh and zeroes the old one.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from functools import partial

from fullrank.errors import FullrankError
from fullrank_node.protocol.wire import Record
from fullrank_node.store.database.database import Database
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.node")

# Version 1, then a MessagePack map of seven fields whose `type` is `key`.
_PREFIX = b"\x01\x87\xa4type\xa3key"
_IS_CLEAR = f"substr(body, 1, {len(_PREFIX)}) = x'{_PREFIX.hex()}'"
_ROWS_PER_QUERY = 1_000
# The new table and the zeroed old one both pass through the journal.
_ROOM_FACTOR = 3
_LOOK_SECONDS = 0.25
_RETRY_SECONDS = 60


def mark_erased(connection: sqlite3.Connection, is_erased: bool = True) -> None:
    """The mark is in a field of the file's header, which 0.1.0 leaves at zero and ignores."""
    connection.execute(f"PRAGMA user_version = {int(is_erased)}")


class ClearKeys:
    def __init__(self, database: Database, *, is_new: bool) -> None:
        self._database = database
        # Whether the records that are stored have been looked through. A new node has none.
        self._is_searched = is_new
        self._subjects: set[bytes] = set()
        # The tables that are yet to be written afresh, each with its bulky column.
        self._unwritten: list[tuple[str, str]] = []
        self._arrival = asyncio.Event()

    def note(self, stored: Iterable[Record]) -> None:
        """Nodes are upgraded first, so a gateway of 0.1.0 may still send such records."""
        if subjects := {record.subject for record in stored if record.body.startswith(_PREFIX)}:
            self._subjects |= subjects
            self._arrival.set()

    async def keep_erased(self) -> None:
        """Runs until it is cancelled."""
        if self._is_searched:
            await self._arrival.wait()
        while True:
            self._arrival.clear()
            try:
                await self._erase_what_has_gone()
            except (sqlite3.Error, OSError, FullrankError) as error:
                log.warning("Old copies of access keys' secrets cannot be erased yet: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                await (asyncio.sleep(_LOOK_SECONDS) if self._subjects else self._arrival.wait())

    async def _erase_what_has_gone(self) -> None:
        database = self._database
        if not self._is_searched:
            self._subjects |= await self._search()
            self._is_searched = True
        ((is_erased,),) = await in_thread(database.query, "PRAGMA user_version")
        if is_erased:
            if not self._subjects:
                return
            await database.write(lambda connection: mark_erased(connection, False))
        gone = await in_thread(self._gone, list(self._subjects))
        self._subjects -= gone
        if gone or not (self._subjects or self._unwritten):
            self._unwritten = _tables_with_remains()
        # While records are still going, one rewrite at the end does for them all.
        if self._unwritten and not (gone and self._subjects):
            await self._rewrite()
            if not self._subjects:
                await database.write(mark_erased)

    async def _rewrite(self) -> None:
        """The journal is emptied after each table, since there may be no room for the next."""
        database = self._database
        while self._unwritten:
            table, column = self._unwritten[0]
            query = f"SELECT total(length({column})) FROM {table}"
            ((size,),) = await in_thread(database.query, query)
            rewrite = partial(_rewrite_table, database, table)
            await database.write(rewrite, room=int(size * _ROOM_FACTOR))
            ((is_busy, *_),) = await in_thread(database.query, "PRAGMA wal_checkpoint(TRUNCATE)")
            if is_busy:
                raise sqlite3.OperationalError("the journal is in use")
            del self._unwritten[0]

    async def _search(self) -> set[bytes]:
        query = f"SELECT rowid, subject, {_IS_CLEAR} FROM records WHERE rowid > ? ORDER BY rowid"
        found: set[bytes] = set()
        after = 0
        while rows := await in_thread(
            self._database.query, f"{query} LIMIT {_ROWS_PER_QUERY}", after
        ):
            found.update(subject for _, subject, is_clear in rows if is_clear)
            after = rows[-1][0]
        return found

    def _gone(self, subjects: list[bytes]) -> set[bytes]:
        query = f"SELECT 1 FROM records WHERE subject = ? AND {_IS_CLEAR}"
        return {subject for subject in subjects if not self._database.query(query, subject)}


def _tables_with_remains() -> list[tuple[str, str]]:
    if _zeroes_freed_pages():
        return [("records", "body")]
    # A page of records that was freed as it was may have gone on to hold small pieces.
    return [("records", "body"), ("pieces", "stored")]


def _zeroes_freed_pages() -> bool:
    """Whether this build of SQLite does so unasked."""
    with closing(sqlite3.connect(":memory:")) as connection:
        return bool(connection.execute("PRAGMA secure_delete").fetchone()[0] == 1)


def _rewrite_table(database: Database, table: str, connection: sqlite3.Connection) -> None:
    """VACUUM would always copy the whole store, twice, and needs room outside the node's disk."""
    connection.execute("PRAGMA secure_delete = ON")
    definitions = connection.execute("SELECT sql FROM sqlite_master WHERE name = ?", (table,))
    ((definition,),) = definitions.fetchall()
    connection.execute(f"ALTER TABLE {table} RENAME TO old_rows")
    connection.execute(definition)
    connection.execute(f"INSERT INTO {table} SELECT * FROM old_rows")
    connection.execute("DROP TABLE old_rows")
    # A count goes by the rows' ids, which have changed.
    database.record_tally.reset()
