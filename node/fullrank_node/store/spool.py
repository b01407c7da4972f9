"""A piece on its way to disk."""

import errno
import fcntl
import os
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

from fullrank_runtime.buffers import PAGE_BYTES, page_aligned

SMALL_PIECE_BYTES = 64 << 10
# From here on, a write is large enough to keep a disk busy by itself.
_DIRECT_BYTES = 256 << 10
_DIRECT = getattr(os, "O_DIRECT", 0)


class Spool:
    """Bytes that stay in memory for as long as they are a small piece. Its methods block.

    Large writes bypass the page cache where the file system allows it. That saves a copy, leaves
    the cache to what is being read, and leaves the sync next to nothing to wait for.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._size = 0
        self._may_bypass = bool(_DIRECT)
        self.memory = bytearray()
        self.has_moved = False

    @property
    def is_file(self) -> bool:
        return self._descriptor is not None

    def write(self, data: bytes | memoryview) -> None:
        if self._descriptor is None:
            if len(self.memory) + len(data) <= SMALL_PIECE_BYTES:
                self.memory += data
                return
            self._path.parent.mkdir(exist_ok=True)
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            self._append(self._descriptor, memoryview(self.memory))
        self._append(self._descriptor, memoryview(data))

    def sync(self) -> None:
        assert self._descriptor is not None
        os.fsync(self._descriptor)

    def move(self, path: Path, renaming: AbstractContextManager[None] | None = None) -> None:
        """Call `sync` first. If this fails before it `has_moved`, another path may be tried.

        `renaming` is entered for the change of the folder, and left before its sync.
        """
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            with renaming or nullcontext():
                self._path.replace(path)
                self.has_moved = True
            os.fsync(folder)
        finally:
            os.close(folder)

    def discard(self) -> None:
        if self._descriptor is not None:
            # What stays is removed at the next start.
            with suppress(OSError):
                self._path.unlink()
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None

    def _append(self, descriptor: int, data: memoryview) -> None:
        while data:
            if self._may_bypass and len(data) >= _DIRECT_BYTES and not self._size % PAGE_BYTES:
                written = self._write_direct(descriptor, data[: -(len(data) % PAGE_BYTES) or None])
            else:
                written = os.write(descriptor, data)
            self._size += written
            data = data[written:]

    def _write_direct(self, descriptor: int, pages: memoryview) -> int:
        try:
            fcntl.fcntl(descriptor, fcntl.F_SETFL, _DIRECT)
            return os.write(descriptor, page_aligned(pages))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self._may_bypass = False
            return 0
        finally:
            fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
