"""Keeping arithmetic off the event loop, where that is worth a switch of threads."""

from collections.abc import Callable
from typing import TypeVar

from fullrank.codes import Code
from fullrank_runtime.threads import Threads

Result = TypeVar("Result")

QUICK_BYTES = 64 << 10
# Planning a larger stripe, and compiling its program, can take many milliseconds.
_QUICK_ROWS = 64
# Uploads and downloads do not wait behind slow work, such as reviewing a code.
_CODERS = Threads()


async def compute(work: Callable[[], Result], size: int = 0, code: Code | None = None) -> Result:
    """Run `work`, which goes through `size` bytes and may plan for `code`."""
    if size <= QUICK_BYTES and (code is None or code.n * code.alpha <= _QUICK_ROWS):
        return work()
    return await _CODERS.run(work)
