import asyncio
from contextlib import aclosing

import pytest

from fullrank_runtime.batching import Batcher
from fullrank_runtime.tasks import ahead, stop, together


async def settle():
    """Let every task that can run do so."""
    for _ in range(10):
        await asyncio.sleep(0)


async def value(result, turns=0):
    for _ in range(turns):
        await asyncio.sleep(0)
    if isinstance(result, Exception):
        raise result
    return result


async def endless(cleaned, turns=1):
    try:
        await asyncio.Event().wait()
    finally:
        cleaned.append(await value(turns, turns))


async def test_together_keeps_the_order():
    assert await together([value("a", 3), value("b")]) == ["a", "b"]
    assert await together([]) == []


async def test_together_stops_the_rest_at_the_first_error():
    cleaned = []
    with pytest.raises(KeyError):
        await together([endless(cleaned), value(ValueError(), 50), value(KeyError(), 1)])
    assert cleaned == [1]


async def test_a_cancelled_together_lets_every_clean_up_finish():
    cleaned = []
    task = asyncio.create_task(together([endless(cleaned, 0), endless(cleaned, 9)]))
    await settle()
    await stop([task])
    assert (task.cancelled(), cleaned) == (True, [0, 9])


async def test_together_leaves_no_task_when_making_the_work_fails():
    before = asyncio.all_tasks()
    with pytest.raises(ZeroDivisionError):
        await together(endless([], 1 // number) for number in (1, 0))
    assert asyncio.all_tasks() == before


async def test_ahead_keeps_the_order_and_its_depth():
    begun = []

    def work():
        for number in range(6):
            begun.append(number)
            yield value(number, 6 - number)

    seen = [(number, len(begun)) async for number in ahead(work(), 3)]
    assert seen == [(0, 3), (1, 4), (2, 5), (3, 6), (4, 6), (5, 6)]


async def test_closing_ahead_stops_what_is_under_way():
    cleaned = []
    async with aclosing(ahead([value("a", 1), endless(cleaned)], 2)) as results:
        assert await anext(results) == "a"
    assert cleaned == [1]


class Flushes:
    def __init__(self):
        self.batches = []
        self.gate = asyncio.Event()

    async def __call__(self, items):
        self.batches.append(items)
        await self.gate.wait()
        return [ValueError(item) if item < 0 else 10 * item for item in items]


async def test_items_that_arrive_during_a_flush_share_the_next_up_to_its_weight():
    flush = Flushes()
    batcher, calls = Batcher(flush, limit=5, weight=abs), []
    for item in (1, 2, -1, 3, 9, 1):
        calls.append(batcher.submit(item))
        await settle()
    calls[1].cancel()
    flush.gate.set()
    await batcher.drain()
    assert flush.batches == [[1], [2, -1, 3], [9], [1]]
    first, cancelled, failed, *rest = await asyncio.gather(*calls, return_exceptions=True)
    assert (first, rest) == (10, [30, 90, 10])
    assert (type(cancelled), type(failed)) == (asyncio.CancelledError, ValueError)


@pytest.mark.parametrize("outcome", [ValueError("failed"), ["too few"]])
async def test_a_failed_flush_fails_its_batch_and_no_other(outcome):
    outcomes = iter([outcome, ["fine"]])
    batcher = Batcher(lambda _: value(next(outcomes)), limit=2)
    *failed, last = await asyncio.gather(*map(batcher.submit, "abc"), return_exceptions=True)
    assert ([type(each) for each in failed], last) == ([ValueError, ValueError], "fine")


async def test_a_cancelled_flush_leaves_no_caller_waiting():
    async def flush(_):
        raise asyncio.CancelledError

    batcher = Batcher(flush, limit=1)
    outcomes = await asyncio.gather(*map(batcher.submit, "ab"), return_exceptions=True)
    assert [type(each) for each in outcomes] == [asyncio.CancelledError] * 2
