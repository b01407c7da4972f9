"""The id that ties the log lines of one request or job together, across processes."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

HEADER = "X-Request-Id"

_VALID = re.compile(r"[A-Za-z0-9._:-]{1,64}")
_current: ContextVar[str] = ContextVar("request_id", default="")


def current() -> str:
    return _current.get()


@contextmanager
def tracing(offered: str = "") -> Iterator[str]:
    """Give this id to the block and the tasks that it starts, and yield it.

    An id that is missing, long or more than a plain word is replaced by a new one.
    """
    request_id = offered if _VALID.fullmatch(offered) else secrets.token_hex(8)
    before = _current.set(request_id)
    try:
        yield request_id
    finally:
        _current.reset(before)
