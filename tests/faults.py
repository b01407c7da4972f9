"""Arming the gateway's fault points. A block fails if its point was never reached."""

import asyncio
from contextlib import contextmanager

from fullrank_gateway.fault_points import ARMED, FaultPoint


class Crash(Exception):
    pass


@contextmanager
def armed(point, action=None, *, once=False, required=True):
    """Have every gateway of this process await `action(*details)` at the point.

    It yields a list, which gets the details each time that the point is reached.
    """
    point, reached = FaultPoint(point), []
    assert point not in ARMED, f"{point} is armed already."

    async def act(*details):
        reached.append(details)
        if action and not (once and len(reached) > 1):
            await action(*details)

    ARMED[point] = act
    try:
        yield reached
    finally:
        del ARMED[point]
    assert reached or not required, f"The fault point {point} was never reached."


def crashing(point, error=Crash):
    async def crash(*_):
        raise error

    return armed(point, crash)


@contextmanager
def holding(point, **options):
    """Hold whatever comes to the point until the block ends. The event says that something has."""
    reached, released = asyncio.Event(), asyncio.Event()

    async def hold(*_):
        reached.set()
        await released.wait()

    try:
        with armed(point, hold, **options):
            yield reached
    finally:
        released.set()
