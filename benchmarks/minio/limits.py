"""What the machine allows any store, in MB of the user's file per second unless it says so."""

import hashlib
import mmap
import os
import socketserver
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks import curl
from benchmarks.curl import Source
from benchmarks.stores import DATA_PIECES, NODES
from benchmarks.traffic import MIB


def hashing(source: Source, algorithm: Callable[[], Any]) -> float:
    with source.path.open("rb") as file:
        began = time.perf_counter()
        hashlib.file_digest(file, algorithm)
        return source.size / (time.perf_counter() - began) / 1e6


def synced_write(source: Source) -> float:
    """Write and sync six pieces at once, through the page cache or past it: the quicker counts."""
    piece, seconds = source.size // DATA_PIECES, []
    for flags in (0, os.O_DIRECT):
        with (
            TemporaryDirectory(dir=source.path.parent) as directory,
            ThreadPoolExecutor(NODES) as threads,
        ):
            paths = [Path(directory, str(node)) for node in range(NODES)]
            os.sync()
            began = time.perf_counter()
            try:
                list(threads.map(partial(_write, piece, flags), paths))
            except OSError:
                # Not every file system has O_DIRECT.
                if not flags:
                    raise
            else:
                seconds.append(time.perf_counter() - began)
    os.sync()
    return source.size / min(seconds) / 1e6


def rebuild_seconds(helpers: list[Path], size: int, scratch: Path) -> float:
    """Read these files from the disk while `size` bytes are written and synced, and do no more."""
    seconds = []
    for flags in (0, os.O_DIRECT):
        os.sync()
        with ThreadPoolExecutor(DATA_PIECES + 1) as threads, suppress(OSError):
            began = time.perf_counter()
            writing = threads.submit(_write, size, flags, scratch)
            list(threads.map(partial(_read, flags), helpers))
            writing.result()
            seconds.append(time.perf_counter() - began)
        scratch.unlink(missing_ok=True)
    os.sync()
    return min(seconds)


def loopback(source: Source, streams: int) -> float:
    """Serve the file to curl with sendfile."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            while self.rfile.readline().strip():
                pass
            self.wfile.write(f"HTTP/1.1 200 OK\r\nContent-Length: {source.size}\r\n\r\n".encode())
            with source.path.open("rb") as file:
                self.connection.sendfile(file)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.socket.listen(streams)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            url = f"http://127.0.0.1:{server.server_address[1]}/"
            return streams * source.size / curl.fetch([url] * streams, source.size) / 1e6
        finally:
            server.shutdown()


def _read(flags: int, path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | flags)
    try:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        with mmap.mmap(-1, MIB) as block:
            while os.readv(descriptor, [block]) == MIB:
                pass
    finally:
        os.close(descriptor)


def _write(size: int, flags: int, path: Path) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    try:
        # O_DIRECT needs an aligned buffer.
        with mmap.mmap(-1, MIB) as block, memoryview(block) as view:
            block.write(os.urandom(MIB))
            while size:
                size -= os.write(descriptor, view[:size])
        os.fdatasync(descriptor)
    finally:
        os.close(descriptor)
