"""Drills of a machine's or a zone's loss, and the commit records in every drill of a loss."""

from functools import partial

import pytest

from tests.gateway.api.rest.support import problem
from tests.gateway.healing.drills.test_loss import snapshot
from tests.gateway.healing.support import delete, run, status, take_down
from tests.harness import KIB, MIB, noise


@pytest.fixture
def launch(launch):
    return partial(launch, second_look_delay=0)


@pytest.mark.parametrize("kind", ["machine", "zone"])
async def test_a_drill_does_without_all_of_a_domain_and_changes_nothing(
    launch, node_requests, kind
):
    cluster = await launch([{kind: name} for name in "aabbcc"])
    keys = {
        f"{code}/{size}": (code, size) for code in ("mds-4-2", "msr-3-3") for size in (KIB, MIB)
    }
    for key, (code, size) in keys.items():
        await cluster.put(key, noise(size), code)
    before = await snapshot(cluster, keys)
    node_requests.clear()
    report = await run(cluster, "drills", kind=f"{kind}-loss", **{kind: "a"})
    assert (report["drill"], report["subject"]) == (f"{kind}-loss", "a")
    assert (report["total_pieces"], report["rebuilt_pieces"], report["unplaced_pieces"]) == (
        8,
        8,
        8,
    )
    assert (report["lost_files"], report["failed_pieces"]) == (0, 0)
    assert (report["checked_records"], report["lost_records"]) == (4, 0)
    assert dict(node_requests).keys() == {node.address.url for node in cluster.nodes[2:]}
    assert await snapshot(cluster, keys) == before


async def test_with_no_name_the_drill_takes_a_machine_whose_loss_is_not_survived(launch):
    cluster = await launch([{"machine": name} for name in "aabc"])
    await cluster.put("safe", b"data", "rep-4")
    await cluster.put("wide", b"data", "mds-3-1")
    for _ in range(3):
        report = await run(cluster, "drills", kind="machine-loss")
        assert (report["subject"], report["lost"]) == ("a", ["default/wide"])
    assert (await run(cluster, "drills", kind="machine-loss", machine="b"))["lost"] == []


async def test_a_file_that_is_out_of_reach_already_fails_the_drill(launch):
    cluster = await launch([{"machine": name} for name in "abc"])
    await cluster.put("file", b"data", "rep-1")
    (holder,) = await cluster.holders("file")
    await take_down(cluster, holder)
    other = "abc"[cluster.nodes.index(holder) - 1]
    report = await run(cluster, "drills", kind="machine-loss", machine=other)
    assert report["lost"] == ["default/file"]


@pytest.mark.parametrize("kind", ["node", "machine"])
async def test_a_drill_finds_records_that_the_catalog_wrongly_takes_for_safe(launch, kind):
    cluster = await launch([{"machine": name} for name in "ab"])
    victim, other = cluster.nodes
    await cluster.put("deleted", b"data", "rep-2")
    # The other node is left with this record alone, which the deletion is to replace.
    columns = ("subject", "number", "checksum", "body")
    old = [other.query(f"SELECT {column} FROM records")[0] for column in columns]
    await delete(cluster, "deleted")
    await cluster.put("empty", b"", "rep-2")
    await cluster.put("file", b"data", "rep-2")
    await cluster.http.put("/v1/buckets/photos")
    key = (await cluster.http.post("/v1/keys")).json()["id"]
    other.query("DELETE FROM records")
    other.query(f"INSERT INTO records ({', '.join(columns)}) VALUES (?, ?, ?, ?)", *old)
    assert (await status(cluster))["survives_machine_loss"] is True
    name = victim.id if kind == "node" else "a"
    report = await run(cluster, "drills", kind=f"{kind}-loss", **{kind: name})
    assert (report["checked_records"], report["lost_records"]) == (5, 5)
    assert sorted(report["lost"]) == ["default/empty", "default/file"]
    assert sorted(report["lost_changes"]) == [
        f"the access key {key}",
        "the bucket photos",
        "the deletion of default/deleted",
    ]


async def test_a_drill_of_a_domain_that_makes_no_sense_is_refused(launch):
    cluster = await launch([{"machine": name} for name in "ab"])

    async def refusal(status, **order):
        return problem(await cluster.http.post("/v1/drills", json=order), status)

    assert "Nothing is stored" in await refusal(409, kind="machine-loss")
    await cluster.put("file", b"data")
    assert "No node names a zone" in await refusal(409, kind="zone-loss")
    assert "no machine 'c'" in await refusal(404, kind="machine-loss", machine="c")
    assert "takes no zone" in await refusal(400, kind="machine-loss", zone="a")
    assert "takes no machine" in await refusal(400, machine="a")
    assert "under rep-1" in await refusal(409, kind="machine-loss", code="rep-1")
