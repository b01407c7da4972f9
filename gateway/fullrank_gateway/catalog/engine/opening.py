"""Bringing a catalog up to today's format as it is opened."""

import logging
import math
import time
from functools import partial

from sqlalchemy.exc import DBAPIError

from fullrank_gateway.catalog.clock import Clock, WallClock
from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.backend import Backend
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.log_lines import CONVERTING
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.catalog")

_PROGRESS_SECONDS = 5.0


async def open_and_migrate(backend: Backend, wall_clock: WallClock) -> Clock:
    """It can be cancelled between any two transactions, and goes on from there the next time."""
    reported = -math.inf
    while isinstance(outcome := await in_thread(_take_step, backend, wall_clock), str):
        if reported == -math.inf:
            log.warning(
                "%s to format %d. If this is interrupted, the next start goes on with it.",
                *(CONVERTING, versioning.FORMAT_VERSION),
            )
            reported = time.monotonic()
        elif time.monotonic() - reported >= _PROGRESS_SECONDS:
            log.warning("%s: %s.", CONVERTING, outcome)
            reported = time.monotonic()
        await reach(FaultPoint.MIGRATION_STEP)
    if reported > -math.inf:
        log.warning("%s has ended.", CONVERTING)
    return outcome


def _take_step(backend: Backend, wall_clock: WallClock) -> Clock | str:
    """Return the catalog's clock once it is current, and until then how far the migration is."""
    try:
        return backend.making_room(partial(_migrate, backend, wall_clock))
    except DBAPIError as error:
        if backend.is_deadlock(error):
            # A gateway of the earlier release reads the tables in any order as they are altered.
            return "waiting for the reads of other gateways"
        if not backend.open_for_reading(error):
            raise
        with backend.connect() as connection:
            if not versioning.is_current(connection):
                raise
            return Clock(connection, wall_clock)


def _migrate(backend: Backend, wall_clock: WallClock) -> Clock | str:
    with backend.opening(), backend.engine.begin() as connection:
        backend.begin_migration(connection)
        if progress := versioning.migrate(connection):
            return progress
        if (clock := Clock(connection, wall_clock)).is_new:
            clock.synchronize(connection)
        return clock
