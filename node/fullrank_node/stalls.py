"""Telling when an embedded database is too slow to be used from the event loop."""

import time
from collections.abc import Callable

# A query takes far less if its pages are in memory or on flash, and more if a disk has to seek.
_ALLOWED_SECONDS = 0.002
# Queries may overrun by this much together, since a busy machine holds up one now and then.
_GRACE_SECONDS = 0.25
# Past that, a slow disk gets about a twentieth of the loop's time.
_REST_PER_STALL = 20
_MOST_REST_SECONDS = 600.0


class Stalls:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._overrun = 0.0
        self._resting_until = 0.0

    def begin(self) -> float | None:
        """Return the time, for `end`, or None if queries belong in threads for now."""
        now = self._clock()
        return now if now >= self._resting_until else None

    def end(self, began: float, queries: int = 1) -> None:
        now = self._clock()
        self._overrun = max(0.0, self._overrun + now - began - queries * _ALLOWED_SECONDS)
        if (excess := self._overrun - _GRACE_SECONDS) > 0:
            self._resting_until = now + min(excess * _REST_PER_STALL, _MOST_REST_SECONDS)
            self._overrun = _GRACE_SECONDS
