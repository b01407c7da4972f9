"""Uploading a file or a folder."""

import mimetypes
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from fullrank.errors import FullrankError
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.client.api import Client
from fullrank_cli.client.session import CHUNK_BYTES
from fullrank_cli.output.progress import progress_bar
from fullrank_cli.output.results import note
from fullrank_cli.streams import bytes_left
from fullrank_cli.transfers.batch import Batch, Tally
from fullrank_runtime.tasks import readable

# A compressed file is stored as it is, so its type is the compression's and not the content's.
_COMPRESSED_TYPES = {
    "gzip": "application/gzip",
    "bzip2": "application/x-bzip2",
    "xz": "application/x-xz",
}


async def upload(
    client: Client,
    source: BinaryIO,
    remote: Remote,
    *,
    name: str,
    code: str | None,
    on_chunk: Callable[[bytes], object],
) -> Document:
    """Store what is left of `source`, whose local name is `name`."""
    reader = _SourceReader(source, name, on_chunk)
    return await client.put(
        remote.bucket,
        remote.key,
        reader.read,
        reader.size,
        code=code,
        content_type=_guess_type(remote.key) or _guess_type(name),
    )


async def upload_folder(client: Client, folder: Path, remote: Remote, code: str | None) -> Tally:
    """Store each file under the remote's prefix and its own path within the folder."""
    # A wrong bucket, code or token is then one line, and not one for each file.
    await client.check_put(remote.bucket, remote.prefix or "/", code=code)
    tally = Tally()
    sizes = dict(_walk(folder, tally))

    warnings: set[str] = set()

    async def send(path: Path) -> int:
        place = Remote(remote.bucket, remote.prefix + path.relative_to(folder).as_posix())
        with path.open("rb") as source:
            stored = await upload(
                client, source, place, name=str(path), code=code, on_chunk=lambda c: advance(len(c))
            )
        if warning := stored.get("warning"):
            warnings.add(warning)
        return int(stored["size"])

    with progress_bar(str(folder), sum(sizes.values())) as advance:
        async with Batch(tally) as batch:
            for path, size in sizes.items():
                await batch.add(str(path), partial(send, path), size)
    for warning in sorted(warnings):
        note(warning)
    return tally


def _walk(root: Path, tally: Tally) -> Iterator[tuple[Path, int]]:
    """Yield each regular file, or link to one, with its size."""
    folders = [root]
    while folders:
        folder = folders.pop()
        try:
            with os.scandir(folder) as scan:
                entries = sorted(scan, key=lambda entry: entry.name)
        except OSError as error:
            tally.fail(str(folder), error)
            continue
        for entry in entries:
            path = folder / entry.name
            try:
                if entry.is_dir(follow_symlinks=False):
                    folders.append(path)
                elif entry.is_symlink() and not os.path.isfile(path):  # noqa: PTH113
                    tally.skip(str(path), "It is a symbolic link, and not to a file.")
                elif entry.is_file():
                    yield path, entry.stat().st_size
                else:
                    tally.skip(str(path), "It is not a regular file.")
            except OSError as error:
                tally.fail(str(path), error)


class _SourceReader:
    """Reads `size` bytes or raises. With no size, it reads everything."""

    def __init__(self, source: BinaryIO, name: str, on_chunk: Callable[[bytes], object]) -> None:
        left = bytes_left(source)
        # Files such as those in /proc claim to be empty.
        self.size = self._left = left or None
        self._may_block = left is None
        self._descriptor = source.fileno()
        self._name = name
        self._on_chunk = on_chunk

    async def read(self) -> bytes:
        if self._left == 0:
            return b""
        if self._may_block:
            # Wait in the loop, which still hears a refusal or Ctrl-C while a pipe is silent.
            # The loop cannot watch a device such as /dev/zero, which never makes a read wait.
            with suppress(OSError):
                await readable(self._descriptor)
        try:
            # Not `source.read`, which takes a pipe that would block for one that has ended.
            chunk = os.read(self._descriptor, min(CHUNK_BYTES, self._left or CHUNK_BYTES))
        except OSError as error:
            raise FullrankError(
                f"{self._name} cannot be read: {error.strerror}. Nothing was stored."
            ) from None
        if self._left:
            if not chunk:
                raise FullrankError(f"{self._name} shrank while it was read. Nothing was stored.")
            self._left -= len(chunk)
        self._on_chunk(chunk)
        return chunk


def _guess_type(name: str) -> str | None:
    # The suffix alone, since `guess_type` reads its argument as a URL.
    kind, compression = mimetypes.guess_type(f"file{PurePosixPath(name).suffix}")
    return _COMPRESSED_TYPES.get(compression) if compression else kind
