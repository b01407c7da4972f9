import asyncio
from unittest.mock import Mock

import pytest

from fullrank_node.client.node_client import NodeClient
from fullrank_runtime.batching import Batcher
from tests.harness import eventually, noise

pytestmark = pytest.mark.sqlite


class Node:
    """It answers when told to. It refuses negative items, and fails altogether at a zero."""

    def __init__(self):
        self.batches, self.abandoned = [], []
        self.turns = asyncio.Semaphore(0)
        self.batcher = Batcher(self._exchange, limit=64, cancellable=True, fail_waiting=True)

    async def _exchange(self, items):
        self.batches.append(items)
        try:
            await self.turns.acquire()
        except asyncio.CancelledError:
            self.abandoned.append(items)
            raise
        if 0 in items:
            raise ConnectionError
        return [ValueError(item) if item < 0 else 10 * item for item in items]

    async def sent(self, *items):
        before, answers = len(self.batches), [self.batcher.submit(item) for item in items]
        await eventually(lambda: len(self.batches) > before)
        return answers

    async def outcomes(self, answers):
        for _ in answers:
            self.turns.release()
        results = await asyncio.gather(*answers, return_exceptions=True)
        return [x if isinstance(x, int) else type(x) for x in results]


async def test_what_is_asked_during_an_exchange_shares_the_next_and_fails_alone():
    node = Node()
    answers = [*await node.sent(1), *map(node.batcher.submit, (2, -3, 4))]
    assert await node.outcomes(answers) == [10, 20, ValueError, 40]
    assert node.batches == [[1], [2, -3, 4]]


async def test_an_exchange_has_a_bounded_size():
    node = Node()
    assert await node.outcomes(await node.sent(*range(1, 101))) == list(range(10, 1010, 10))
    assert list(map(len, node.batches)) == [64, 36]


async def test_an_exchange_goes_on_until_nobody_waits_for_it():
    node = Node()
    left, kept = await node.sent(1, 2)
    left.cancel()
    assert await node.outcomes([kept]) == [20]
    (stalled,) = await node.sent(3)
    withdrawn, later = node.batcher.submit(4), node.batcher.submit(5)
    withdrawn.cancel()
    stalled.cancel()
    await eventually(lambda: len(node.batches) == 3)
    assert await node.outcomes([later]) == [50]
    assert (node.batches[1:], node.abandoned) == ([[3], [5]], [[3]])


async def test_a_failed_exchange_fails_those_behind_it_and_no_later_one():
    node = Node()
    assert (
        await node.outcomes([*await node.sent(0), node.batcher.submit(1)]) == [ConnectionError] * 2
    )
    assert await node.outcomes([node.batcher.submit(2)]) == [20]
    assert node.batches == [[0], [2]]


@pytest.mark.parametrize("operation", ["put", "read"])
async def test_small_files_at_once_share_requests_and_keep_their_bytes(
    launch, monkeypatch, operation
):
    cluster, files = await launch(3), {str(size): noise(size) for size in range(1, 6000, 500)}
    sizes, send = [], getattr(NodeClient, f"{operation}_many")
    name = "small_puts" if operation == "put" else "small_reads"
    batchers = [getattr(member, name) for member in cluster.cluster.members.values()]
    for batcher in batchers:
        monkeypatch.setattr(batcher, "submit", Mock(wraps=batcher.submit))

    async def send_once_all_wait(self, items):
        sizes.append(len(items))
        if not gathered:
            total = len(files) * (3 if operation == "put" else 1)
            await eventually(
                lambda: gathered or sum(x.submit.call_count for x in batchers) == total
            )
            gathered.append(True)
        return await send(self, items)

    gathered = []
    monkeypatch.setattr(NodeClient, f"{operation}_many", send_once_all_wait)
    await asyncio.gather(*(cluster.put(key, data, "rep-3") for key, data in files.items()))
    assert await asyncio.gather(*map(cluster.get, files)) == list(files.values())
    assert len(sizes) <= 6 and sum(sizes) >= len(files)
