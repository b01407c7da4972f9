"""The file that makes a directory a node."""

import secrets
from pathlib import Path
from typing import Annotated

import msgspec

from fullrank.disk import LOCK_NAME, replacing
from fullrank.errors import NewerFormatError, SetupError

FORMAT_VERSION = 1
FILE_NAME = "node.json"


class _Versioned(msgspec.Struct):
    format: int


class _Identity(_Versioned):
    id: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]+\Z")]


def require_node(directory: Path) -> None:
    """Refuse a directory that is not a node, without creating anything in it."""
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


def load_or_create(directory: Path) -> str:
    """Return the node's id, and give it one if the directory is empty."""
    path = directory / FILE_NAME
    if not path.exists():
        harmless = (LOCK_NAME, "lost+found")
        for entry in directory.iterdir():
            if entry.name not in harmless and not entry.name.startswith("."):
                raise SetupError(
                    f"{directory} has no {FILE_NAME} and is not empty: it holds {entry.name!r}. "
                    "A new node needs an empty directory."
                )
        with replacing(path) as file:
            file.write(msgspec.json.encode(_Identity(FORMAT_VERSION, secrets.token_hex(8))) + b"\n")
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    try:
        if (found := msgspec.json.decode(text, type=_Versioned).format) > FORMAT_VERSION:
            raise NewerFormatError(f"The node's store in {directory}", found, FORMAT_VERSION)
        return msgspec.json.decode(text, type=_Identity).id
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise SetupError(f"{path} is damaged: {error}.") from None
