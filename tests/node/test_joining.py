import asyncio

import pytest

from fullrank_node.joining import keep_joined
from fullrank_node.protocol.wire import Join
from fullrank_node.settings import NodeTuning
from fullrank_runtime.tasks import stop
from tests.harness import eventually
from tests.node.support import serving


def gateway_that_notes(note):
    async def handle(reader, writer):
        while True:
            await reader.readuntil(b"}")
            note()
            writer.write(b"HTTP/1.1 204 No Content\r\n\r\n")

    return serving(handle)


@pytest.mark.parametrize(("is_probed", "intervals"), [(False, 1), (True, 6)])
async def test_a_node_that_is_probed_announces_itself_less_often(session, is_probed, intervals):
    looks, announced = [], []

    def probes():
        looks.append(None)
        return len(looks) * is_probed

    async with gateway_that_notes(lambda: announced.append(len(looks) // 2)) as url:
        tuning = NodeTuning(join_interval=0.001)
        task = asyncio.create_task(keep_joined(session, url, Join("a", 1), tuning, "", probes))
        await eventually(lambda: announced[2:])
        await stop([task])
    assert announced[:3] == [0, intervals, 2 * intervals]
