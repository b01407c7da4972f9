"""When damage has several possible causes, the right one is blamed and the others stay in use."""

import pytest

from fullrank_node.protocol import transit
from fullrank_node.protocol.wire import Tamper
from fullrank_node.repair import links
from tests.gateway.healing.repair.test_links import CORRUPT, damage, repaired
from tests.gateway.healing.support import status
from tests.harness import KIB, MIB, noise

pytestmark = pytest.mark.sqlite


async def states(cluster):
    return [piece["state"] for piece in (await cluster.layout("file"))["extents"][0]["pieces"]]


async def test_with_the_code_off_a_bad_link_marks_no_piece_damaged_and_a_bad_disk_does(launch):
    cluster = await launch(3, link_code="off")
    await cluster.put("file", noise(KIB), "rep-3")
    (rotten, name), (garbling, _) = [await cluster.piece("file", index) for index in range(2)]
    rotten.flip(name)
    await garbling.set_faults(tamper=CORRUPT)
    assert await cluster.get("file") == noise(KIB)
    assert await states(cluster) == ["damaged", "ok", "ok"]
    assert damage(await status(cluster)) == {(garbling.id, "gateway"): (1, 0)}


async def test_the_sound_blocks_of_a_damaged_piece_are_read_over_a_bad_link(launch):
    cluster = await launch(1)
    data = noise(MIB)
    await cluster.put("file", data, "rep-1")
    node, name = await cluster.piece("file", 0)
    node.flip(name, 1000)
    await cluster.http.get("/v1/files/default/file", headers={"Range": "bytes=0-1999"})
    assert await states(cluster) == ["damaged"]
    await node.set_faults(tamper=CORRUPT)
    assert await cluster.get("file", headers={"Range": "bytes=-100"}) == data[-100:]


@pytest.mark.parametrize("fault", [Tamper(corrupt=16), Tamper(drop=3)])
@pytest.mark.parametrize("hop", [2, 3])
async def test_a_hop_that_loses_one_packet_is_not_blamed_for_a_later_one(launch, hop, fault):
    cluster = await launch(5)
    await cluster.put("file", noise(MIB), "mds-3-2")
    report, ids = await repaired(cluster, {1: Tamper(drop=1), hop: fault})
    assert (await status(cluster))["corrupting_nodes"] == [ids[hop]]
    assert report["nodes"][ids[1]]["sent_bytes"] >= report["rebuilt_bytes"]
    assert report["corrected_transfers"] > 0
    assert report["gateway_bytes"] < 100 * KIB


async def test_a_hop_whose_trail_cannot_be_read_is_gone_round(launch, monkeypatch):
    cluster = await launch(5)
    await cluster.put("file", noise(MIB), "mds-3-2")
    hop, trail = (await cluster.holders("file"))[2].id, links.Links.trail
    sealed = transit.wrap(b"\xc1", 0)
    garbage = len(sealed).to_bytes(4, "little") + sealed
    monkeypatch.setattr(
        links.Links,
        "trail",
        lambda own, *state: garbage if own.node == hop else trail(own, *state),
    )
    report, _ = await repaired(cluster, {})
    assert {sender for sender, _ in damage(report)} == {hop}
    assert report["gateway_bytes"] < 100 * KIB
