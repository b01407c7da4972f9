"""The disk under a SQLite catalog: space that is held back on it, and telling when it hangs."""

import math
import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fullrank_runtime import disk_room

# The catalog may grow only while this much more than the reserve is free.
MARGIN_BYTES = 4 << 20
# Even a busy hard disk syncs a few blocks in this time.
STALL_SECONDS = 7.0

# Work gets this long while the disk keeps answering others. The commit that follows a long read
# copies the whole journal into the catalog.
LONGEST_SECONDS = 60.0
_FILES = 32
# This share of the reserve is taken even from the disk's last free room.
_LEAST_SHARE = 8
# After so many releases for one write, each takes a whole file of the reserve.
_ENOUGH_FOR_A_FILE = 6


class Reserve:
    """Room for recording deletes when nothing else is free. Its methods block."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._held = disk_room.HeldRoom(directory, _FILES)
        self._lock = threading.Lock()
        self.is_disk_full = False

    def fill(self) -> None:
        """Hold as much as leaves the margin free, and note whether that is the whole reserve."""
        held, whole = self._held, self._held.whole_bytes
        with self._lock:
            try:
                spare = shutil.disk_usage(self._directory).free - MARGIN_BYTES
                held.grow(max(spare, whole // _LEAST_SHARE - held.held_bytes()))
                wanted = MARGIN_BYTES + whole - held.held_bytes()
                self.is_disk_full = not disk_room.has_room(self._directory, wanted)
            except OSError:
                self.is_disk_full = False

    def release(self, times_before: int, *, to: Path | None = None) -> bool:
        """Give up some of the reserve. Return False if none is left.

        The file `to` is lengthened by as much at once, before another program takes the room.
        """
        with self._lock:
            self.is_disk_full = True
            size = self._held.release(times_before)
            with suppress(OSError):
                if to and size:
                    with to.open("r+b") as file:
                        os.posix_fallocate(file.fileno(), file.seek(0, os.SEEK_END), size)
            return size > 0

    def release_file(self) -> None:
        """Give up the room and the inode for a new small file."""
        self._held.release(_ENOUGH_FOR_A_FILE)

    def room(self) -> int:
        """Return the bytes that are free, or can be released."""
        return shutil.disk_usage(self._directory).free + self._held.held_bytes()


class StallDetector:
    """A thread that waits for a hung disk cannot be interrupted, so other threads time it."""

    def __init__(self) -> None:
        self._began: dict[int, float] = {}
        self._answered = -math.inf

    @contextmanager
    def timing(self) -> Iterator[None]:
        """For work that a sound disk does at once, and that this thread does."""
        thread = threading.get_ident()
        self._began[thread] = time.monotonic()
        try:
            yield
        finally:
            del self._began[thread]

    def note_answer(self) -> None:
        """The disk has just answered a write."""
        self._answered = time.monotonic()

    @property
    def is_stalled(self) -> bool:
        now = time.monotonic()
        began = min(self._began.copy().values(), default=now)
        return now - max(began, self._answered) > STALL_SECONDS or now - began > LONGEST_SECONDS


def write_probe(directory: Path) -> str:
    """Overwrite and sync a small file. Return the system's words for a failure, or nothing."""
    try:
        disk_room.write_probe(directory)
    except OSError as error:
        return error.strerror or str(error)
    return ""
