"""Reading many nodes' sorted listings side by side, in bounded memory."""

import asyncio
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable, Collection, Coroutine
from typing import Any, TypeVar

from fullrank_gateway.settings import Tuning
from fullrank_runtime.tasks import stop

Source = TypeVar("Source")
Item = TypeVar("Item")
Key = TypeVar("Key", str, bytes)

# A longer page saves nothing more.
_LONGEST_PAGE = 2_000


def page_length(sources: Collection[object], tuning: Tuning) -> int:
    """The more nodes there are, the less each is asked for at a time."""
    return max(1, min(_LONGEST_PAGE, tuning.rebuild_listing // max(1, len(sources))))


async def merged(
    sources: Collection[Source],
    fetch: Callable[[Source, Key], Coroutine[Any, Any, list[Item]]],
    key: Callable[[Item], Key],
    start: Key,
) -> AsyncGenerator[dict[Source, list[Item]], None]:
    """Yield all that each source has in one range of keys after another. Close it after use.

    `fetch` returns a source's next page above a key, and an empty page ends that source. Two pages
    of each source wait at most, and the next ones are fetched while the caller works.
    """
    waiting: dict[Source, list[Item]] = {source: [] for source in sources}
    # The latest page's last key and length, for each source that may have more.
    latest = dict.fromkeys(sources, (start, 1))

    def fetch_more() -> dict[Source, asyncio.Task[list[Item]]]:
        # Not only those that have run dry, or each range would end at the next node's page.
        return {
            source: asyncio.create_task(fetch(source, last))
            for source, (last, length) in latest.items()
            if len(waiting[source]) < length
        }

    fetching = fetch_more()
    try:
        while fetching:
            for source, task in fetching.items():
                if page := await task:
                    waiting[source] += page
                    latest[source] = key(page[-1]), len(page)
                else:
                    del latest[source]
            # Up to here, every source has said all that it has.
            until = min((last for last, _ in latest.values()), default=None)
            ready = {}
            for source, items in waiting.items():
                if cut := len(items) if until is None else bisect_right(items, until, key=key):
                    ready[source], waiting[source] = items[:cut], items[cut:]
            fetching = fetch_more()
            if ready:
                yield ready
    finally:
        await stop(fetching.values())
