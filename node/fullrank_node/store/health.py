"""Whether the disk is there and takes writes, found out before a piece depends on it.

Everything here is read from memory, so that a node answers for its disk while the disk hangs.
"""

import asyncio
import logging
import os
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import HUNG_SECONDS
from fullrank_node.store import identity
from fullrank_node.store.database.database import FILE_NAME as DATABASE_NAME
from fullrank_node.store.database.database import Database
from fullrank_node.store.disk_threads import DiskThreads
from fullrank_node.store.os_errors import cause_of, concerns_process, is_disk_full
from fullrank_node.store.pieces import PieceStore
from fullrank_node.store.reserve import Reserve, file_system_of
from fullrank_runtime.disk_room import write_probe
from fullrank_runtime.tasks import stop

log = logging.getLogger("fullrank.node")

# How soon a probe follows a failed write, or work that has waited for this long.
_TICK_SECONDS = 0.5
_LOOK_SECONDS = 1.0
_TEST_BYTES = 4 << 10
# After a failure. A quota or a limit on a file's size may still let a small write through.
_THOROUGH_TEST_BYTES = 4 << 20
# How long a salvage is reported, so that an operator who looks once a week sees it.
_NOTICE_SECONDS = 7 * 24 * 3600


class DiskHealth:
    def __init__(self, directory: Path, database: Database, pieces: PieceStore) -> None:
        self._directory = directory
        self._database = database
        self._pieces = pieces
        self._reserve = Reserve(directory)
        # One for the look, and one for the probe.
        self._threads = DiskThreads(2)
        self._looking: tuple[asyncio.Task[None], float] | None = None
        self._failure: OSError | None = None
        self._is_suspect = False
        self._is_reserve_taken = False
        self._free = 0
        self.total_bytes = 0
        self.file_system = ""
        # Why the data directory cannot be used at all.
        self.absence = ""

    @property
    def free_bytes(self) -> int:
        """The room for more pieces."""
        return 0 if is_disk_full(self._failure or self._database.failure) else max(0, self._free)

    @property
    def wait(self) -> float:
        """For how long the disk has left a small request unanswered."""
        return max(self._threads.wait, self._database.writer.wait)

    @property
    def longest_wait(self) -> float:
        """The same, at its worst in the last minute."""
        return max(self._threads.longest_wait, self._database.writer.longest_wait)

    @property
    def problem(self) -> str:
        """Why the node should get no more pieces."""
        failure = self._failure or self._database.failure
        if self._database.is_unopened:
            return f"Its {DATABASE_NAME} cannot be opened: {self._database.damage}."
        if damage := self._database.damage:
            outlook = f"cannot be salvaged: {cause_of(failure)}" if failure else "is being salvaged"
            return f"Its {DATABASE_NAME} is damaged ({damage}), and {outlook}."
        if self.wait > HUNG_SECONDS:
            return f"A small write to its disk has taken over {HUNG_SECONDS:g} seconds."
        if failure:
            return f"Its disk cannot be written: {cause_of(failure)}."
        if self._is_reserve_taken:
            return "Its disk is full, and has lost the room that the node keeps free."
        return ""

    @property
    def damage(self) -> str:
        """Describe the damage that the node has found, and works around."""
        found, loss = [], self._database.state.loss
        if abs(time.time() - loss.when) < _NOTICE_SECONDS and not self._database.damage:
            day = datetime.fromtimestamp(loss.when, UTC).strftime("%Y-%m-%d at %H:%M UTC")
            found.append(f"Its {DATABASE_NAME} was salvaged on {day} ({loss.cause}).")
        if folders := sorted(self._pieces.bad_folders.copy().items()):
            (name, cause), others = folders[0], len(folders) - 1
            more = f", like {others} more" if others else ""
            found.append(f"Its folder {name} cannot be used ({cause}){more}.")
        return " ".join(found)

    def suspect(self) -> None:
        """Have the disk probed soon. Any thread may call this."""
        self._is_suspect = True

    async def start(self) -> None:
        await self._threads.run(self._reserve.fill)
        await self.look()

    async def look(self) -> None:
        """Bring `absence` and the free space up to date, unless the disk is slow to say."""
        clock = asyncio.get_running_loop().time
        if self._looking is None or self._looking[0].done():
            self._looking = asyncio.create_task(self._look()), clock() + _LOOK_SECONDS
        task, deadline = self._looking
        await asyncio.wait([task], timeout=max(0, deadline - clock()))

    async def watch(self, interval: float) -> None:
        last, known = time.monotonic(), ""
        while True:
            await asyncio.sleep(min(_TICK_SECONDS, interval))
            database = self._database
            is_slow = max(database.readers.wait, self._pieces.writers.wait) > _TICK_SECONDS
            is_due = time.monotonic() - last >= interval
            if is_due or is_slow or self._is_suspect or database.is_suspect:
                await self.probe()
                last = time.monotonic()
            if self.problem != known:
                known = self.problem
                log.warning("%s", known or "Its disk takes writes again.")

    async def probe(self) -> None:
        size = _THOROUGH_TEST_BYTES if self._is_suspect or self._failure else _TEST_BYTES
        self._is_suspect = False
        await self.look()
        try:
            await self._threads.run(self._write, size)
            self._failure = None
        except OSError as error:
            self._failure = self._failure if concerns_process(error) else error
        if self._database.needs_probe:
            await self._database.probe()

    async def close(self) -> None:
        await stop([self._looking[0]] if self._looking else [])
        self._threads.close()

    async def _look(self) -> None:
        def look() -> None:
            identity.require_present(self._directory)
            if self._failure and not is_disk_full(self._failure):
                # A disk that has died still shows the names that are cached.
                identity.require_readable(self._directory)
            self._free, self.total_bytes = self._reserve.space()
            self.file_system = file_system_of(self._directory)
            self._is_reserve_taken = self._reserve.is_taken()
            self._database.look()

        try:
            await self._threads.run(look)
            self.absence = ""
        except NodeError as error:
            self.absence = str(error)
        except OSError as error:
            if not concerns_process(error):
                self.absence = f"The data directory cannot be read: {cause_of(error)}."

    def _write(self, size: int) -> None:
        write_probe(self._directory)
        # That needed no new block and no new inode, and a piece does.
        folder = self._pieces.incoming if self._pieces.incoming.exists() else self._directory
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(size))
            file.flush()
            if size > _TEST_BYTES:
                os.fsync(file.fileno())
        self._reserve.fill()
