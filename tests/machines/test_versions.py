"""Peers of different releases."""

from contextlib import closing

import pytest
from msgspec import msgpack

from fullrank_node.client.content import Content
from fullrank_node.client.session import open_session
from fullrank_node.protocol import wire
from tests.harness import ACCESS


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        (1, "The sender speaks wire version 1, and this node speaks 2. Upgrade the former"),
        (3, "The sender speaks wire version 3, and this node speaks 2. Upgrade this node"),
    ],
)
async def test_a_node_refuses_another_version_and_names_the_older_peer(
    node, monkeypatch, version, expected
):
    monkeypatch.setattr(wire, "VERSION", 2)
    async with open_session(ACCESS) as session:
        headers = {wire.VERSION_HEADER: str(version)}
        answer = await session.request("PUT", node.address.url, "/v1/info", Content(), headers)
        with closing(answer):
            failure = wire.decode(await answer.body.read_rest(1000), wire.Failure)
    assert (answer.status, wire.version_in(answer.headers), failure.kind) == (403, 2, "refused")
    assert expected in failure.message


async def test_info_is_read_with_fewer_fields_or_more(node):
    fields = msgpack.decode(msgpack.encode(await node.api.info()))
    older = {name: value for name, value in fields.items() if name not in ("version", "url")}
    assert msgpack.decode(msgpack.encode(older), type=wire.Info).version == ""
    assert msgpack.decode(msgpack.encode({**fields, "later": 1}), type=wire.Info).node == node.id
