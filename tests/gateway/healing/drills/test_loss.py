import pytest

from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import join, queued, run, status, take_down
from tests.harness import KIB, MIB, noise


async def snapshot(cluster, keys):
    stored = [{name: node.stored(name) for name in node.pieces()} for node in cluster.nodes]
    return stored, [await cluster.layout(key) for key in keys], await queued(cluster)


@pytest.mark.parametrize("spare", [True, False])
async def test_a_drill_rebuilds_every_piece_without_the_node_and_changes_nothing(
    launch, node_requests, spare
):
    cluster = await launch(4)
    files = {
        f"{code}/{size}": (code, size) for code in ("mds-2-2", "msr-2-2") for size in (KIB, MIB)
    }
    for key, (code, size) in files.items():
        await cluster.put(key, noise(size), code)
    victim = (await cluster.holders("mds-2-2/1024"))[0]
    if spare:
        await join(cluster)
    before = await snapshot(cluster, files)
    node_requests.clear()
    report = await run(cluster, "drills", node=victim.id)
    assert (report["subject"], report["total_pieces"], report["rebuilt_pieces"]) == (
        victim.id,
        4,
        4,
    )
    assert (report["lost_files"], report["failed_pieces"]) == (0, 0)
    assert report["unplaced_pieces"] == (0 if spare else 4)
    ratios = {name: x["helper_bytes"] / x["rebuilt_bytes"] for name, x in report["codes"].items()}
    assert ratios == {"mds-2-2": 2, "msr-2-2": 1.5}
    assert report["read_bytes"] >= KIB
    assert node_requests and victim.address.url not in dict(node_requests)
    assert victim.id not in report["nodes"]
    assert await snapshot(cluster, files) == before


@pytest.mark.parametrize("size", [KIB, MIB])
async def test_a_drill_names_the_files_that_the_loss_would_take(launch, size):
    cluster = await launch(4)
    for key, code in (("safe", "mds-2-2"), ("degraded", "mds-3-1"), ("rotten", "mds-3-1")):
        await cluster.put(key, noise(size), code)
    victim, other, *_ = cluster.nodes
    names = {}
    for key in ("degraded", "rotten"):
        _, names[key] = await cluster.piece(key, (await cluster.holders(key)).index(other))
    other.remove(names["degraded"])
    await cluster.services.sweeper.sweep()
    other.flip(names["rotten"])
    report = await run(cluster, "drills", node=victim.id)
    assert sorted(report["lost"]) == ["default/degraded", "default/rotten"]
    assert report["rebuilt_pieces"] == 1
    assert (await status(cluster))["degraded_files"] == 2
    report = await run(cluster, "drills", node=victim.id, code="MDS-2-2")
    assert (report["total_pieces"], report["lost_files"]) == (1, 0)


async def test_a_drill_whose_nodes_cannot_rebuild_says_so(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "mds-2-1")
    for node in cluster.nodes:
        await node.set_faults(full=True)
    report = await run(cluster, "drills")
    assert (report["rebuilt_pieces"], report["failed_pieces"], report["lost_files"]) == (0, 1, 0)


async def test_a_drill_that_could_not_fail_is_refused(launch):
    cluster = await launch(2)

    async def refusal(status, **order):
        return problem(await cluster.http.post("/v1/drills", json=order), status)

    assert "nothing to drill" in await refusal(409)
    await cluster.put("file", b"data", "rep-1")
    (holder,) = await cluster.holders("file")
    (idle,) = set(cluster.nodes) - {holder}
    assert f"Node {idle.id} holds no piece" in await refusal(409, node=idle.id)
    assert "under rep-2" in await refusal(409, code="rep-2")
    assert "--sandbox" in await refusal(400, kind="bit-rot")
    assert (await run(cluster, "drills"))["lost"] == ["default/file"]
    await take_down(cluster, holder)
    assert "No node that is up" in await refusal(409)
