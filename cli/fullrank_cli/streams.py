"""The local files that commands read and write, where "-" is stdin or stdout."""

import errno
import io
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from fullrank.disk import replacing
from fullrank.errors import FullrankError

_STANDARD = "-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def local_path(name: str) -> Path:
    """Refuse an empty name, as from an unset variable, which `Path` takes for "."."""
    if not name:
        raise FullrankError("A file or folder name is empty.")
    return Path(name)


@contextmanager
def reading(name: str) -> Iterator[BinaryIO]:
    if name == _STANDARD:
        yield _bytes_of(sys.stdin, "input")
    else:
        with local_path(name).open("rb") as file:
            yield file


def bytes_left(source: BinaryIO) -> int | None:
    """Return how much there is to read, or None for a pipe or a device."""
    status = os.fstat(source.fileno())
    return max(0, status.st_size - source.tell()) if stat.S_ISREG(status.st_mode) else None


def is_stdout(name: str) -> bool:
    """Whether bytes written to `name` would mix with a result printed on stdout."""
    if name == _STANDARD:
        return True
    if name == os.devnull or not sys.stdout:
        return False
    try:
        return os.path.samestat(Path(name).stat(), os.fstat(sys.stdout.fileno()))
    except OSError:
        return False


@contextmanager
def saving(
    name: str, advance: Callable[[int], None], *, private: bool = False
) -> Iterator[Callable[[bytes], int]]:
    """Yield a function that writes a chunk as `_writing` does, and returns the chunk's size."""

    def write(chunk: bytes) -> int:
        sink.write(chunk)
        advance(len(chunk))
        return len(chunk)

    try:
        with _writing(name, private) as sink:
            yield write
    except OSError as error:
        if error.errno in _NO_ROOM:
            # With no name, it would read as if the cluster were full.
            error.filename = "Standard output" if name == _STANDARD else name
        raise


def is_terminal(name: str) -> bool:
    """Whether bytes written to `name` would land on the screen, among a progress bar's."""
    return is_stdout(name) and bool(sys.stdout and sys.stdout.isatty())


@contextmanager
def _writing(name: str, private: bool) -> Iterator[BinaryIO]:
    """Yield a file that appears under `name` only if the block ends without an error.

    Stdout, devices and FIFOs cannot be replaced, so they get the bytes as they come. A symbolic
    link is followed, and a file that is replaced keeps its permissions, unless it is `private`.
    """
    if is_stdout(name):
        stdout = _bytes_of(sys.stdout, "output")
        # Under `python -u` stdout has no buffer, and then a write may take only some bytes.
        with os.fdopen(stdout.fileno(), "wb", closefd=False) as file, _unflushed_on_error(file):
            yield file
        return
    path = local_path(name)
    if name.endswith("/"):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        mode = None
    if mode is not None and not stat.S_ISREG(mode):
        with path.open("wb") as file, _unflushed_on_error(file):
            yield file
        return
    if private:
        mode = stat.S_IFREG | 0o600
    target = path.resolve() if path.is_symlink() else path
    with replacing(target, mode=0o666 if mode is None else mode & 0o777) as replacement:
        if mode is not None and os.fstat(replacement.fileno()).st_mode != mode:
            # The umask has taken bits away.
            os.fchmod(replacement.fileno(), mode & 0o777)
        yield replacement


@contextmanager
def _unflushed_on_error(file: io.BufferedWriter) -> Iterator[None]:
    """Drop buffered bytes on a failure, or Ctrl-C would wait for a reader that has stalled."""
    try:
        yield
    except BaseException:
        file.raw.close()
        raise


def _bytes_of(stream: TextIO | None, role: str) -> BinaryIO:
    if stream is None:
        raise FullrankError(f"Standard {role} is closed.")
    return stream.buffer
