"""Commit records, from which a catalog can be rebuilt, and what the node knows of its cluster."""

import sqlite3
from functools import partial
from typing import NamedTuple

from fullrank_node.protocol.errors import NodeFullError
from fullrank_node.protocol.ranges import record_range, record_term
from fullrank_node.protocol.wire import DropRecords, ListRecords, PutRecords, Record, Stamp
from fullrank_node.store.clear_keys import ClearKeys, mark_erased
from fullrank_node.store.database.database import Database
from fullrank_node.store.database.schema import record_checksum
from fullrank_node.store.database.tally import Page

_PAGE_BYTES = 4 << 20
_ROWS_PER_QUERY = 64
_COUNTED_AT_ONCE = 1_000
# One flipped bit can change the type of a stored value, and that must fail only its checksum.
_SELECT = (
    "SELECT rowid, CAST(checksum AS BLOB), subject, CAST(IFNULL(number, 0) AS INTEGER),"
    " CAST(IFNULL(body, '') AS BLOB) FROM records"
)


class _Row(NamedTuple):
    id: int
    checksum: bytes
    subject: bytes
    number: int
    body: bytes

    @property
    def is_sound(self) -> bool:
        if not isinstance(self.subject, bytes):
            return False
        return self.checksum == record_checksum(self.subject, self.number, self.body)


class RecordStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.stamp = Stamp(database.state.number, database.state.run)
        self.clear_keys = ClearKeys(database, is_new=not self.cluster)

    @property
    def cluster(self) -> str:
        return self._database.state.cluster

    async def join(self, cluster: str) -> None:
        """Belong to this cluster from now on, unless the node already belongs to one."""
        statement = "UPDATE state SET cluster = ? WHERE cluster = ''"

        def write(connection: sqlite3.Connection) -> None:
            if connection.execute(statement, (cluster,)).rowcount:
                mark_erased(connection)

        await self._database.write(write)

    async def put(self, request: PutRecords) -> None:
        """Keep each record, unless a newer one of its subject is here and sound.

        A full node keeps the deletions alone, and raises NodeFullError if there were others.
        """
        stamp = request.stamp
        # Before the write, so that a catalog which takes the node over meanwhile hears of it.
        if stamp.number > self.stamp.number:
            self.stamp = stamp
        self._database.stamps |= request.stamps

        def write(records: list[Record], connection: sqlite3.Connection) -> None:
            for record in records:
                old = _row_of(record.subject, connection)
                if not (old and old.number > record.number and old.is_sound):
                    self._store(record, old, connection)
            _save_stamp(connection, stamp)

        deletions = [record for record in request.records if record.is_deletion]
        sizes = [len(record.body) for record in request.records if not record.is_deletion]
        if not sizes:
            await self._database.delete(write, deletions)
            return
        try:
            await self._database.write(partial(write, request.records), room=sum(sizes))
        except (NodeFullError, sqlite3.OperationalError):
            if deletions:
                await self._database.delete(write, deletions)
            raise
        self.clear_keys.note(request.records)

    async def replace(self, request: PutRecords) -> None:
        """Give the records that are here under these numbers their new bodies."""
        self.stamp = max(self.stamp, request.stamp, key=lambda stamp: stamp.number)
        self._database.stamps |= request.stamps

        def write(connection: sqlite3.Connection) -> None:
            for record in request.records:
                if (old := _row_of(record.subject, connection)) and old.number == record.number:
                    self._store(record, old, connection)
            _save_stamp(connection, request.stamp)

        await self._database.write(write)

    async def drop(self, request: DropRecords) -> None:
        def drop(records: list[tuple[bytes, int]], connection: sqlite3.Connection) -> None:
            for subject, number in records:
                if (old := _row_of(subject, connection)) and old.number <= number:
                    connection.execute("DELETE FROM records WHERE subject = ?", (subject,))
                    self._uncount(old)

        await self._database.delete(drop, request.records)

    async def page(self, request: ListRecords) -> list[Record]:
        """Leaves out a damaged record, so that the gateway sends it again."""
        page, has_met_damage = await self._database.read(partial(self._page, request))
        if has_met_damage:
            self._database.doubt_tallies()
        return page

    def terms_after(self, row_id: int) -> Page[int]:
        """Return the next page for a count. It goes in the order of the file, to spare seeks."""
        terms: list[tuple[int, int]] = []
        statement, size = f"{_SELECT} WHERE rowid > ? ORDER BY rowid LIMIT {_ROWS_PER_QUERY}", 0
        while len(terms) < _COUNTED_AT_ONCE and size < _PAGE_BYTES:
            if not (rows := self._database.query(statement, row_id)):
                return Page(terms, None)
            for row in map(_Row._make, rows):
                if row.id <= row_id:
                    raise sqlite3.DatabaseError("The table of records is damaged.")
                row_id, size = row.id, size + len(row.body)
                if row.subject and row.is_sound:
                    terms.append((record_range(row.subject), record_term(row.subject, row.number)))
        return Page(terms, row_id)

    def _page(self, request: ListRecords) -> tuple[list[Record], bool]:
        page: list[Record] = []
        after, size, has_met_damage = request.after, 0, False
        while rows := self._database.query(
            f"{_SELECT} WHERE subject > ? AND subject <= ? ORDER BY subject LIMIT ?",
            after,
            request.until,
            _ROWS_PER_QUERY,
        ):
            for row in map(_Row._make, rows):
                # Or the listing could go round in a circle.
                if not (isinstance(row.subject, bytes) and row.subject > after):
                    raise sqlite3.DatabaseError("The index of records is damaged.")
                after = row.subject
                if not row.is_sound:
                    has_met_damage = True
                    continue
                page.append(Record(after, row.number, row.body if request.bodies else b""))
                size += len(page[-1].body)
                if len(page) == request.limit or size >= _PAGE_BYTES:
                    return page, has_met_damage
        return page, has_met_damage

    def _store(self, record: Record, old: _Row | None, connection: sqlite3.Connection) -> None:
        subject, number = record.subject, record.number
        row = subject, number, record_checksum(subject, number, record.body), record.body
        row_id = connection.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", row).lastrowid
        if old:
            self._uncount(old)
        self._tally(row_id or 0, subject, number, 1)

    def _uncount(self, row: _Row) -> None:
        if row.is_sound:
            self._tally(row.id, row.subject, row.number, -1)
        else:
            # It may have been sound when it was counted.
            self._database.record_tally.reset()

    def _tally(self, row_id: int, subject: bytes, number: int, sign: int) -> None:
        # No listing reaches an empty subject.
        if subject:
            term = record_term(subject, number)
            self._database.record_tally.note(row_id, record_range(subject), term, sign)


def _row_of(subject: bytes, connection: sqlite3.Connection) -> _Row | None:
    row = connection.execute(f"{_SELECT} WHERE subject = ?", (subject,)).fetchone()
    return _Row._make(row) if row else None


def _save_stamp(connection: sqlite3.Connection, stamp: Stamp) -> None:
    connection.execute(
        "UPDATE state SET number = ?, run = ? WHERE number < ?",
        (stamp.number, stamp.run, stamp.number),
    )
