"""One folder of piece files, whose digests and sorted names are kept between requests.

Somebody else may change the folder, so what is kept holds only while the folder's timestamps are
those that the node last saw. Timestamps are coarse, though: a second change within one tick leaves
them as they were. So a time that is close to the present is never relied on, and after each change
of its own the node sets the folder's time back. Any further change then moves it.

Two things leave no such trace: a change in the very moment of one of the node's, and rot in the
folder itself. `recount` finds those.
"""

import logging
import os
import re
import threading
import time
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from fullrank_node.protocol.ranges import NOTHING, Digest, piece_range, piece_term, with_term
from fullrank_node.protocol.wire import NAME_PATTERN
from fullrank_node.store.os_errors import cause_of, concerns_process

log = logging.getLogger("fullrank.node")

# The most names that one scan keeps, in some 5 MB. A larger folder is scanned again after so many.
WINDOW_NAMES = 50_000

_NAME = re.compile(NAME_PATTERN)
# The coarsest tick of any file system.
_TICK_NANOSECONDS = 2 * 10**9
# A frozen disk holds up a change, and that must not hold up a listing.
_LOCK_SECONDS = 0.5

# Changes with the folder's entries. It is empty for a folder that does not exist.
_Signature = tuple[int, ...]


@dataclass
class _Window:
    """All the names above `after`, in order. With an `end`, only those up to that."""

    after: str
    end: str | None
    names: list[str]

    def covers(self, name: str) -> bool:
        return self.after < name and (self.end is None or name <= self.end)

    def page(self, after: str, until: str, limit: int) -> list[str] | None:
        """Return None if the page may have names that the window lacks."""
        first = bisect_right(self.names, after)
        page = self.names[first : min(first + limit, bisect_right(self.names, until))]
        is_whole = len(page) == limit or self.end is None or until <= self.end
        return page if is_whole and self.after <= after else None


class _BusyError(Exception):
    """A change of the folder has hung."""


class PieceFolder:
    """Its methods block. Only the names that start with `prefix` count.

    What cannot be listed is lost, and the cause is noted in `bad_folders` under the `label`.
    """

    def __init__(
        self, directory: Path, label: str, prefix: str, bad_folders: dict[str, str]
    ) -> None:
        self.path = directory / label
        self._label = label
        self._prefix = prefix
        self._bad_folders = bad_folders
        self._lock = threading.Lock()
        # None if the folder could change without changing it.
        self._signature: _Signature | None = None
        # Rises with each change, so that a scan can tell whether it has met one.
        self._version = 0
        self._window: _Window | None = None
        # By range, or None until the next `count`. It is replaced whole, so it needs no lock.
        self.digests: dict[int, Digest] | None = None

    @property
    def is_bad(self) -> bool:
        return self._label in self._bad_folders

    @property
    def kept_names(self) -> int:
        return len(window.names) if (window := self._window) else 0

    def forget_names(self) -> None:
        self._window = None

    def note_failure(self, error: OSError) -> None:
        if not self.is_bad:
            log.error("%s cannot be used: %s.", self.path, cause_of(error))
        self._bad_folders[self._label] = cause_of(error)

    def entries(self) -> Iterator[str]:
        try:
            with suppress(FileNotFoundError), os.scandir(self.path) as entries:
                for entry in entries:
                    yield entry.name
        except OSError as error:
            if concerns_process(error):
                raise
            self.note_failure(error)
        else:
            self._bad_folders.pop(self._label, None)

    def verify(self) -> None:
        """Drop what is kept, if the folder may have changed behind the node's back."""
        try:
            with self._locked():
                self._verify()
        except _BusyError:
            self.digests = None

    def recount(self) -> None:
        """Set the `digests`, unless a change of the folder has hung."""
        with suppress(_BusyError):
            self._scan(None)

    def names(self, after: str, until: str, limit: int) -> list[str]:
        """Return the first `limit` in the range. A listing's first page is read from the disk."""
        try:
            with self._locked():
                self._verify()
                window = self._window if after > self._prefix else None
                if window and (page := window.page(after, until, limit)) is not None:
                    return page
            names = self._scan(after)
        except _BusyError:
            names = self._read(after)[1].names
        return names[: min(limit, bisect_right(names, until))]

    @contextmanager
    def changing(self, name: str, *, adds: bool) -> Iterator[None]:
        """The block adds or removes this file, or raises."""
        with self._lock:
            self._verify()
            self._version += 1
            is_news = not (adds and os.path.lexists(self.path / name))
            try:
                yield
            except BaseException:
                self._signature = None
                raise
            with suppress(OSError):
                earlier = time.time_ns() - 2 * _TICK_NANOSECONDS
                os.utime(self.path, ns=(earlier, earlier))
            self._signature = self._read_signature()
            if is_news:
                self._note(name, 1 if adds else -1)

    def _note(self, name: str, sign: int) -> None:
        if (digests := self.digests) is not None:
            old = digests.get(index := piece_range(name), NOTHING)
            self.digests = digests | {index: with_term(old, piece_term(name), sign)}
        if (window := self._window) and window.covers(name):
            if sign < 0:
                del window.names[bisect_left(window.names, name) : bisect_right(window.names, name)]
            elif len(window.names) < 2 * WINDOW_NAMES:
                insort(window.names, name)
            else:
                self._window = None

    def _verify(self) -> None:
        found = self._read_signature()
        if found is None or found != self._signature or self.is_bad:
            self._signature, self.digests, self._window = found, None, None
            self._version += 1

    def _read_signature(self) -> _Signature | None:
        try:
            # Opened, since that is what fails for a folder that cannot be listed.
            descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            try:
                status = os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except FileNotFoundError:
            return ()
        except OSError:
            return None
        if abs(time.time_ns() - status.st_mtime_ns) <= _TICK_NANOSECONDS:
            return None
        return status.st_dev, status.st_ino, status.st_mtime_ns, status.st_ctime_ns

    def _scan(self, after: str | None) -> list[str]:
        """Keep the digests, and a window from `after` if that is given. Return its names."""
        with self._locked():
            self._verify()
            version = self._version
        digests, window = self._read(after)
        with self._locked():
            if version != self._version:
                # The folder is in the cache by now, so its changes do not wait for the disk.
                digests, window = self._read(after)
            self.digests = digests
            if after is not None:
                self._window = window
            return window.names.copy()

    def _read(self, after: str | None) -> tuple[dict[int, Digest], _Window]:
        digests: dict[int, Digest] = {}
        window = _Window(after or "", None, [])

        def trim() -> None:
            window.names.sort()
            if len(window.names) > WINDOW_NAMES:
                del window.names[WINDOW_NAMES:]
                window.end = window.names[-1]

        for name in self.entries():
            if name.startswith(self._prefix) and _NAME.fullmatch(name):
                index = piece_range(name)
                digests[index] = with_term(digests.get(index, NOTHING), piece_term(name))
                if after is not None and window.covers(name):
                    window.names.append(name)
                    if len(window.names) == 2 * WINDOW_NAMES:
                        trim()
        trim()
        return digests, window

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if not self._lock.acquire(timeout=_LOCK_SECONDS):
            raise _BusyError
        try:
            yield
        finally:
            self._lock.release()
