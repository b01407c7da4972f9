"""Ids of versions and extents: 32 hex digits, of which the last 24 are random.

The first 8 count up from a random start, which is drawn anew several times a second. Small files
that are committed together then share the pages of the catalog's and the nodes' indexes, where
wholly random ids would have each write pages of its own. Over time, ids still spread evenly.
"""

import time
from collections.abc import Callable
from random import Random, SystemRandom

_REDRAW_SECONDS = 0.25


class Ids:
    """A gateway's source of ids and other random choices. The ids decide where pieces go.

    A test may seed `random`, so no secret, token or nonce may come from it.
    """

    def __init__(
        self, random: Random | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.random = random or SystemRandom()
        self._clock = clock
        self._number = 0
        self._until = -1.0

    def new(self) -> str:
        if (now := self._clock()) > self._until:
            self._number, self._until = self.random.getrandbits(32), now + _REDRAW_SECONDS
        self._number = (self._number + 1) % 2**32
        return f"{self._number:08x}{self.random.randbytes(12).hex()}"
