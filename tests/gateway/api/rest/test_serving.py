"""The server alone, with applications of the tests' own, in both kinds of event loop."""

import asyncio
import random
import socket
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
import uvloop

from fullrank_gateway.api.connections.connection import protocol_factory
from fullrank_gateway.api.connections.registry import Connections
from fullrank_gateway.api.messages import body_chunks, send_body, send_head
from fullrank_gateway.api.rest import problems
from fullrank_gateway.settings import Tuning
from fullrank_runtime.listening import accepting, followed_certificate
from tests.gateway.api.rest.support import Connection, head
from tests.harness import KIB, MIB, eventually, noise
from tests.machines.authority import Authority

MOST = 4
# More than the sockets' buffers take.
LARGE = 8 * MIB


@pytest.fixture(params=[asyncio, uvloop], ids=["asyncio", "uvloop"])
def run(request):
    return lambda work: request.param.run(asyncio.wait_for(work, 30))


@pytest.fixture(params=["plain", "tls"])
def authority(request, tmp_path):
    return Authority(tmp_path) if request.param == "tls" else None


@asynccontextmanager
async def serving(app, authority=None):
    """Yield the server's connections, and a function that opens another."""
    connections, certificate, secure = Connections(MOST), None, {}
    if authority:
        files = authority.issue("gateway")
        certificate = followed_certificate(files["tls_cert"], files["tls_key"])
        secure = {"ssl": authority.context(), "server_hostname": "127.0.0.1"}

    async def connect():
        plain = socket.socket()
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
        plain.connect(listener.getsockname())
        reader, writer = await asyncio.open_connection(sock=plain, **secure)
        stack.push_async_callback(hang_up, writer)
        return Connection(reader, writer)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(connections.close, 0)
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        factory = protocol_factory(app, problems.refusal, connections, Tuning())
        await stack.enter_async_context(accepting(listener, factory, certificate))
        yield connections, connect


async def hang_up(writer):
    writer.transport.abort()
    with suppress(OSError):
        await writer.wait_closed()


async def answer(send, body):
    await send_head(send, 200, {"content-length": str(len(body))})
    await send_body(send, body)


async def echo(scope, receive, send):
    await answer(send, b"".join([chunk async for chunk in body_chunks(receive)]))


async def large(scope, receive, send):
    await answer(send, bytes(LARGE))


def test_bodies_stay_apart_on_connections_that_take_turns(run, authority):
    async def talk(link, chance):
        sizes = [0, 1, 16 * KIB, 70_000, 300_000]
        bodies, stream = [noise(chance.choice(sizes), chance.randrange(99)) for _ in range(8)], b""
        for body in bodies:
            if body and chance.random() < 0.4:
                stream += head("PUT", "/", "Transfer-Encoding: chunked")
                stream += b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            else:
                stream += head("PUT", "/", length=len(body)) + body
        while stream:
            cut = chance.choice([1, 90, 5_000, 100_000])
            link.send(stream[:cut])
            stream = stream[cut:]
            await asyncio.sleep(0)
        assert [(await link.response()).content for _ in bodies] == bodies

    async def test():
        async with serving(echo, authority) as (_, connect):
            await asyncio.gather(*[talk(await connect(), random.Random(x)) for x in range(MOST)])

    run(test())


def test_idle_connections_are_displaced_before_one_whose_answer_is_on_its_way(run, authority):
    async def test():
        async with serving(large, authority) as (connections, connect):
            slow = await connect()
            slow.send(head("GET", "/"))
            await slow.response(body=False)
            for _ in range(2 * MOST):
                await connect()
            await eventually(lambda: connections.displaced > MOST)
            await slow.reader.readexactly(LARGE)

    run(test())


def test_answers_that_nobody_reads_do_not_lock_out_a_new_client(run):
    async def test():
        async with serving(large) as (connections, connect):
            for _ in range(MOST + 1):
                link = await connect()
                link.send(head("GET", "/"))
                assert (await link.response(body=False)).status_code == 200
            assert connections.displaced == 1

    run(test())


def test_a_proxys_headers_are_not_trusted(run):
    async def app(scope, receive, send):
        await answer(send, f"{scope['scheme']} {scope['client'][0]}".encode())

    async def test():
        async with serving(app) as (_, connect):
            link = await connect()
            link.send(head("GET", "/", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https"))
            assert (await link.response()).text == "http 127.0.0.1"

    run(test())


def test_an_application_never_hears_the_end_of_a_body_that_was_cut_short(run):
    heard = []

    async def app(scope, receive, send):
        heard.extend([(await receive())["type"] for _ in range(3)])

    async def test():
        async with serving(app) as (_, connect):
            link = await connect()
            link.send(head("PUT", "/", length=1))
            link.writer.write_eof()
            await eventually(lambda: heard)

    run(test())
    assert heard == ["http.disconnect"] * 3
