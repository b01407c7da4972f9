import asyncio
import logging
import socket
import ssl
from contextlib import asynccontextmanager

import httpx
import pytest
from cryptography.hazmat.primitives import serialization

from fullrank.errors import SetupError
from fullrank_cli.client import UnreachableError
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import open_session
from fullrank_node.protocol import wire
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.errors import NodeError
from fullrank_runtime.tls import load_certificate, trusting
from tests.blocking import BlockingClient
from tests.cli.inline import fullrank
from tests.cli.support import cause
from tests.gateway.api.rest.support import Connection, head, port_of, requests_under_way
from tests.harness import MIB, SECRET, TOKEN, eventually, noise, path_of
from tests.machines.authority import Authority

pytestmark = pytest.mark.slow


async def info(url, ca_file):
    async with open_session(Access(SECRET, ca_file=ca_file)) as session:
        return await NodeClient(session, wire.Address(url, ""), "").info()


def status(url, ca_file):
    with BlockingClient(url, TOKEN, ca_file) as client:
        return client.status()


@asynccontextmanager
async def connect(cluster, authority):
    plain = socket.socket()
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    plain.connect(("127.0.0.1", port_of(cluster)))
    secure = {"ssl": authority.context(), "server_hostname": "127.0.0.1"}
    reader, writer = await asyncio.open_connection(sock=plain, **secure)
    try:
        async with asyncio.timeout(60):
            yield Connection(reader, writer)
    finally:
        writer.transport.abort()


@pytest.fixture
async def secure(launch, authority):
    files = authority.issue("any")
    return await launch([files], gateway=files)


async def test_a_file_is_stored_repaired_and_read_over_tls(launch, authority):
    files, data = authority.issue("any"), noise(5 * MIB)
    cluster = await launch([files] * 4, gateway=files)
    urls = [cluster.url, *(node.address.url for node in cluster.nodes)]
    assert all(url.startswith("https://") for url in urls)
    await cluster.put("f", data, "mds-2-1")
    lost = (await cluster.holders("f"))[0]
    await lost.stop()
    assert cluster.cluster.find(lost.address.url.removeprefix("https://")).id == lost.id
    assert (await cluster.repair(lost))["rebuilt_pieces"] == 1
    await (await cluster.holders("f"))[1].stop()
    assert await cluster.get("f") == data


async def test_a_node_joins_over_tls_and_says_why_it_cannot(secure, authority, caplog):
    files = authority.issue("any")
    plain_url = secure.url.replace("https", "http")
    await secure.add_node(gateways=(secure.url, plain_url), **files | {"ca_file": None})
    await eventually(lambda: "--ca-file" in caplog.text and "Write https://" in caplog.text)
    node = await secure.add_node(gateways=(secure.url,), **files)
    await eventually(lambda: node.id in secure.cluster.members)
    # One that listens everywhere names no URL, and its scheme must still arrive.
    port = int((await secure.add_node(**files)).address.url.rpartition(":")[2])
    join = {"node": secure.nodes[-1].id, "port": port, "tls": True}
    headers = {"Authorization": f"Bearer {SECRET}"}
    assert (await secure.http.post("/v1/nodes", json=join, headers=headers)).status_code == 204


@pytest.mark.parametrize(
    ("days", "name", "trusted", "expected"),
    [
        ((-2, -1), "127.0.0.1", True, "certificate that has expired"),
        ((1, 2), "127.0.0.1", True, "is not valid yet"),
        ((-1, 1), "elsewhere.test", True, "is not for the name '127.0.0.1'"),
        ((-1, 1), "127.0.0.1", False, "no trusted authority has signed"),
    ],
)
async def test_both_clients_name_what_is_wrong_with_a_certificate(
    authority, days, name, trusted, expected
):
    files = authority.issue("server", name, days=days)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(files["tls_cert"], files["tls_key"])
    ca_file = authority.file if trusted else Authority(authority.file.parent, "other").file
    async with await asyncio.start_server(
        lambda _, writer: writer.close(), "127.0.0.1", 0, ssl=context
    ) as server:
        url = f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(NodeError, match=expected):
            await info(url, ca_file)
        with pytest.raises(UnreachableError, match=expected):
            await asyncio.to_thread(status, url, ca_file)


async def test_http_to_a_tls_port_is_told_so(secure, authority):
    with pytest.raises(NodeError, match=r"speaks TLS\. Write https://"):
        await info(secure.nodes[0].address.url.replace("https", "http"), None)
    url = secure.url.replace("https", "http") + path_of("f")
    async with httpx.AsyncClient(trust_env=False, verify=False) as http:
        answer = await http.put(url, content=bytes(4 * MIB))
    assert (answer.status_code, "Write https://" in answer.json()["detail"]) == (400, True)


async def test_https_to_a_plain_port_is_told_so(launch, authority):
    cluster = await launch(1)
    with pytest.raises(NodeError, match="does not speak TLS"):
        await info(cluster.nodes[0].address.url.replace("http", "https"), authority.file)
    with pytest.raises(UnreachableError, match="does not speak TLS"):
        await asyncio.to_thread(status, cluster.url.replace("http", "https"), authority.file)


async def test_a_new_authority_and_certificate_are_taken_up_and_a_bad_one_is_not(
    launch, authority, tmp_path, caplog
):
    caplog.set_level(logging.INFO, "fullrank.reload")
    cluster = await launch([authority.issue("node")], gateway={"ca_file": authority.file})
    url, successor = cluster.nodes[0].address.url, Authority(tmp_path, "next")
    authority.issue("node", days=(-2, -1))
    await eventually(lambda: "has expired" in caplog.text)
    assert await info(url, authority.file)
    successor.issue("node")
    await eventually(lambda: "New connections get this certificate" in caplog.text)
    assert await info(url, successor.file)
    # The gateway's open connection is cut, so that it must shake hands again.
    await cluster.nodes[0].stop()
    await cluster.nodes[0].start()
    await cluster.cluster.refresh()
    assert "--ca-file" in (await cluster.json("/v1/nodes"))["nodes"][0]["problem"]
    before = cluster.services.credentials.access.trust
    authority.file.write_bytes(successor.file.read_bytes())
    await eventually(lambda: cluster.services.credentials.access.trust is not before)
    await cluster.cluster.refresh()
    assert cluster.cluster.usable()


async def test_an_authority_that_is_removed_loses_its_open_connections_too(
    secure, authority, tmp_path
):
    access = secure.services.credentials.access
    before = access.trust
    authority.file.write_bytes(Authority(tmp_path, "next").file.read_bytes())
    await eventually(lambda: access.trust is not before)
    await secure.cluster.refresh()
    assert "no trusted authority" in (await secure.json("/v1/nodes"))["nodes"][0]["problem"]


def test_files_that_cannot_serve_are_named_with_the_cause(authority, tmp_path):
    cert, key, _ = authority.issue("good").values()
    other, expired = authority.issue("other"), authority.issue("old", days=(-2, -1))
    locked = tmp_path / "locked.key"
    locked.write_bytes(
        serialization.load_pem_private_key(key.read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"passphrase"),
        )
    )
    for pair, expected in {
        (cert, other["tls_key"]): "does not belong to",
        (key, cert): "good.key holds no certificate",
        (cert, cert): "good.crt holds no private key",
        (cert, locked): "has a passphrase",
        (cert, tmp_path / "absent"): "absent cannot be read",
        (tmp_path, key): "is not a file",
        (expired["tls_cert"], expired["tls_key"]): "old.crt has expired",
    }.items():
        with pytest.raises(SetupError, match=expected):
            load_certificate(*pair)
    with pytest.raises(SetupError, match="holds no certificate"):
        trusting(key)


def test_one_file_from_windows_can_hold_the_certificate_and_the_key(authority, tmp_path):
    cert, key, _ = authority.issue("server").values()
    both = tmp_path / "both.pem"
    both.write_bytes(
        b"\xef\xbb\xbf" + (cert.read_bytes() + key.read_bytes()).replace(b"\n", b"\r\n")
    )
    assert load_certificate(both, both).validity == load_certificate(cert, key).validity


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--tls-key=key"], "needs its certificate"),
        (["--tls-cert=cert", "--advertise=http://localhost:1"], "starts with https://"),
    ],
)
def test_flags_that_do_not_fit_together_are_refused(words, expected):
    assert expected in cause(fullrank("gateway", "--port=0", *words))


async def test_a_refusal_reaches_a_client_that_is_still_sending(secure, authority):
    async with connect(secure, authority) as connection:
        connection.send(head("PUT", path_of("f"), length=64 * MIB, token="wrong") + bytes(8 * MIB))
        await connection.writer.drain()
        assert (await connection.response()).status_code == 401
        assert await connection.rest() == b""


async def test_a_last_answer_arrives_whole_though_its_client_pauses(secure, authority):
    data = noise(6 * MIB)
    await secure.put("f", data, "rep-1")
    async with connect(secure, authority) as connection:
        connection.send(head("GET", path_of("f"), "Connection: close"))
        await connection.response(body=False)
        received = b""
        while requests_under_way(secure):
            received += await connection.reader.read(64 << 10)
            await asyncio.sleep(0)
        # Several times as long as the gateway waits for a goodbye.
        await asyncio.sleep(0.4)
        assert received + await connection.rest() == data


async def test_a_client_that_stops_reading_is_dropped(secure, authority):
    await secure.put("f", bytes(24 * MIB), "rep-1")
    await secure.start_gateway(client_silence=0.1)
    async with connect(secure, authority) as connection:
        connection.send(head("GET", path_of("f")))
        assert (await connection.response(body=False)).status_code == 200
        await eventually(lambda: not requests_under_way(secure))
        assert len(await connection.rest()) < 24 * MIB


async def test_an_idle_client_does_not_hold_up_a_gateway_that_stops(launch, authority):
    files = authority.issue("any")
    cluster = await launch([files], gateway=files | {"shutdown_timeout": 3600})
    with BlockingClient(cluster.url, TOKEN, authority.file) as idle:
        await asyncio.to_thread(idle.status)
        await asyncio.wait_for(cluster.stop_gateway(), 30)
