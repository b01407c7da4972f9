"""Running coroutines side by side, such that none outlives its owner, and waiting for input."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Coroutine, Iterable
from typing import Any, TypeVar

Result = TypeVar("Result")


async def stop(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancel the tasks and wait for them. Their errors no longer matter."""
    running = []
    for task in tasks:
        if not task.done() and task.cancel():
            running.append(task)
        elif not task.cancelled():
            task.exception()
    if running:
        await asyncio.gather(*running, return_exceptions=True)


async def together(work: Iterable[Coroutine[Any, Any, Result]]) -> list[Result]:
    """Return all the results in order. The first error stops the rest, and is raised as it is.

    `asyncio.TaskGroup` would wrap that error, and lose a cancellation if a task's clean-up failed.
    """
    tasks: list[asyncio.Task[Result]] = []
    try:
        for coroutine in work:
            tasks.append(asyncio.create_task(coroutine))
        if tasks:
            # `gather` would pass a cancellation on, and `stop` would then interrupt the clean-up.
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        return [task.result() for task in tasks if task.done()]
    except BaseException:
        await stop(tasks)
        raise


async def ahead(
    work: Iterable[Coroutine[Any, Any, Result]], depth: int
) -> AsyncGenerator[Result, None]:
    """Yield the results in order, with at most `depth` under way. Close it after use."""
    running: deque[asyncio.Task[Result]] = deque()
    try:
        for coroutine in work:
            running.append(asyncio.create_task(coroutine))
            if len(running) == depth:
                yield await running.popleft()
        while running:
            yield await running.popleft()
    finally:
        await stop(running)


async def readable(descriptor: int) -> None:
    """Wait until a read would not block. Raises OSError if the loop cannot watch the file."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
