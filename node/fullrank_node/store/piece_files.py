"""The files of large pieces, and going round a folder that the file system has damaged."""

import logging
import os
import threading
from pathlib import Path

from fullrank.disk import make_directory
from fullrank_node.protocol.ranges import NOTHING, RANGES, Digest, sum_of
from fullrank_node.store.os_errors import cause_of, concerns_disk, concerns_process
from fullrank_node.store.piece_folder import WINDOW_NAMES, PieceFolder
from fullrank_node.store.spool import Spool

log = logging.getLogger("fullrank.node")

# Each holds one range.
_SHARDS = [f"{index:02x}" for index in range(RANGES)]
# For the listings under way, in all folders together.
_KEPT_NAMES = 4 * WINDOW_NAMES


class PieceFiles:
    """Its methods block, but for `digests` and `forget_idle_names`.

    A piece lies in the shard that its name starts with. If that cannot be used, it lies in
    `displaced`, or else a cluster with no spare node could never repair it.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        # Why each could not be listed or written, when that was last tried.
        self.bad_folders: dict[str, str] = {}
        self._pieces = PieceFolder(directory, "pieces", "", self.bad_folders)
        self._shards = {
            shard: PieceFolder(directory, f"pieces/{shard}", shard, self.bad_folders)
            for shard in _SHARDS
        }
        self._displaced = PieceFolder(directory, "displaced", "", self.bad_folders)
        self._has_displaced = os.path.lexists(self._displaced.path)
        self._making_folder = threading.Lock()
        # The shards that the last `verify` found.
        self._present: list[str] = []
        # The folders that may keep names, oldest first, and whether each was listed of late.
        self._listed: dict[PieceFolder, bool] = {}
        self._listed_lock = threading.Lock()

    def paths(self, name: str) -> list[Path]:
        """Return where the piece may be."""
        return [folder.path / name for folder in self._folders_of(name)]

    def keep(self, name: str, spool: Spool) -> None:
        shard = self._shards[name[:2]]
        spool.sync()
        if not (self._pieces.is_bad or shard.is_bad):
            try:
                return self._move(spool, shard, name)
            except OSError as error:
                if concerns_process(error) or concerns_disk(error) or spool.has_moved:
                    raise
                shard.note_failure(error)
        self._has_displaced = True
        return self._move(spool, self._displaced, name)

    def names(self, after: str, until: str, limit: int) -> list[str]:
        """Return at least the first `limit` in the range. Those that cannot be listed are lost."""
        found: list[str] = []
        for shard in self._listable_shards():
            if after[:2] <= shard <= until[:2] and len(found) < limit:
                found += self._names_in(self._shards[shard], after, until, limit - len(found))
        return found + self._names_in(self._displaced, after, until, limit)

    def forget_idle_names(self) -> None:
        """Free the names that no listing has used since the last call."""
        with self._listed_lock:
            for folder, is_recent in self._listed.items():
                if not is_recent:
                    folder.forget_names()
            self._listed = {x: False for x, is_recent in self._listed.items() if is_recent}

    def delete(self, name: str) -> bool:
        """Return whether a file was deleted. Raises OSError only if a later try may do better."""
        was_there = False
        for folder in self._folders_of(name):
            path = folder.path / name
            try:
                # A small piece has no file, and then this is all that it costs.
                path.lstat()
                with folder.changing(name, adds=False):
                    path.unlink()
                was_there = True
            except FileNotFoundError:
                pass
            except OSError as error:
                if concerns_process(error) or not os.access(self._directory, os.W_OK):
                    raise
                # One bad name must not hold up the garbage behind it. A sweep finds it as a stray.
                log.warning("%s cannot be deleted: %s.", path, cause_of(error))
        return was_there

    def verify(self) -> None:
        """Drop the digests of the folders that may have changed behind the node's back."""
        self._present = self._listable_shards()
        for folder in self.folders():
            folder.verify()

    def folders(self) -> list[PieceFolder]:
        """Return those that make up the `digests`. This does not block."""
        return [*(self._shards[shard] for shard in self._present), self._displaced]

    def digests(self) -> list[Digest | None]:
        """Return each range's, or None while one of its folders is not counted."""
        if (displaced := self._displaced.digests) is None:
            return [None] * RANGES
        present = set(self._present)
        in_shards = (self._shards[x].digests if x in present else {} for x in _SHARDS)
        return [
            None if own is None else sum_of(own.get(index, NOTHING), displaced.get(index, NOTHING))
            for index, own in enumerate(in_shards)
        ]

    def _folders_of(self, name: str) -> list[PieceFolder]:
        shard = self._shards[name[:2]]
        return [self._displaced, shard] if self._has_displaced else [shard]

    def _listable_shards(self) -> list[str]:
        return sorted(self._shards.keys() & self._pieces.entries())

    def _names_in(self, folder: PieceFolder, after: str, until: str, limit: int) -> list[str]:
        names = folder.names(after, until, limit)
        with self._listed_lock:
            self._listed.pop(folder, None)
            self._listed[folder] = True
            if folder.kept_names > _KEPT_NAMES // RANGES:
                while sum(each.kept_names for each in self._listed) > _KEPT_NAMES:
                    (oldest := next(iter(self._listed))).forget_names()
                    del self._listed[oldest]
        return names

    def _move(self, spool: Spool, folder: PieceFolder, name: str) -> None:
        # Or a second piece could be acknowledged in a directory that the first has yet to sync.
        with self._making_folder:
            make_directory(folder.path)
        spool.move(folder.path / name, folder.changing(name, adds=True))
