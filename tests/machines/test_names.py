"""Names that move, vanish and hang. No look-up here leaves the process."""

import asyncio
import socket
import threading
from collections import Counter
from types import SimpleNamespace

import pytest

from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.resolver import Resolver
from fullrank_node.client.session import open_session
from fullrank_node.protocol import wire
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.errors import NodeDownError
from fullrank_runtime.tasks import stop
from tests.harness import SECRET, eventually
from tests.node.support import CLUSTER, LARGE, Extent


@pytest.fixture
def dns(monkeypatch):
    """A name that starts with "hung" gets no answer for as long as it is not in `names`."""
    state = SimpleNamespace(names={}, asked=Counter())
    over, real = threading.Event(), socket.getaddrinfo

    def getaddrinfo(host, port, *arguments, **options):
        if host.endswith(".test"):
            state.asked[host] += 1
            if host not in state.names:
                if host.startswith("hung"):
                    over.wait()
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(state.names.get(host, host), port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    yield state
    over.set()


@pytest.fixture
async def impatient():
    """A session that looks a name up again for each connection."""
    async with open_session(Access(SECRET), Resolver(fresh=0, retry=0)) as opened:
        yield opened


def named(session, node, name):
    url = f"http://{name}:{node.address.url.rpartition(':')[2]}"
    return NodeClient(session, wire.Address(url, node.id), CLUSTER)


async def test_names_that_hang_hold_up_neither_other_names_nor_the_disk(dns, node, session):
    # More than any pool of threads in the process has.
    hung = [f"hung{number}.test" for number in range(40)]
    waiting = [asyncio.create_task(named(session, node, name).info()) for name in hung * 3]
    try:
        await eventually(lambda: len(dns.asked) == len(hung))
        dns.names["node.test"] = "127.0.0.1"
        node.api, extent = named(session, node, "node.test"), Extent(LARGE)
        await asyncio.wait_for(extent.stream(node), 30)
        assert await extent.read(node) == extent.payloads[0]
        assert not any(task.done() for task in waiting)
        assert {dns.asked[name] for name in hung} == {1}
    finally:
        await stop(waiting)


async def test_a_name_that_is_back_is_found_while_its_old_look_up_still_hangs(dns, node, impatient):
    client = named(impatient, node, "hung.test")
    first = asyncio.create_task(client.info())
    await eventually(lambda: dns.asked)
    dns.names["hung.test"] = "127.0.0.1"
    assert (await asyncio.wait_for(client.info(), 30)).node == (await first).node == node.id


async def test_a_name_is_followed_as_it_vanishes_and_moves(dns, node, impatient):
    dns.names["node.test"] = "127.0.0.1"
    client = named(impatient, node, "node.test")
    await client.info()
    await node.stop()
    del dns.names["node.test"]
    with pytest.raises(NodeDownError, match="its name does not resolve"):
        await client.info()
    node.settings["host"] = dns.names["node.test"] = "127.0.0.2"
    await node.start()
    assert (await client.info()).node == node.id
