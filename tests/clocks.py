"""Jumps of the wall clock, and time that passes for the cluster."""

import time
from contextlib import contextmanager

from fullrank_gateway.catalog import clock

DAY = 24 * 60 * 60
YEAR = 365 * DAY


class WallClock:
    """The date as a gateway sees it. The monotonic clock goes on as it was."""

    def __init__(self, error=0):
        # In seconds.
        self.error = error

    def __call__(self):
        return time.time() + self.error

    @contextmanager
    def jump(self, seconds):
        """Have the date off by so much more, for the length of the block."""
        self.error += seconds
        try:
            yield
        finally:
            self.error -= seconds


async def pass_time(seconds, *gateways):
    """Move the cluster's clock on, as if these gateways of one catalog had run for so long."""

    def advance(connection):
        later = clock.now(connection) + seconds
        clock.save(connection, clock.load(connection)._replace(seconds=later))

    await gateways[0].catalog.write(advance)
    for gateway in gateways:
        await gateway.catalog.save_time()
