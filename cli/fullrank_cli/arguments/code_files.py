"""Codes that are given as a matrix in a file."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import PurePath
from typing import TYPE_CHECKING

from fullrank.errors import InvalidCodeError
from fullrank_cli.client import RefusedError
from fullrank_cli.streams import reading

if TYPE_CHECKING:
    from fullrank.codes import Code
    from fullrank.codes.own.code import OwnCode
    from fullrank_cli.client.api import Client


def named_code(name: str) -> "Code":
    """Return a built-in code, or the one in a file if the name has a dot or a slash."""
    from fullrank.codes import get_code

    return read_matrix_file(name)[0] if re.search("[./]", name) else get_code(name)


async def make_known(code: "Code", client: "Client") -> None:
    """Add the code to a cluster, unless it is built in."""
    from fullrank.codes.own.code import OwnCode

    if isinstance(code, OwnCode):
        await client.add_code(code.name, json.dumps(code.source, separators=(",", ":")).encode())


def read_matrix_file(file: str) -> tuple["OwnCode", list[str]]:
    from fullrank.codes.own.design import read_code

    with naming(file):
        return read_code(content_of(file), fallback=_name_from(file) or "code")


def content_of(file: str) -> bytes:
    """Read one byte past the limit at most, which is enough for the file to be refused."""
    from fullrank.codes.own.limits import MAX_FILE_BYTES

    with reading(file) as source:
        return source.read(MAX_FILE_BYTES + 1)


def name_for(file: str, content: bytes, chosen: str | None) -> str:
    """Return the name to add a code under. It lasts for ever, so none is made up."""
    from fullrank.codes.own.files.source import read_source
    from fullrank.codes.own.limits import full_name

    for name in (chosen, read_source(content).name, _name_from(file)):
        if name is not None:
            return full_name(name)
    raise InvalidCodeError("The code has no name. Give it one with --name.")


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Begin what is said about a matrix, here or by a gateway, with its file."""
    try:
        yield
    except (InvalidCodeError, RefusedError) as error:
        if isinstance(error, RefusedError) and error.status != HTTPStatus.BAD_REQUEST:
            raise
        raise InvalidCodeError(f"{'Standard input' if file == '-' else file}: {error}") from None


def _name_from(file: str) -> str | None:
    # A shell's <(...) is /dev/fd/63.
    stem = "" if file.startswith(("/dev/", "/proc/")) else PurePath(file).stem
    return "-".join(re.findall("[a-z0-9]+", stem.lower()[:60])) or None
