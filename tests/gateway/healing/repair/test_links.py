"""Damage on the way: between nodes, and between them and the gateway."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fullrank import get_code
from fullrank.pieces.coding import geometry_for
from fullrank_node.client.framing import PieceFramer
from fullrank_node.protocol import packets, transit, wire
from fullrank_node.protocol.wire import Frame, Tamper
from tests.clocks import pass_time
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import (
    assert_whole,
    join,
    put_files,
    run,
    status,
    stored_pieces,
)
from tests.harness import KIB, MIB, noise

pytestmark = [pytest.mark.slow, pytest.mark.sqlite]

CORRUPT = Tamper(corrupt=1, recode=True)
# Under a code with k = 3, each piece is two batches of stripes.
SIZE, BATCHES = 6 * MIB, 2


@pytest.fixture(autouse=True)
def a_transfer_for_each_batch(tune_nodes):
    tune_nodes(batches_per_transfer=1)


@pytest.fixture
def packed(monkeypatch):
    """The parity of every generation that is sent from now on."""
    seen, seal = [], packets.Parcel.seal
    monkeypatch.setattr(packets.Parcel, "seal", lambda own: seen.append(own.parity) or seal(own))
    return seen


async def repaired(cluster, faults):
    """Lose piece 0, and repair it while the nodes of these pieces have these faults."""
    original, holders = await stored_pieces(cluster, "file"), await cluster.holders("file")
    for index, tamper in faults.items():
        await holders[index].set_faults(tamper=tamper)
    node, name = await cluster.piece("file", 0)
    node.remove(name)
    report = await cluster.repair()
    await cluster.collect_everything()
    assert await stored_pieces(cluster, "file") == original
    return report, [node.id for node in holders]


def damage(document):
    return {
        (link["sender"], link["receiver"]): (link["damaged_transfers"], link["corrected_transfers"])
        for link in document["links"]
    }


@pytest.mark.parametrize(
    ("setting", "chain", "direct"),
    [("auto", 2, 0), ("off", 0, 0), ("kk-16-14", 2, 2), ("kk-16-12", 4, 4)],
)
async def test_the_setting_says_which_links_carry_parity(launch, packed, setting, chain, direct):
    cluster = await launch(4, link_code=setting)

    def parities():
        found = set(packed) or {0}
        packed.clear()
        return found

    for code, size, expected in [
        ("mds-2-2", 3 * MIB, chain),
        ("msr-2-2", MIB, direct),
        ("rep-2", MIB, direct),
        ("mds-2-2", KIB, direct),
    ]:
        await cluster.put("file", noise(size), code)
        assert parities() == {direct}
        assert await cluster.get("file") == noise(size)
        assert parities() == {direct}
        report, _ = await repaired(cluster, {})
        assert parities() == {expected}
        if size > KIB:
            overhead = report["wire_bytes"] / report["helper_bytes"]
            assert overhead == pytest.approx(16 / (16 - expected), abs=0.01)
    assert (await status(cluster))["links"] == []


@pytest.mark.parametrize("fault", [CORRUPT, Tamper(corrupt=1), Tamper(drop=2)])
@pytest.mark.parametrize("hop", [1, 2, 3])
async def test_a_fault_at_any_hop_of_a_chain_is_corrected_and_laid_to_its_link(launch, hop, fault):
    cluster = await launch(4)
    await cluster.put("file", noise(SIZE), "mds-3-1")
    report, ids = await repaired(cluster, {hop: fault})
    assert (report["corrected_transfers"], report["retried_transfers"]) == (BATCHES, 0)
    assert report["helper_bytes"] == 3 * report["rebuilt_bytes"]
    expected = {(ids[hop], ids[(hop + 1) % 4]): (BATCHES, BATCHES)}
    assert damage(report) == damage(await status(cluster)) == expected
    assert report["links"][0]["lost_packets"] == BATCHES * fault.drop


async def test_the_faults_of_several_hops_add_up_within_the_radius(launch):
    cluster = await launch(4, link_code="kk-16-12")
    await cluster.put("file", noise(SIZE), "mds-3-1")
    report, ids = await repaired(cluster, {1: Tamper(drop=1), 2: CORRUPT, 3: Tamper(drop=1)})
    assert (report["corrected_transfers"], report["retried_transfers"]) == (BATCHES, 0)
    assert {sender for sender, _ in damage(report)} == set(ids[1:])


@pytest.mark.parametrize("fault", [Tamper(corrupt=2), Tamper(corrupt=16), Tamper(drop=3)])
@pytest.mark.parametrize("hop", [2, 3])
async def test_past_the_radius_the_repair_takes_another_route(launch, hop, fault):
    cluster = await launch(5)
    await cluster.put("file", noise(MIB), "mds-3-2")
    report, ids = await repaired(cluster, {hop: fault})
    assert (report["corrected_transfers"], report["rebuilt_pieces"]) == (0, 1)
    assert {sender for sender, _ in damage(report)} == {ids[hop]}
    assert report["nodes"][ids[4]]["sent_bytes"] == report["rebuilt_bytes"]
    assert (await status(cluster))["corrupting_nodes"] == [ids[hop]]


@pytest.mark.parametrize("setting", ["auto", "off"])
async def test_damage_that_no_check_of_a_link_can_see_is_stopped_by_the_digest(launch, setting):
    cluster = await launch(5, link_code=setting)
    await cluster.put("file", noise(MIB), "mds-3-2")
    # Two losses use up both checks, so the bad packet decodes to wrong bytes in silence.
    fault = Tamper(corrupt=1, drop=2, recode=True) if setting == "auto" else CORRUPT
    report, _ = await repaired(cluster, {2: fault})
    assert report["retried_transfers"] >= 1
    assert report["gateway_bytes"] > report["rebuilt_bytes"]


@pytest.mark.parametrize("fault", [CORRUPT, Tamper(drop=1)])
@pytest.mark.parametrize("size", [KIB, MIB])
async def test_a_direct_link_turns_parity_on_once_it_has_shown_damage(launch, packed, size, fault):
    cluster = await launch(4)
    await cluster.put("file", noise(size), "msr-2-2")
    report, ids = await repaired(cluster, {2: fault})
    assert (report["retried_transfers"], report["corrected_transfers"]) == (1, 1)
    assert damage(report).keys() == {(ids[2], ids[0])}
    # The node is no longer gone round, and its link is still guarded.
    await pass_time(600, cluster)
    packed.clear()
    report, _ = await repaired(cluster, {})
    assert (report["retried_transfers"], report["corrected_transfers"], packed) == (0, 1, [2])


async def test_a_hop_that_keeps_corrupting_is_named_and_gone_round_for_a_while(launch, fetches):
    cluster = await launch(5)
    await cluster.put("file", noise(SIZE), "mds-3-2")
    for _ in range(2):
        report, ids = await repaired(cluster, {2: CORRUPT})
        assert report["corrected_transfers"] == BATCHES
    found = await status(cluster)
    assert (found["state"], found["corrupting_nodes"]) == ("degraded", [ids[2]])
    assert f"node {ids[2]} sends keeps arriving damaged" in found["problems"][0]
    text = (await cluster.http.get("/metrics", headers={"Authorization": ""})).text
    samples = {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples[("fullrank_link_corrected_transfers_total", *sorted(ids[2:4]))] == 2 * BATCHES
    assert samples["fullrank_node_corrupting", ids[2]] == 1
    report, _ = await repaired(cluster, {})
    assert ids[2] not in report["nodes"]
    assert await cluster.get("file") == noise(SIZE)
    assert 2 not in {fetch.index for fetch in fetches}
    await pass_time(600, cluster)
    assert (await status(cluster))["state"] == "ok"


async def test_a_corrupting_node_still_helps_when_no_other_can(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(SIZE), "mds-3-1")
    for _ in range(3):
        report, _ = await repaired(cluster, {2: CORRUPT})
    assert (report["corrected_transfers"], report["gateway_bytes"] < 100 * KIB) == (BATCHES, True)


async def test_a_drain_through_a_faulty_node_copies_the_right_bytes(launch):
    cluster = await launch(1, garbage_delay=0.05, collect_interval=0.01)
    files = await put_files(cluster, 2, KIB, "rep-1") | await put_files(
        cluster, 1, MIB, "rep-1", "l"
    )
    await join(cluster)
    await cluster.nodes[0].set_faults(tamper=CORRUPT)
    report = await run(cluster, "drains", node=cluster.nodes[0].id)
    assert (report["moved_pieces"], report["corrected_transfers"]) == (3, 2)
    await assert_whole(cluster, files, survives=0)


@pytest.mark.parametrize("fault", [CORRUPT, Tamper(drop=1)])
async def test_a_read_over_a_bad_link_is_corrected_and_accuses_no_piece(launch, fault):
    cluster = await launch(1)
    await cluster.put("file", noise(KIB), "rep-1")
    (node,) = cluster.nodes
    await node.set_faults(tamper=fault)
    for corrected in (1, 2):
        assert await cluster.get("file") == noise(KIB)
        found = await status(cluster)
        assert damage(found) == {(node.id, "gateway"): (1 + corrected, corrected)}
    assert found["degraded_pieces"] == 0


@pytest.mark.parametrize("setting", ["auto", "kk-16-14"])
async def test_a_read_tells_a_bad_disk_from_a_link_past_the_radius(launch, setting):
    cluster = await launch(3, link_code=setting)
    await cluster.put("file", noise(KIB), "rep-3")
    (rotten, name), (garbling, _) = [await cluster.piece("file", index) for index in range(2)]
    rotten.flip(name)
    await garbling.set_faults(tamper=Tamper(corrupt=1, drop=2, recode=True))
    assert await cluster.get("file") == noise(KIB)
    states = [piece["state"] for piece in (await cluster.layout("file"))["extents"][0]["pieces"]]
    assert states == ["damaged", "ok", "ok"]
    assert damage(await status(cluster)) == {(garbling.id, "gateway"): (1, 0)}


@pytest.fixture
def bad_uplink(monkeypatch):
    """Every batch of stripes that is sent to a node has a packet's worth of damage."""

    async def damaged_frames(self, stripes, frames=PieceFramer.stripes):
        head, body = await frames(self, stripes)
        if head[-5] == Frame.PACKETS:
            return [head, transit.wrap(stripes, packets.unpack(body).parity, CORRUPT)]
        return [head, transit.wrap_blocks(body, 0, CORRUPT)]

    def damaged_put(name, descriptor, stripes, *rest, put=wire.Put):
        return put(name, descriptor, transit.wrap_blocks(stripes, 0, CORRUPT), *rest)

    monkeypatch.setattr("fullrank_gateway.objects.write.sender.Put", damaged_put)
    monkeypatch.setattr(PieceFramer, "stripes", damaged_frames)


async def test_a_small_upload_over_a_bad_link_is_sent_again_with_parity(launch, bad_uplink):
    cluster = await launch(1)
    await assert_whole(cluster, await put_files(cluster, 2, KIB, "rep-1"), survives=0)
    assert damage(await status(cluster)) == {("gateway", cluster.nodes[0].id): (3, 2)}


async def test_a_streamed_upload_over_a_bad_link_is_refused_once_and_then_corrected(
    launch, bad_uplink
):
    cluster = await launch(1)
    data = noise(3 * MIB)
    refused = await cluster.http.put("/v1/files/default/file?code=rep-1", content=data)
    assert "arrived damaged" in problem(refused, 503)
    await cluster.put("file", data, "rep-1")
    assert await cluster.get("file") == data
    batches = len(list(geometry_for(get_code("rep-1"), len(data)).spans()))
    assert damage(await status(cluster)) == {
        ("gateway", cluster.nodes[0].id): (1 + batches, batches)
    }


async def test_a_repair_through_the_gateway_sends_a_damaged_piece_again_with_parity(
    launch, request
):
    cluster = await launch(4)
    await cluster.put("file", noise(MIB), "mds-2-2")
    request.getfixturevalue("bad_uplink")
    report, ids = await repaired(cluster, {1: Tamper(corrupt=1, drop=2, recode=True)})
    assert report["gateway_bytes"] > report["rebuilt_bytes"]
    assert damage(await status(cluster))["gateway", ids[0]] == (2, 1)


@pytest.mark.parametrize("code", ["mds-3-1", "msr-2-2"])
@pytest.mark.parametrize("kind", ["corrupt-relay", "lossy-link"])
async def test_a_drill_runs_with_the_code_and_without_and_counts_against_no_node(
    launch, kind, code
):
    cluster = await launch(4)
    await cluster.put("small", noise(KIB), code)
    await cluster.put("file", noise(SIZE if code == "mds-3-1" else 4 * MIB), code)
    before = cluster.pieces()
    report = await run(cluster, "drills", kind=kind)
    coded, plain = report["runs"]
    assert (coded["link_code"], coded["named"]) == ("kk-16-14", [report["subject"]])
    assert (coded["corrected_transfers"], coded["retried_transfers"]) == (BATCHES, 0)
    assert (plain["link_code"], plain["corrected_transfers"]) == ("off", 0)
    assert plain["retried_transfers"] == (1 if kind == "corrupt-relay" else BATCHES)
    assert (coded["rebuilt_pieces"], plain["rebuilt_pieces"], report["failed_pieces"]) == (1, 1, 0)
    found = await status(cluster)
    assert (found["state"], found["links"], cluster.pieces()) == ("ok", [], before)


async def test_a_drill_of_links_needs_a_repair_and_a_node_that_allows_faults(launch):
    cluster = await launch([{"allow_faults": False}] * 2)

    async def refusal(status, **more):
        response = await cluster.http.post("/v1/drills", json={"kind": "lossy-link", **more})
        return problem(response, status)

    await cluster.put("file", b"data", "rep-1")
    assert "no repair to drill" in await refusal(409)
    await cluster.put("file", b"data", "rep-2")
    assert "without --allow-faults" in await refusal(409)
    assert "takes no node" in await refusal(400, node=cluster.nodes[0].id)
