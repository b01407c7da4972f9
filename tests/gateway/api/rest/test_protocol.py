import asyncio
import http.client
import json
import random
import urllib.error
import urllib.request
from contextlib import closing

import pytest

from fullrank_gateway.api.connections.request_limits import (
    MAX_HEAD_BYTES,
    MAX_HEADERS,
    MAX_PIPELINED,
)
from tests.gateway.api.rest.support import (
    SHARED_LOOP,
    connect,
    exchange,
    head,
    port_of,
    problem,
    requests_under_way,
)
from tests.harness import MIB, TOKEN, eventually, noise, path_of

pytestmark = SHARED_LOOP

PROBE = head("GET", "/healthz")
CHUNKED = "Transfer-Encoding: chunked"
EXPECT = "Expect: 100-continue"
H2C = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")


async def test_a_head_may_reach_its_limit_and_not_pass_it(cluster):
    room = MAX_HEAD_BYTES - len(head("GET", "/healthz", "A: "))
    assert (await exchange(cluster, head("GET", "/healthz", "A: " + "a" * room))).status_code == 200
    over = await exchange(cluster, head("GET", "/healthz", "A: " + "a" * (room + 1)))
    assert "65,536" in problem(over, 431)


async def test_a_head_has_a_limited_number_of_lines(cluster):
    over = await exchange(cluster, head("GET", "/healthz", *["A:"] * MAX_HEADERS))
    assert "2,000" in problem(over, 431)


@pytest.mark.parametrize(
    "start",
    [b"GET /", b"GET / HTTP/1.1\r\nA: ", head("PUT", path_of("f"), CHUNKED) + b"0\r\nA: "],
    ids=["url", "header", "trailer"],
)
async def test_endless_text_outside_a_body_is_refused(cluster, start):
    problem(await exchange(cluster, start + b"a" * 2 * MIB), 431)


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01\x02\x00\x01",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        head("CONNECT", "gateway:80"),
        head("GET", "/a b"),
        head("GET", "/", "A: \x1b"),
        head("PUT", path_of("f"), length=-1),
        head("PUT", path_of("f"), length=10**30),
        head("PUT", path_of("f"), "Content-Length: 1", length=2),
        head("PUT", path_of("f"), CHUNKED, length=2),
        head("PUT", path_of("f"), "Transfer-Encoding: gzip, chunked"),
        head("PUT", path_of("f"), CHUNKED) + b"1\r\na\r\nzz\r\n",
        head("PUT", path_of("f"), CHUNKED) + b"1\r\nabc\r\n0\r\n\r\n",
        head("PUT", path_of("f"), CHUNKED, EXPECT) + b"zz\r\n",
        head("PUT", path_of("f"), CHUNKED) + b"1\r\na\r\n0\r\nContent-MD5: AA==\r\n\r\n",
    ],
    ids=range(14),
)
async def test_bad_http_gets_one_problem_document_and_stores_nothing(cluster, sent):
    async with connect(cluster) as connection:
        connection.send(sent)
        problem(await connection.response(), 400)
        assert await connection.rest() == b""
        await eventually(lambda: not requests_under_way(cluster))
    problem(await cluster.http.get(path_of("f")), 404)


async def test_a_trailer_is_not_taken_for_a_header(cluster, bucket):
    body = b"1;note=x\r\na\r\n0\r\nX-Fullrank-Meta-A: b\r\n\r\n"
    stored = (await exchange(cluster, head("PUT", path_of("f", bucket), CHUNKED) + body)).json()
    assert (stored["size"], stored["metadata"]) == (1, {})


@pytest.mark.parametrize("name", [b"Content-MD5", b"X-Amz-Checksum-CRC32"])
async def test_a_checksum_in_a_trailer_is_refused_since_nothing_would_check_it(
    cluster, bucket, name
):
    body = b"1\r\na\r\n0\r\n%s: AAAAAA==\r\n\r\n" % name
    answer = await exchange(cluster, head("PUT", path_of("f", bucket), CHUNKED) + body)
    assert "trailer" in problem(answer, 400)
    problem(await cluster.http.get(path_of("f", bucket)), 404)


async def test_pipelined_requests_are_answered_in_order(cluster, bucket):
    path, data = path_of("f", bucket), noise(MIB)
    put, get = head("PUT", path, length=MIB) + data, head("GET", path)
    refused = head("PUT", path, length=1, token="wrong") + b"x"
    async with connect(cluster) as connection:
        connection.send(get + refused + put + get + head("DELETE", path) + get)
        answers = [await connection.response() for _ in range(6)]
    assert [answer.status_code for answer in answers] == [404, 401, 201, 200, 204, 404]
    assert answers[3].content == data


@pytest.mark.parametrize("seed", range(4))
async def test_bodies_stay_apart_wherever_the_stream_is_cut(cluster, bucket, seed):
    chance, stream = random.Random(seed), b""
    bodies = [chance.randbytes(chance.choice([0, 1, 70_000, 300_000])) for _ in range(6)]
    for number, body in enumerate(bodies):
        path = path_of(str(number), bucket)
        if chance.random() < 0.6:
            stream += head("PUT", path, length=len(body)) + body
        else:
            step = chance.choice([100, 20_000])
            chunks = [*(body[x : x + step] for x in range(0, len(body), step)), b""]
            stream += head("PUT", path, CHUNKED)
            stream += b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
        stream += head("GET", path)
    async with connect(cluster) as connection:
        while stream:
            cut = chance.choice([1, 7, 90, 5_000, 100_000])
            connection.send(stream[:cut])
            stream = stream[cut:]
            await asyncio.sleep(0)
        for body in bodies:
            assert (await connection.response()).status_code == 201
            assert (await connection.response()).content == body


@pytest.mark.parametrize(
    "bad", [b"nonsense\r\n", head("PUT", path_of("f"), CHUNKED) + b"zz\r\n"], ids=["head", "body"]
)
async def test_a_bad_request_does_not_take_the_answer_of_the_one_before(cluster, bucket, bad):
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f", bucket), length=1) + b"x" + bad)
        assert (await connection.response()).status_code == 201
        problem(await connection.response(), 400)
        assert await connection.rest() == b""


@pytest.mark.parametrize("lines", [(), H2C], ids=["plain", "upgrade"])
async def test_a_connection_ends_after_the_requests_that_may_wait_on_it(cluster, lines):
    async with connect(cluster) as connection:
        connection.send(head("GET", "/healthz", *lines) * 2000)
        answers = (await connection.rest()).count(b"HTTP/1.1 200 OK")
    assert MAX_PIPELINED < answers < 2000


@pytest.mark.parametrize("behind", [b"", PROBE], ids=["alone", "pipelined"])
async def test_a_download_stops_when_its_client_leaves(cluster, bucket, monkeypatch, behind):
    await cluster.put("f", bytes(24 * MIB), bucket=bucket)
    files, sizes = cluster.services.files, []

    async def counted(*arguments, read=files.read):
        async for chunk in read(*arguments):
            sizes.append(len(chunk))
            yield chunk

    monkeypatch.setattr(files, "read", counted)
    async with connect(cluster, receive_buffer=4096) as connection:
        connection.send(head("GET", path_of("f", bucket)) + behind)
        assert (await connection.response(body=False)).status_code == 200
        assert requests_under_way(cluster) == 1
    await eventually(lambda: not requests_under_way(cluster))
    assert 0 < sum(sizes) < 24 * MIB


async def test_a_client_that_has_finished_sending_gets_its_answers(cluster, bucket):
    path = path_of("f", bucket)
    async with connect(cluster) as connection:
        connection.send(head("PUT", path, length=MIB) + noise(MIB) + head("GET", path))
        connection.writer.write_eof()
        assert (await connection.response()).status_code == 201
        assert (await connection.response()).content == noise(MIB)
        assert await connection.rest() == b""


async def test_a_whole_url_needs_no_path(cluster):
    whole = await exchange(cluster, head("GET", "http://gateway"))
    assert whole.status_code == (await exchange(cluster, head("GET", "/"))).status_code < 400


async def test_an_answer_has_a_date_and_names_no_server(cluster):
    headers = (await exchange(cluster, PROBE)).headers
    assert headers["date"].endswith(" GMT")
    assert "server" not in headers


async def test_http_1_0_gets_one_answer_and_no_invitation(cluster, bucket):
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f", bucket), EXPECT, length=1, version="1.0") + b"x")
        assert (await connection.response()).status_code == 201
        assert await connection.rest() == b""


@pytest.mark.parametrize(
    ("line", "body"), [("Content-Length: 3", b"abc"), (CHUNKED, b"3\r\nabc\r\n0\r\n\r\n")]
)
async def test_an_offer_of_http_2_is_declined_and_its_body_kept(cluster, bucket, line, body):
    path = path_of("f", bucket)
    async with connect(cluster) as connection:
        connection.send(head("PUT", path, *H2C, line) + body + head("GET", path, *H2C))
        assert (await connection.response()).status_code == 201
        assert (await connection.response()).content == b"abc"


@pytest.mark.parametrize("body", [b"", b"abc"])
async def test_an_invited_body_may_be_followed_by_another_request(cluster, bucket, body):
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f", bucket), EXPECT, length=len(body)))
        assert (await connection.response()).status_code == 100
        connection.send(body)
        assert (await connection.response()).status_code == 201
        connection.send(head("GET", path_of("f", bucket)))
        assert (await connection.response()).content == body


async def test_a_refused_expectation_ends_the_connection_and_says_so(cluster):
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f", "absent"), EXPECT, length=MIB))
        response = await connection.response()
        problem(response, 404)
        assert response.headers["connection"] == "close"
        connection.send(PROBE)
        assert await connection.rest() == b""


async def test_a_refusal_reaches_a_client_that_sends_all_before_it_reads(cluster):
    target, body = path_of("f") + "?code=turbo", bytes(32 * MIB)

    def with_http_client():
        with closing(http.client.HTTPConnection("127.0.0.1", port_of(cluster))) as connection:
            connection.request("PUT", target, body, {"Authorization": f"Bearer {TOKEN}"})
            return json.load(connection.getresponse())["status"]

    def with_urllib():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError) as caught:
            opener.open(urllib.request.Request(cluster.url + target, body, method="PUT"))
        with caught.value as response:
            return json.load(response)["status"]

    assert await asyncio.to_thread(with_http_client) == 400
    assert await asyncio.to_thread(with_urllib) == 401
