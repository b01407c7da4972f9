"""Asking again when the gateway is busy."""

import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from fullrank_cli.client.errors import BusyError

_PATIENCE_SECONDS = 120
# More than the sockets' buffers take while a request waits for its place.
_MOST_KEPT_BYTES = 16 << 20


class Patience:
    """That of one request. `closed` ends a wait."""

    def __init__(self, closed: threading.Event) -> None:
        self._closed = closed
        self._until = time.monotonic() + _PATIENCE_SECONDS

    def wait(self, refusal: BusyError) -> None:
        """Raises the refusal if it is time to give up."""
        # Those that were refused together should not come back together.
        seconds = refusal.seconds * random.uniform(1, 1.5)
        if time.monotonic() + seconds > self._until or self._closed.wait(seconds):
            raise refusal


class Replay:
    """Chunks that can be sent again, even from a pipe, until the gateway has asked for them."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.is_possible = True
        self._rest = iter(chunks)
        self._kept: list[bytes] = []
        self._size = 0

    def chunks(self, is_invited: Callable[[], bool]) -> Iterator[bytes]:
        yield from self._kept
        for chunk in self._rest:
            self._size += len(chunk)
            if self._size > _MOST_KEPT_BYTES or is_invited():
                self.is_possible, self._kept = False, []
            else:
                self._kept.append(chunk)
            yield chunk
