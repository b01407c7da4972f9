"""Downloading a file, or a folder whose keys are any text without ever leaving the target."""

import os
import stat
import unicodedata
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from pathlib import Path

from fullrank.disk import make_directory
from fullrank.errors import FullrankError
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.client.api import Client
from fullrank_cli.output.progress import progress_bar
from fullrank_cli.streams import saving
from fullrank_cli.transfers.batch import SMALL_BYTES, Batch, Tally
from fullrank_runtime.threads import in_thread


def is_file_name(name: str) -> bool:
    """Whether this part of a key can name an entry of a folder, and nothing else."""
    try:
        return name not in ("", ".", "..") and b"\0" not in os.fsencode(name)
    except UnicodeEncodeError:
        return False


async def save_download(
    chunks: AsyncIterator[bytes],
    name: str,
    advance: Callable[[int], None],
    *,
    private: bool = False,
) -> int:
    """Write the chunks as they come, and return their size."""
    size = 0
    with saving(name, advance, private=private) as write:
        async for chunk in chunks:
            size += write(chunk)
    return size


async def download_folder(
    client: Client, files: Sequence[Document], prefix: str, target: Path
) -> Tally:
    """Fetch each file to the path that its key has after `prefix`. `files` are in key order."""
    make_directory(target)
    tally, places = Tally(), _Places(target)
    total = sum(file["size"] for file in files)
    with progress_bar(str(target), total) as advance:
        async with Batch(tally) as batch:
            for file in files:
                remote = Remote(file["bucket"], file["key"])
                parts = remote.key.removeprefix(prefix).split("/")
                if places.may_clash(parts):
                    # The disk then shows whether it does.
                    await batch.drain()
                try:
                    path = places.claim(parts)
                except (FullrankError, OSError) as error:
                    tally.fail(str(remote), error)
                else:
                    fetch = partial(_fetch, client, remote, path, advance)
                    await batch.add(str(remote), fetch, file["size"])
    return tally


class _Places:
    """Gives each key a path of its own below the target."""

    def __init__(self, target: Path) -> None:
        self._target = target
        # By folded name, since some file systems take "A" and "a" for one name.
        self._claimed: dict[str, list[Path]] = {}

    def may_clash(self, parts: Sequence[str]) -> bool:
        return any(_folded(parts[: end + 1]) in self._claimed for end in range(len(parts)))

    def claim(self, parts: Sequence[str]) -> Path:
        """Make the folders on the way, and return the file's path."""
        for part in parts:
            if not is_file_name(part):
                raise FullrankError(
                    f"The key cannot be a path, as it has the part {part!r}. Get it by itself."
                )
        path = self._target
        for part in parts[:-1]:
            path /= part
            _require(path, stat.S_ISDIR, "a folder")
            make_directory(path)
        path /= parts[-1]
        twins = self._claimed.setdefault(_folded(parts), [])
        if _require(path, stat.S_ISREG, "a file"):
            for twin in twins:
                if twin.exists() and twin.samefile(path):
                    raise FullrankError(f"It would collide with {twin}. Get it by itself.")
        twins.append(path)
        return path


def _require(path: Path, is_kind: Callable[[int], bool], kind: str) -> bool:
    """Refuse whatever is at the path unless it is of this kind. Return whether it is there."""
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return False
    if stat.S_ISLNK(mode):
        raise FullrankError(f"{path} is a symbolic link, which could lead out of the folder.")
    if not is_kind(mode):
        raise FullrankError(f"It would collide with {path}, which is not {kind}.")
    return True


def _folded(parts: Sequence[str]) -> str:
    return unicodedata.normalize("NFD", "/".join(parts)).casefold()


async def _fetch(client: Client, remote: Remote, path: Path, advance: Callable[[int], None]) -> int:
    # An absolute path, so that a key named "-" is not stdout.
    name = str(path.absolute())

    def save(content: list[bytes]) -> int:
        with saving(name, advance) as write:
            return sum(map(write, content))

    async with client.get(remote.bucket, remote.key) as (size, chunks):
        if size is not None and size <= SMALL_BYTES:
            # In a thread, so that several files wait for their syncs at once.
            return await in_thread(save, [chunk async for chunk in chunks])
        return await save_download(chunks, name, advance)
