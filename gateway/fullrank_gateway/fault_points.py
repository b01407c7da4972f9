"""The places at which a test can hold a gateway, or make it fail.

Only code in the gateway's own process can arm one. No request, setting or variable does.
"""

import asyncio
from collections.abc import Awaitable, Callable
from enum import StrEnum, auto


class FaultPoint(StrEnum):
    # An upload's pieces are on the nodes, and it has yet to check that they are still safe.
    UPLOAD_WRITTEN = auto()
    BEFORE_COMMIT = auto()
    # A transaction has locked its keys and numbered its changes, and has yet to commit.
    IN_COMMIT = auto()
    # The catalog has the change, and no node has its record.
    BEFORE_RECORD = auto()
    AFTER_RECORD = auto()
    BEFORE_JOB = auto()
    BEFORE_SWEEP = auto()
    # A sweep has read a page of the catalog's records, and has yet to ask the nodes for theirs.
    BEFORE_RECORD_LISTING = auto()
    BEFORE_SCRUB_PAGE = auto()
    AFTER_SURVEY_PAGE = auto()
    # The nodes have a batch's new pieces, and the catalog does not know of them yet.
    PIECES_REBUILT = auto()
    # One more transaction of a migration has been committed.
    MIGRATION_STEP = auto()
    # `catalog move` has filled the new catalog, and has yet to set the old one aside.
    CATALOG_COPIED = auto()


ARMED: dict[FaultPoint, Callable[..., Awaitable[object]]] = {}


async def reach(point: FaultPoint, *details: object) -> None:
    if action := ARMED.get(point):
        await action(*details)


def reach_from_thread(point: FaultPoint, loop: asyncio.AbstractEventLoop) -> None:
    if point in ARMED:
        asyncio.run_coroutine_threadsafe(reach(point), loop).result()
