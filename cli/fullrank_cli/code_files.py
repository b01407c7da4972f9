"""Codes that are given as a matrix in a file."""

import re
from pathlib import PurePath
from typing import TYPE_CHECKING

from fullrank.errors import InvalidCodeError
from fullrank_cli.streams import reading

if TYPE_CHECKING:
    from fullrank.codes import Code
    from fullrank.codes.own.code import OwnCode


def named_code(name: str) -> "Code":
    """Return a built-in code, or the one in a file if the name has a dot or a slash."""
    from fullrank.codes import get_code

    return read_matrix_file(name)[0] if re.search("[./]", name) else get_code(name)


def read_matrix_file(file: str) -> tuple["OwnCode", list[str]]:
    from fullrank.codes.own.design import read_code

    try:
        return read_code(content_of(file), fallback=name_from(file) or "code")
    except InvalidCodeError as error:
        raise InvalidCodeError(f"{'Standard input' if file == '-' else file}: {error}") from None


def content_of(file: str) -> bytes:
    """Read one byte past the limit at most, which is enough for the file to be refused."""
    from fullrank.codes.own.limits import MAX_FILE_BYTES

    with reading(file) as source:
        return source.read(MAX_FILE_BYTES + 1)


def name_from(file: str) -> str | None:
    """Return what a code is called when neither its file nor its user gives a name."""
    return "-".join(re.findall("[a-z0-9]+", PurePath(file).stem.lower()[:60])) or None
