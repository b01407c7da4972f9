"""The digests of a node's ranges, at a cost that does not depend on how much it holds.

Each folder of pieces and each table of the database keeps its own digests up as it is written.
What is not counted yet, or is in doubt, is counted in the background once a gateway asks.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count

from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.ranges import RANGES, Digest, sum_of
from fullrank_node.protocol.wire import RangeDigests
from fullrank_node.store.database.database import Database
from fullrank_node.store.database.tally import Page, Position, Tally
from fullrank_node.store.pieces import PieceStore
from fullrank_node.store.records import RecordStore
from fullrank_runtime.tasks import stop

# How long an answer waits for a count.
PATIENCE_SECONDS = 2.0
# One folder is counted afresh this often, or as often as takes this share of the time.
_RECOUNT_SECONDS = 10.0
_RECOUNT_SHARE = 0.005
_UNKNOWN: list[Digest | None] = [None] * RANGES


class DigestKeeper:
    def __init__(self, database: Database, pieces: PieceStore, records: RecordStore) -> None:
        self._database = database
        self._pieces = pieces
        self._records = records
        self._files = pieces.files
        # It returns what stopped it, since it may outlast every request.
        self._counting: asyncio.Task[Exception | None] | None = None

    async def digests(self) -> RangeDigests:
        """A piece that lies in two places counts twice, which only has its range listed."""
        await self._database.readers.run(self._files.verify)
        is_verified = False
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_SECONDS):
                await self._database.verify_tallies()
                is_verified = True
                while None in (found := self._kept()).pieces or None in found.records:
                    if self._counting is None or self._counting.done():
                        self._counting = asyncio.create_task(self._count())
                    if error := await asyncio.shield(self._counting):
                        raise error
        return self._kept() if is_verified else RangeDigests(_UNKNOWN, _UNKNOWN)

    async def keep_recounting(self) -> None:
        """Find what a folder's timestamps do not show. The database has its own check."""
        seconds = 0.0
        for turn in count():
            await asyncio.sleep(max(_RECOUNT_SECONDS, seconds / _RECOUNT_SHARE))
            self._files.forget_idle_names()
            began, folders = time.monotonic(), self._files.folders()
            # The disk's health has its own probe.
            with suppress(OSError, NodeError):
                await self._database.readers.run(folders[turn % len(folders)].recount)
            seconds = time.monotonic() - began

    async def close(self) -> None:
        await stop([self._counting] if self._counting else [])

    def _kept(self) -> RangeDigests:
        database = self._database
        kinds = zip(self._files.digests(), database.piece_tally.digests or _UNKNOWN, strict=True)
        pieces = [sum_of(large, small) if large and small else None for large, small in kinds]
        progress = database.piece_tally.pages + database.record_tally.pages
        progress += sum(folder.digests is not None for folder in self._files.folders())
        return RangeDigests(pieces, list(database.record_tally.digests or _UNKNOWN), progress)

    async def _count(self) -> Exception | None:
        database = self._database
        try:
            await self._count_table(database.piece_tally, self._pieces.terms_after)
            await self._count_table(database.record_tally, self._records.terms_after)
            for folder in self._files.folders():
                if folder.digests is None:
                    await database.readers.run(folder.recount)
        except Exception as error:
            return error
        return None

    async def _count_table(
        self, tally: Tally[Position], read: Callable[[Position], Page[Position]]
    ) -> None:
        """Gives up at a reset, or a database that keeps being reopened would be read for ever."""

        def read_next() -> tuple[int, Page[Position] | None]:
            version, after = tally.version, tally.reached
            return version, None if after is None else read(after)

        def add(version: int, page: Page[Position] | None) -> None:
            if version != tally.version:
                # The page is in the cache by now, and no write can come between.
                _, page = read_next()
            if page:
                tally.add(page)

        resets = tally.resets
        while tally.digests is None and tally.resets == resets:
            await self._database.writer.run(add, *await self._database.read(read_next))
