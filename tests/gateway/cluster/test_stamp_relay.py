"""Passing stamps on in a cluster with many nodes."""

import asyncio

from fullrank_gateway.cluster.freshness import StampRelay
from fullrank_node.protocol.wire import Stamps


class Receiver:
    usable, stamps, requests = True, Stamps(), 0

    async def put_with_stamps(self, records, stamps):
        self.stamps |= stamps
        self.requests += 1


async def test_a_round_reaches_few_nodes_and_passes_over_none_for_long():
    nodes = [Receiver() for _ in range(100)]
    relay = StampRelay(nodes)
    for number in range(1, 5):
        nodes[0].stamps |= Stamps({"one": number})
        nodes[1].stamps |= Stamps({"other": number + 10})
        relay.start()
        await asyncio.sleep(0)
        assert sum(node.requests for node in nodes) == 32 * number
    assert {node.requests for node in nodes} == {1, 2}
    await relay.close(60)
    assert all(node.stamps == Stamps({"one": 4, "other": 14}) for node in nodes)
    before = [node.requests for node in nodes]
    relay.start()
    await asyncio.sleep(0)
    assert [node.requests for node in nodes] == before
