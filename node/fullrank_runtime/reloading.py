"""Values that follow the files which they were read from."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from fullrank.errors import SetupError
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.reload")

Value = TypeVar("Value")

LOOK_SECONDS = 0.5


class Reloadable(Generic[Value]):
    """`load` raises SetupError: at once for the caller, and later into the log.

    A change counts once two looks in a row agree, so that a file is not taken while half written,
    nor a certificate before its key. A change that cannot be loaded leaves `value` as it was.
    """

    def __init__(
        self, paths: Sequence[Path], load: Callable[[], Value], describe: Callable[[Value], str]
    ) -> None:
        self._paths = paths
        self._load = load
        self._describe = describe
        self._loaded = self._seen = self._marks()
        self._complaint = ""
        self.value = load()

    async def follow(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            await in_thread(self.look)

    def look(self) -> None:
        before, self._seen = self._seen, self._marks()
        if self._seen == self._loaded or self._seen != before:
            return
        try:
            value = self._load()
        except Exception as error:
            # It is tried again, as a certificate that is not valid yet soon will be.
            if str(error) != self._complaint:
                is_fault = not isinstance(error, SetupError)
                log.error("%s What was read before stays in use.", error, exc_info=is_fault)
            self._complaint = str(error)
            return
        if self._marks() == self._seen:
            self.value, self._loaded, self._complaint = value, self._seen, ""
            log.info("Read %s again. %s", self._paths[0], self._describe(value))

    def _marks(self) -> list[tuple[int, ...]]:
        return [_mark(path) for path in self._paths]


def _mark(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
