"""Finding a cluster, and answers that a healthy gateway does not give."""

import asyncio
import gzip
import json
import socket
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import repeat
from urllib.parse import parse_qs, urlsplit

import pytest

from fullrank_cli.client import BrokenTransferError, RefusedError
from fullrank_cli.client.api import Client
from fullrank_cli.client.session import TimeLimits
from tests.blocking import BlockingClient
from tests.cli.clusters import against, answer, fetch
from tests.cli.inline import fullrank
from tests.cli.support import cause


@contextmanager
def stand_in(reply, *, reads_body=False, invites=True):
    """Yield the URL of a server that answers with `reply(target)`, and the requests' headers."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.close_connection = True
            seen.append(self.headers)
            if reads_body:
                self.headers.body = self.rfile.read(int(self.headers["Content-Length"]))
            with suppress(ConnectionError):
                self.wfile.write(reply(self.path))
                # As a gateway does, it reads on, since a reset could overtake the answer.
                self.connection.shutdown(socket.SHUT_WR)
                while self.rfile.read(1 << 16):
                    pass

        def handle_expect_100(self):
            return not invites or super().handle_expect_100()

        do_PUT = do_DELETE = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()
            thread.join()


def whole(body, status=200):
    head = f"HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n"
    return f"{head}{body}".encode()


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (b"SSH-2.0\r\n", "does not answer in HTTP"),
        (b"HTTP/1.1 200 OK\r\n" + b"A: b\r\n" * 3000 + b"\r\n", "Too many headers"),
    ],
    ids=["no HTTP", "many headers"],
)
def test_an_answer_that_cannot_be_read_is_called_what_it_is(sent, expected):
    with stand_in(lambda target: sent) as (url, _):
        assert expected in cause(fullrank("ls", "--url", url, "--token", "any"))


def test_flags_outrank_the_environment(cluster):
    wrong = {"FULLRANK_URL": "not a URL", "FULLRANK_TOKEN": "wrong"}
    flags = ["--url", cluster.url, "--token", cluster.token]
    assert answer("status", *flags, env=wrong)["nodes"]["up"] == 4
    assert answer("status", "--data", str(cluster.directory), env=wrong)["nodes"]["up"] == 4


def test_the_environment_outranks_the_file(cluster):
    result = fullrank("status", env={**against(cluster), "FULLRANK_TOKEN": "wrong"})
    assert "The API token is wrong" in cause(result)


def test_a_file_with_a_bom_is_found_in_the_default_directory(cluster, tmp_path):
    (tmp_path / "fullrank").mkdir()
    text = json.dumps({"url": cluster.url, "token": cluster.token})
    (tmp_path / "fullrank" / "cluster.json").write_text(text, encoding="utf-8-sig")
    env = {"XDG_DATA_HOME": str(tmp_path), "FULLRANK_URL": f"{cluster.url}/"}
    assert answer("status", env=env)["nodes"]["up"] == 4


def test_the_files_token_goes_to_no_other_url_and_through_no_proxy(cluster):
    with stand_in(lambda target: whole("{}")) as (url, seen):
        assert "There is no token" in cause(fullrank("ls", "--url", url, env=against(cluster)))
        proxied = {**against(cluster), "http_proxy": url, "ALL_PROXY": url, "no_proxy": ""}
        assert answer("status", env=proxied)["nodes"]["up"] == 4
    assert not seen


def test_a_cluster_that_cannot_be_found_or_reached_says_how_to_start_one(tmp_path):
    assert "fullrank up" in cause(fullrank("ls"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "fullrank up" in cause(fullrank("ls", "--url", url, "--token", "t"))
    (tmp_path / "cluster.json").write_text("[")
    assert "is not JSON" in cause(fullrank("ls", "--data", str(tmp_path)))


@pytest.mark.parametrize("reply", [whole("<html>"), whole("<html>", 502), b"220 mail\r\n"])
def test_another_kind_of_server_is_one_line(reply):
    with stand_in(lambda target: reply) as (url, _):
        assert url in cause(fullrank("status", "--url", url, "--token", "t"))


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        (b"Content-Length: 9\r\n\r\nhalf", "broke off 5 bytes before its end"),
        (b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", "broke: It closed early"),
        (b"\r\nhalf", "cannot be told from a break"),
    ],
)
def test_a_broken_download_keeps_the_old_file(tmp_path, rest, said):
    (tmp_path / "file").write_bytes(b"old")
    with stand_in(lambda target: b"HTTP/1.1 200 OK\r\n" + rest) as (url, _):
        result = fullrank("get", "b/file", str(tmp_path), "--url", url, "--token", "t")
    assert said in cause(result)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_refusal_in_the_middle_of_an_endless_upload_ends_it():
    sending = threading.Event()

    def endless():
        while True:
            sending.set()
            yield bytes(1000)

    def refuse(target):
        sending.wait()
        return whole('{"detail": "No room."}', 507)

    with stand_in(refuse) as (url, _), BlockingClient(url, "t") as client:
        with pytest.raises(RefusedError, match="No room"):
            client.put("b", "k", endless())
        assert sending.is_set()


def test_an_upload_goes_ahead_through_a_proxy_that_never_invites_it():
    content, limits = bytes(range(256)) * 1000, TimeLimits(invitation=0.2)
    with (
        stand_in(lambda target: whole('{"key": "k"}'), reads_body=True, invites=False) as (
            url,
            seen,
        ),
        BlockingClient(url, "t", limits=limits) as client,
    ):
        assert client.put_bytes("b", "k", content) == {"key": "k"}
    assert (seen[-1]["Expect"], seen[-1].body) == (None, content)


@pytest.mark.parametrize(
    "call",
    [lambda client: client.status(), lambda client: client.put("b", "k", repeat(bytes(1 << 20)))],
    ids=["answer", "upload"],
)
def test_a_gateway_that_is_silent_is_given_up(call):
    limits = TimeLimits(silence=0.05, invitation=0)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"127.0.0.1:{deaf.getsockname()[1]}"
        with (
            BlockingClient(url, "t", limits=limits) as client,
            pytest.raises(BrokenTransferError, match="was silent"),
        ):
            call(client)


@pytest.mark.parametrize("pause", [0, 0.05], ids=["while-reading", "between-reads"])
async def test_a_malformed_chunk_in_the_middle_of_a_download_is_an_error(pause):
    writers = []

    async def begin(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n")
        writers.append(writer)

    async with await asyncio.start_server(begin, "127.0.0.1", 0) as server:
        url = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with (
            Client(url, "t", limits=TimeLimits(silence=0.5)) as client,
            client.get("b", "k") as (_, chunks),
        ):
            assert await anext(chunks) == b"half"
            writers[0].write(b"no size\r\n")
            writers[0].close()
            await asyncio.sleep(pause)
            with pytest.raises(BrokenTransferError):
                await anext(chunks)


def test_a_request_that_broke_off_is_not_repeated():
    with stand_in(lambda target: b"") as (url, seen):
        assert "broke" in cause(fullrank("rm", "b/k", "--url", url, "--token", "t"))
    assert len(seen) == 1


def test_no_redirect_is_followed():
    moved = b"HTTP/1.1 307 Moved\r\nLocation: /other\r\nContent-Length: 0\r\n\r\n"
    with stand_in(lambda target: moved) as (url, seen):
        assert "307 Moved" in cause(fullrank("status", "--url", url, "--token", "t"))
    assert len(seen) == 1


def test_no_body_is_decompressed_and_no_cookie_is_kept():
    packed = gzip.compress(b"text")
    head = "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nSet-Cookie: a=b\r\nConnection: close\r\n"
    reply = f"{head}Content-Length: {len(packed)}\r\n\r\n".encode() + packed
    with (
        stand_in(lambda target: reply) as (url, seen),
        # aiohttp would keep no cookie of an address anyway.
        BlockingClient(url.replace("127.0.0.1", "localhost"), "t") as client,
    ):
        assert [fetch(client, "b", "k") for _ in range(2)] == [packed, packed]
    assert [headers["Cookie"] for headers in seen] == [None, None]


def test_ls_follows_every_page():
    following = {"": "a&b/", "a&b/": "c+d/", "c+d/": "e/"}

    def page(target):
        prefix = following[parse_qs(urlsplit(target).query).get("after", [""])[0]]
        more = prefix if prefix in following else None
        return whole(json.dumps({"files": [], "prefixes": [prefix], "next": more}))

    with stand_in(page) as (url, _):
        listing = answer("ls", "b", "--url", url, "--token", "t")
    assert listing["prefixes"] == list(following.values())
