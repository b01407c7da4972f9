"""The file that makes a directory a node, and a copy for when it or store.db is damaged."""

import logging
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec
from xxhash import xxh3_64_hexdigest

from fullrank.disk import LOCK_NAME, replacing
from fullrank.errors import NewerFormatError, SetupError
from fullrank_node.protocol.errors import NodeError

log = logging.getLogger("fullrank.node")

FORMAT_VERSION = 1
FILE_NAME = "node.json"
_COPY_NAME = "node.copy"


class _Versioned(msgspec.Struct):
    format: int


class _Identity(_Versioned):
    id: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]+\Z")]


class _Copy(msgspec.Struct):
    id: str
    cluster: str
    checksum: str


def require_present(directory: Path) -> None:
    """Raises NodeError, or OSError if the disk cannot say."""
    try:
        (directory / FILE_NAME).stat()
    except (FileNotFoundError, NotADirectoryError):
        raise NodeError(f"{FILE_NAME} has gone from the data directory.") from None


def require_readable(directory: Path) -> None:
    """Raises OSError if the disk itself, past the page cache, gives neither of the two files."""

    def read(name: str) -> None:
        with (directory / name).open("rb", buffering=0) as file:
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            file.read()

    try:
        read(_COPY_NAME)
    except OSError:
        read(FILE_NAME)


def is_node(directory: Path) -> bool:
    with suppress(SetupError):
        require_node(directory)
        return True
    return False


def cluster_in_copy(directory: Path) -> str:
    return copy.cluster if (copy := _read_copy(directory)) else ""


def keep_copy(directory: Path, node: str, cluster: str) -> None:
    """Write the copy if it is missing or damaged. A node of no cluster has nothing to lose."""
    copy = _Copy(node, cluster, _checksum(node, cluster))
    if cluster and _read_copy(directory) != copy:
        with suppress(OSError), replacing(directory / _COPY_NAME) as file:
            file.write(msgspec.json.encode(copy) + b"\n")


def require_node(directory: Path) -> None:
    """Refuse a directory that is not a node, without creating anything in it."""
    if _read_copy(directory):
        return
    try:
        (directory / FILE_NAME).stat()
    except (FileNotFoundError, NotADirectoryError):
        raise SetupError(
            f"{directory} is not a node's data directory. Mount its disk. "
            "To make it a new, empty node, run `fullrank init` on it, or pass --init."
        ) from None
    except OSError as error:
        raise SetupError(
            f"The data directory {directory} cannot be read: {error.strerror}."
        ) from None


def load_or_create(directory: Path, new_id: str | None = None) -> str:
    """Return the node's id, and give it `new_id` or a random one if the directory is empty."""
    path = directory / FILE_NAME
    if copy := _read_copy(directory):
        with suppress(SetupError, OSError):
            if _load(directory) == copy.id:
                return copy.id
        log.error("%s is damaged or missing, and is written again from %s.", path, _COPY_NAME)
        with suppress(OSError):
            _save(directory, copy.id)
        return copy.id
    if not path.exists():
        harmless = (LOCK_NAME, "lost+found")
        for entry in directory.iterdir():
            if entry.name not in harmless and not entry.name.startswith("."):
                raise SetupError(
                    f"{directory} has no {FILE_NAME} and is not empty: it holds {entry.name!r}. "
                    "A new node needs an empty directory."
                )
        _save(directory, new_id or secrets.token_hex(8))
    return _load(directory)


def _save(directory: Path, node: str) -> None:
    with replacing(directory / FILE_NAME) as file:
        file.write(msgspec.json.encode(_Identity(FORMAT_VERSION, node)) + b"\n")


def _read_copy(directory: Path) -> _Copy | None:
    with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
        copy = msgspec.json.decode((directory / _COPY_NAME).read_bytes(), type=_Copy)
        return copy if copy.checksum == _checksum(copy.id, copy.cluster) else None
    return None


def _checksum(node: str, cluster: str) -> str:
    return xxh3_64_hexdigest(f"{node}/{cluster}".encode())


def _load(directory: Path) -> str:
    path = directory / FILE_NAME
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    try:
        if (found := msgspec.json.decode(text, type=_Versioned).format) > FORMAT_VERSION:
            raise NewerFormatError(f"The node's store in {directory}", found, FORMAT_VERSION)
        return msgspec.json.decode(text, type=_Identity).id
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise SetupError(f"{path} is damaged: {error}.") from None
