import itertools

import pytest

from fullrank_gateway.fault_points import FaultPoint
from tests.faults import armed
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import cancel, delete, put_files, run, start, take_down
from tests.harness import KIB, MIB, eventually, noise, path_of

FAMILIES = ["mds-2-2", "lrc-2-2-1", "msr-2-2", "rep-2"]


async def codes(cluster, bucket="default"):
    return {
        file["key"]: file["code"] for file in (await cluster.json(f"/v1/files/{bucket}"))["files"]
    }


async def test_a_file_goes_from_each_family_to_each_and_keeps_all_but_its_code(launch):
    cluster = await launch(5, extent_bytes=40 * KIB)
    data, headers = noise(100 * KIB), {"Content-Type": "text/x", "X-Fullrank-Meta-A": "b"}
    stored = await cluster.put("a/b?", data, FAMILIES[0], headers=headers)
    await cluster.start_gateway(extent_bytes=16 * KIB)
    for code in itertools.chain(*itertools.permutations(FAMILIES, 2)):
        response = await cluster.http.post(path_of("a/b?", route="recode"), params={"code": code})
        assert (await cluster.finished(response.json()["id"]))["state"] == "done"
        assert (await cluster.json("/v1/files/default"))["files"] == [stored | {"code": code}]
        assert await cluster.get("a/b?") == data
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 3 * 4


async def test_a_prefix_leaves_the_rest_alone_and_a_whole_bucket_takes_the_code(launch):
    cluster = await launch(3)
    for key in ("a/1", "a/2", "ab", "b"):
        await cluster.put(key, noise(len(key) * KIB - KIB), "rep-2")
    report = await run(cluster, "recode/default", prefix="a/", code="MDS-2-1")
    assert (report["subject"], report["total_files"], report["recoded_files"]) == (
        "default/a/",
        2,
        2,
    )
    assert await codes(cluster) == {"a/1": "mds-2-1", "a/2": "mds-2-1", "ab": "rep-2", "b": "rep-2"}
    assert (await cluster.json("/v1/buckets"))["buckets"][0]["code"] is None
    report = await run(cluster, "recode/default/", code="mds-2-1")
    assert (report["recoded_files"], report["skipped_files"], report["read_bytes"]) == (2, 2, KIB)
    await cluster.put("new", b"data")
    assert set((await codes(cluster)).values()) == {"mds-2-1"}


async def test_a_failed_recode_loses_nothing_and_the_third_try_does_nothing(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(MIB), "rep-2")
    await cluster.nodes[0].set_faults(fail=["put"])
    report = await cluster.finished(await start(cluster, "recode/default/file", code="mds-2-2"))
    assert (report["state"], report["recoded_files"]) == ("failed", 0)
    assert "3 of 4 can take a piece" in report["error"]
    assert (await cluster.get("file"), len(cluster.pieces())) == (noise(MIB), 2)
    await cluster.nodes[0].set_faults()
    assert (await run(cluster, "recode/default/file", code="mds-2-2"))["recoded_files"] == 1
    before = cluster.pieces()
    assert (await run(cluster, "recode/default/file", code="mds-2-2"))["skipped_files"] == 1
    assert (await cluster.get("file"), cluster.pieces()) == (noise(MIB), before)


@pytest.mark.parametrize("change", ["overwrite", "delete"])
async def test_a_change_during_a_recode_wins(launch, change):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-2")

    async def make_the_change(_):
        await (
            cluster.put("file", b"new", "rep-2")
            if change == "overwrite"
            else delete(cluster, "file")
        )

    with armed(FaultPoint.BEFORE_COMMIT, make_the_change, once=True):
        report = await run(cluster, "recode/default", prefix="f", code="mds-2-1")
    assert (report["recoded_files"], report["skipped_files"]) == (0, 1)
    await cluster.collect_everything()
    if change == "overwrite":
        assert (await cluster.get("file"), len(cluster.pieces())) == (b"new", 2)
    else:
        assert (await codes(cluster), cluster.pieces()) == ({}, [])


async def test_a_cancelled_recode_leaves_the_old_file_and_no_garbage(launch):
    cluster = await launch(3, extent_bytes=KIB, repair_bandwidth=1)
    await cluster.put("file", noise(3 * KIB), "rep-1")
    await cluster.nodes[0].set_faults(stall=["put"])
    job = await start(cluster, "recode/default", prefix="f", code="rep-3")
    await eventually(lambda: len(cluster.pieces()) == 5)
    assert (await cancel(cluster, job))["state"] == "cancelled"
    await cluster.collect_everything()
    assert (await cluster.get("file"), len(cluster.pieces())) == (noise(3 * KIB), 3)


async def test_an_unreadable_file_is_named_and_a_degraded_one_is_recoded(launch):
    cluster = await launch(3)
    files = await put_files(cluster, 2, KIB, "mds-2-1")
    victim, other, _ = cluster.nodes
    other.remove(
        other.piece_name(
            (await cluster.layout("file0"))["extents"][0]["id"],
            (await cluster.holders("file0")).index(other),
        )
    )
    await take_down(cluster, victim)
    report = await run(cluster, "recode/default", prefix="file", code="rep-2")
    assert (report["lost"], report["recoded_files"]) == (["default/file0"], 1)
    assert await codes(cluster) == {"file0": "mds-2-1", "file1": "rep-2"}
    assert await cluster.get("file1") == files["file1"]


async def test_a_bad_request_starts_no_job(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    for target, status, cause in [
        ("default/file", 400, "'code'"),
        ("default/file?code=", 400, "code"),
        ("default/file?code=mds-9-9", 400, "needs 18 nodes"),
        ("default/file?code=rep-1&prefix=x", 400, "no parameter 'prefix'"),
        ("default?code=rep-1&prefx=x", 400, "no parameter 'prefx'"),
        ("default/other?code=rep-1", 404, "no file 'other'"),
        ("other?code=rep-1", 404, "no bucket 'other'"),
    ]:
        assert cause in problem(await cluster.http.post(f"/v1/recode/{target}"), status)
    assert await cluster.json("/v1/jobs") == {"jobs": []}
    assert len((await cluster.json("/v1/buckets"))["buckets"]) == 1
