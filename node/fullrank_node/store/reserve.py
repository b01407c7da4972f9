"""The room that a node keeps, so that it can record deletions however full its disk is."""

import shutil
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path

from fullrank_runtime.disk_room import HeldRoom

# Pieces and growing records leave this much of the disk free.
RESERVE_BYTES = 56 << 20
_FILES = 16
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Reserve(HeldRoom):
    """Part of the reserve is left free, and part is held in files. Its methods block."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory, _FILES)
        self._directory = directory

    def space(self) -> tuple[int, int]:
        """Return the free bytes beyond the reserve, which may be negative, and the disk's size."""
        usage = shutil.disk_usage(self._directory)
        return usage.free - RESERVE_BYTES, usage.total

    def usable_by_deletions(self) -> int:
        """Return the bytes that deletions can count on without a `release`."""
        return self.space()[0] + RESERVE_BYTES // 2

    def is_taken(self) -> bool:
        """Whether more of the free part is gone than the node's own last writes can explain."""
        return self._spare() < 0

    def fill(self) -> None:
        """Take back what was released, as far as the disk has room to spare."""
        with suppress(OSError):
            self.grow(self._spare())

    def _spare(self) -> int:
        return self.space()[0] + RESERVE_BYTES * 3 // 4


def file_system_of(directory: Path) -> str:
    """Name a directory's file system, so that a gateway counts shared room only once."""
    return f"{_kernel()}/{directory.stat().st_dev}"


@cache
def _kernel() -> str:
    """Containers have host names of their own, and share their kernel's devices and boot id."""
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return socket.gethostname()
