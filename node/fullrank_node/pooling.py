"""Small requests to one node, sent together."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from fullrank_node import tracing

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool(Generic[Item, Result]):
    """What is asked during one exchange with the node goes into the next. It never waits for more.

    `exchange` returns a result or an exception for each item, or raises for them all. Unlike a
    `Batcher`, this drops whatever nobody waits for any more, so a stalled node piles nothing up.
    """

    def __init__(
        self, exchange: Callable[[list[Item]], Awaitable[Sequence[Result | Exception]]], limit: int
    ) -> None:
        self._exchange = exchange
        self._limit = limit
        # Each with the id of the request that it serves.
        self._waiting: dict[asyncio.Future[Result], tuple[Item, str]] = {}
        self._sent: set[asyncio.Future[Result]] = set()
        self._task: asyncio.Task[None] | None = None

    async def ask(self, item: Item) -> Result:
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting[answer] = item, tracing.current()
        if self._task is None:
            self._start()
        try:
            return await answer
        except asyncio.CancelledError:
            self._withdraw(answer)
            raise

    def _withdraw(self, answer: asyncio.Future[Result]) -> None:
        self._waiting.pop(answer, None)
        if answer in self._sent:
            self._sent.remove(answer)
            if not self._sent and self._task:
                self._task.cancel()

    def _start(self) -> None:
        self._task = asyncio.create_task(self._send())
        self._task.add_done_callback(self._go_on)

    def _go_on(self, _: object) -> None:
        self._task = None
        while self._sent:
            self._sent.pop().cancel()
        if self._waiting:
            self._start()

    async def _send(self) -> None:
        answers = list(self._waiting)[: self._limit]
        if not answers:
            return
        items, requests = zip(*map(self._waiting.pop, answers), strict=True)
        self._sent.update(answers)
        try:
            # An exchange that serves several requests belongs to none of them.
            with tracing.continuing(requests[0] if len(set(requests)) == 1 else ""):
                results = await self._exchange(list(items))
        except Exception as error:
            results = [error] * len(answers)
        for answer, result in zip(answers, results, strict=True):
            if answer.done():
                continue
            if isinstance(result, Exception):
                answer.set_exception(result)
            else:
                answer.set_result(result)
        self._sent.clear()
