"""What Fullrank adds to aiohttp, at both ends of the wire, and what it relies on there."""

import asyncio
import random
import socket
from contextlib import asynccontextmanager, closing, suppress

import httpx
import pytest
import uvloop

from fullrank_node.api.serving import http_server
from fullrank_node.client.content import Content, Stream
from fullrank_node.client.session import NO_ANSWER, failure_of, open_session
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.wire import Address
from fullrank_runtime.listening import accepting, followed_certificate, listen, url_of
from fullrank_runtime.tasks import stop
from tests.harness import MIB, SECRET, eventually, noise
from tests.machines.authority import Authority
from tests.node.support import connect, serving

# Around the size from which an answer is not joined and a body is aligned, and one socket read.
SIZES = [0, 1, 65_535, 65_536, 65_537, 256_001, 3 * MIB + 1]
# Servers run on uvloop, and most tests on asyncio's loop. Their transports differ.
on_both_loops = pytest.mark.parametrize(
    "loop", [asyncio.SelectorEventLoop, uvloop.new_event_loop], ids=["asyncio", "uvloop"]
)


def run(loop_factory, work):
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(asyncio.wait_for(work, 60))


@asynccontextmanager
async def echoing(peers, certificate=None):
    """`/refuse` leaves the body unread, and `/stream` answers in chunks."""

    async def handle(exchange):
        peers.add(exchange.transport.get_extra_info("peername"))
        path = exchange.request.path
        try:
            if path == "/refuse":
                raise ValueError("refused")
            exchange.invite_body()
            body = await exchange.read(4 * MIB)
        except (ValueError, EOFError) as error:
            await exchange.answer(400, [str(error).encode()])
        else:
            if path != "/stream":
                await exchange.answer(200, [body[:3], body[3:]])
            else:
                await exchange.begin()
                for start in range(0, len(body), 100_001):
                    await exchange.send(body[start : start + 100_001])
        return await exchange.finish()

    with listen("127.0.0.1", 0) as listener:
        async with http_server(handle) as server, accepting(listener, server, certificate):
            yield url_of(listener, secure=bool(certificate))


@pytest.fixture
def peers():
    return set()


@pytest.fixture
async def echo(peers):
    async with echoing(peers) as url:
        yield url


async def ask(session, url, body=b"", path="/", headers=None, stream=None):
    """Send the body in two parts, or else in chunks through this stream."""

    async def feed():
        await asyncio.shield(stream.accepted)
        with suppress(ConnectionError):
            async for chunk in cut_up(body):
                await stream.drain()
                if stream.is_open:
                    stream.send([chunk])
        stream.end()

    feeding = [asyncio.create_task(feed())] if stream else []
    try:
        content = stream or Content(body[:5], body[5:])
        with closing(await session.request("PUT", url, path, content, headers or {})) as answer:
            return answer.status, bytes(await answer.body.read_rest(4 * MIB))
    finally:
        await stop(feeding)


async def cut_up(data):
    rng = random.Random(0)
    while data:
        size = rng.choice([1, 7, 16_380, 500_000])
        yield data[:size]
        data = data[size:]


@pytest.mark.parametrize("path", ["/", "/stream"])
async def test_bodies_of_every_size_and_framing_share_one_connection(session, echo, peers, path):
    for data in map(noise, SIZES):
        assert await ask(session, echo, data, path) == (200, data)
        assert await ask(session, echo, data, path, stream=Stream()) == (200, data)
    assert len(peers) == 1


@pytest.mark.parametrize("path", ["/", "/stream"])
async def test_another_client_understands_the_server(echo, path):
    async with httpx.AsyncClient(base_url=echo, trust_env=False, verify=False) as http:
        for data in map(noise, SIZES):
            assert (await http.put(path, content=data)).content == data
            assert (await http.put(path, content=cut_up(data))).content == data


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01\x02\x00\x01",
        b"PUT / HTTP/1.1\r\nHost: a\r\nA: " + b"a" * 20_000,
        b"PUT / HTTP/1.1\r\nHost: a\r\n" + b"A: a\r\n" * 40,
        b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 999999999999\r\n\r\n",
        b"PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n",
        b"PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nfffffff\r\n"
        + bytes(5 * MIB),
    ],
    ids=range(7),
)
async def test_a_malformed_request_gets_400_and_is_not_logged(echo, sent, caplog):
    async with connect(Address(echo, "")) as (reader, writer):
        writer.write(sent)
        assert (await reader.readline()).split()[1] == b"400"
    assert caplog.records == []


async def test_a_refusal_reaches_a_sender_in_mid_body_and_leaves_a_stream_untouched(session, echo):
    assert await ask(session, echo, bytes(32 * MIB), "/refuse") == (400, b"refused")
    stream = Stream()
    assert await ask(session, echo, b"a", "/refuse", stream=stream) == (400, b"refused")
    assert await ask(session, echo, b"a", stream=stream) == (200, b"a")


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("kept", [1, 4])
async def test_a_kept_connection_that_has_died_is_replaced(session, kept, is_streamed):
    async def answer_once(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
        died.append(await reader.readuntil(b"\r\n\r\n"))

    died, stream = [], Stream() if is_streamed else None
    async with serving(answer_once) as url:
        await asyncio.gather(*(ask(session, url) for _ in range(kept)))
        assert await ask(session, url, stream=stream) == (200, b"ok")
        assert len(died) == min(kept, 2)


async def test_a_stream_that_has_begun_is_not_sent_again_from_its_middle(session):
    async def take_a_little(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        await reader.readexactly(1)

    heads = []
    async with serving(take_a_little) as url:
        with pytest.raises(NO_ANSWER):
            await ask(session, url, bytes(32 * MIB), stream=Stream())
    assert len(heads) == 1


@pytest.mark.parametrize("framing", [b"Content-Length: 9\r\n", b"Transfer-Encoding: chunked\r\n"])
async def test_an_answer_that_is_cut_off_is_no_answer(session, framing):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n" + framing + b"\r\n1\r\na\r\n")

    async with serving(answer) as url:
        with pytest.raises(NO_ANSWER) as raised:
            await ask(session, url)
    assert failure_of(raised.value) == "broke the connection."


async def test_a_redirect_is_not_followed(session, echo, peers):
    async def redirect(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(f"HTTP/1.1 307 Go\r\nLocation: {echo}\r\nContent-Length: 0\r\n\r\n".encode())

    async with serving(redirect) as url:
        assert (await ask(session, url), peers) == ((307, b""), set())


async def test_a_header_cannot_add_a_line(session, echo, peers):
    with pytest.raises(NO_ANSWER):
        await ask(session, echo, headers={"X-Fullrank-Node": "a\r\nAuthorization: b"})
    assert peers == set()


@on_both_loops
def test_a_request_that_is_given_up_sends_no_more(loop):
    """Or its socket and its bytes would stay for as long as the peer is stopped."""

    async def work():
        clock, received = asyncio.get_running_loop(), 0
        with listen("127.0.0.1", 0) as listener:
            listener.setblocking(False)
            async with open_session(Access(SECRET)) as session:
                asking = asyncio.create_task(ask(session, url_of(listener), bytes(64 * MIB)))
                with (await clock.sock_accept(listener))[0] as peer:
                    await eventually(lambda: has_input(peer))
                    await stop([asking])
                    with suppress(ConnectionError):
                        while data := await clock.sock_recv(peer, MIB):
                            received += len(data)
        assert 0 < received < 32 * MIB

    def has_input(peer):
        with suppress(BlockingIOError):
            return len(peer.recv(1000, socket.MSG_PEEK)) == 1000

    run(loop, work())


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
@on_both_loops
def test_each_request_gets_its_own_answer_while_others_are_given_up(tmp_path, caplog, loop, secure):
    authority, data, outcomes = Authority(tmp_path), memoryview(noise(3 * MIB)), []
    files = authority.issue("server")
    certificate = followed_certificate(files["tls_cert"], files["tls_key"]) if secure else None

    async def keep_asking(session, url, rng):
        for _ in range(15):
            body = data[rng.randrange(MIB) :][: rng.choice([0, 1, 16_300, 16_384, 70_000, 2 * MIB])]
            stream = Stream() if rng.random() < 0.5 else None
            asking = asyncio.create_task(ask(session, url, body, stream=stream))
            if rng.random() < 0.4:
                for _ in range(rng.randrange(20)):
                    await asyncio.sleep(0)
                asking.cancel()
            await asyncio.wait([asking])
            outcomes.append("given up" if asking.cancelled() else asking.result() == (200, body))

    async def work():
        access = Access(SECRET, ca_file=authority.file)
        async with echoing(set(), certificate) as url, open_session(access) as session:
            await asyncio.gather(*(keep_asking(session, url, random.Random(x)) for x in range(4)))

    run(loop, work())
    assert set(outcomes) == {True, "given up"}
    assert [each for each in caplog.records if each.name.startswith("fullrank")] == []
