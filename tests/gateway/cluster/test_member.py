import asyncio

import pytest

from fullrank_gateway.cluster.member import node_timeout
from fullrank_node.protocol.errors import NodeDownError


async def test_a_wait_ends_when_a_node_stays_down_and_names_that_node(launch):
    cluster = await launch(2, least_patience=0.01)
    first, second = cluster.cluster.members.values()
    with pytest.raises(NodeDownError) as caught:
        async with node_timeout(first, second):
            second.mark_down("A probe failed.")
            await asyncio.Event().wait()
    assert caught.value.node == second.id


async def test_a_wait_goes_on_when_the_next_probe_is_answered(launch):
    cluster = await launch(1, least_patience=0.0)
    (member,) = cluster.cluster.members.values()
    async with node_timeout(member):
        member.mark_down("A probe failed.")
        assert not member.up
        member.mark_up(member.info)
        answer = await member.client.info()
    assert answer.node == member.id
