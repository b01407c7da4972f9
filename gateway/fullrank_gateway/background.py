"""Background work that goes on whatever fails."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from fullrank.errors import FullrankError
from fullrank_gateway.errors import CatalogDamagedError, CatalogStalledError, CatalogUnwritableError
from fullrank_runtime.tasks import stop, together

log = logging.getLogger("fullrank.healing")

Item = TypeVar("Item")
Work = Callable[[], Awaitable[object]]


@asynccontextmanager
async def in_background(*loops: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        yield
    finally:
        await stop(tasks)


async def repeat(work: Work, interval: float, *, share: float | None = None) -> None:
    """Pause for `interval` before each call, or longer to keep to a `share` of the time."""
    clock, pause = asyncio.get_running_loop().time, interval
    while True:
        await asyncio.sleep(pause)
        began = clock()
        await attempt(work)
        pause = max(interval, (clock() - began) / share) if share else interval


async def few_at_once(
    work: Callable[[Item], Awaitable[object]], items: Iterable[Item], most: int = 32
) -> None:
    """Work on each item. One that takes long holds up no other. The first error stops the rest."""
    waiting = iter(items)

    async def take_turns() -> None:
        for item in waiting:
            await work(item)

    await together(take_turns() for _ in range(most))


async def attempt(work: Work) -> bool:
    try:
        await work()
    except (CatalogDamagedError, CatalogStalledError, CatalogUnwritableError) as error:
        # These last, and the catalog has logged them once.
        log.debug("Background work failed, and will be tried again. %s", error)
    except FullrankError as error:
        log.error("Background work failed, and will be tried again. %s", error)
    except Exception:
        log.exception("Background work failed, and will be tried again.")
    else:
        return True
    return False
