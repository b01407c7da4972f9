import asyncio

import pytest

from fullrank_gateway.catalog.journal import unrecorded
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import FileDeleted
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.errors import UnavailableError
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.healing.sweep.records import sync_records
from fullrank_gateway.healing.sweep.sweeper import Sweeper
from fullrank_gateway.objects.recorder import Recorder
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.faults import armed, crashing
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import take_down
from tests.harness import ACCESS, eventually, path_of
from tests.parts import s3


async def rebuild(cluster):
    """Replace the catalog by what the running nodes hold, and start the gateway on it."""
    await cluster.stop_gateway()
    urls = [node.address.url for node in cluster.nodes if node.running]
    await rebuild_catalog(
        cluster.data, urls, ACCESS, cluster.tuning, catalog_url=cluster.catalog_url
    )
    await cluster.start_gateway()


def copies(cluster, key):
    """Return what each node that has a record of the file says."""
    subject = entries.subject_of(FileDeleted("default", key))
    query = "SELECT body FROM records WHERE subject = ?"
    return [entries.decode(body) for node in cluster.nodes for body in node.query(query, subject)]


@pytest.mark.parametrize(("code", "count"), [("rep-1", 2), ("mds-4-2", 3), ("lrc-4-2-2", 4)])
async def test_an_acknowledged_file_has_a_record_that_survives_as_much_as_its_data(
    launch, code, count
):
    cluster = await launch(8)
    await cluster.put("file", b"data", code, headers={"X-Fullrank-Meta-Owner": "operations"})
    found = copies(cluster, "file")
    assert len(found) == count
    assert all(each.version.metadata == {"owner": "operations"} for each in found)


async def test_files_that_commit_together_share_their_records_nodes_even_amid_a_sweep(launch):
    cluster, keys = await launch(6), "abcdefgh"
    before_commit, before_record = asyncio.Barrier(len(keys)), asyncio.Barrier(len(keys) + 1)
    with (
        armed(FaultPoint.BEFORE_COMMIT, lambda _: before_commit.wait()),
        armed(FaultPoint.BEFORE_RECORD, before_record.wait) as committed,
    ):
        uploads = asyncio.gather(*(cluster.put(key, b"data", "rep-2") for key in keys))
        await eventually(lambda: len(committed) == len(keys))
        await sync_records(cluster.cluster, Keyring(ACCESS, cluster.cluster.id))
        await before_record.wait()
        await uploads
    held = [len(node.query("SELECT subject FROM records")) for node in cluster.nodes]
    assert sorted(held) == [0, 0, 0, 0, len(keys), len(keys)]


async def test_a_later_change_replaces_every_copy_of_a_more_widely_kept_record(launch):
    cluster = await launch(6)
    await cluster.put("file", b"wide", "rep-5")
    await cluster.put("file", b"narrow", "rep-1")
    assert [each.version.code for each in copies(cluster, "file")] == ["rep-1"] * 5
    await cluster.http.delete(path_of("file"))
    assert copies(cluster, "file") == [FileDeleted("default", "file")] * 5


async def test_a_record_goes_to_other_nodes_when_some_refuse_it(launch):
    cluster = await launch(6)
    for node in cluster.nodes[:3]:
        await node.set_faults(fail=["put-records"])
    for key in "abcd":
        await cluster.put(key, b"data", "mds-4-2")
        assert len(copies(cluster, key)) == 3


async def fail_records(nodes):
    for node in nodes:
        await node.set_faults(fail=["put-records"])


async def clear_faults(cluster):
    for node in cluster.nodes:
        await node.set_faults()


async def state(cluster):
    buckets = [bucket["name"] for bucket in (await cluster.json("/v1/buckets"))["buckets"]]
    keys = [file["key"] for file in (await cluster.json("/v1/files/default"))["files"]]
    return buckets, {key: await cluster.get(key) for key in keys}


BUCKETS = ["default", "empty"]
# The request, what its repetition gets once the first is safe, and what is stored after it.
CHANGES = {
    "overwrite": (("PUT", path_of("file")), 200, (BUCKETS, {"file": b"new"})),
    "create": (("PUT", path_of("new")), 412, (BUCKETS, {"file": b"old", "new": b"new"})),
    "delete": (("DELETE", path_of("file")), 404, (BUCKETS, {})),
    "make bucket": (("PUT", "/v1/buckets/new"), 200, ([*BUCKETS, "new"], {"file": b"old"})),
    "drop bucket": (("DELETE", "/v1/buckets/empty"), 404, (["default"], {"file": b"old"})),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_change_that_too_few_nodes_record_stays_and_a_retry_waits_for_it(launch, change):
    request, repeated, after = CHANGES[change]
    headers = {"If-None-Match": "*"} if change == "create" else {}
    cluster = await launch(3)
    await cluster.put("file", b"old", "mds-2-1")
    await cluster.http.put("/v1/buckets/empty?code=rep-2")
    await fail_records(cluster.nodes)
    for _ in range(2):
        answer = await cluster.http.request(*request, content=b"new", headers=headers)
        assert "not safe yet" in problem(answer, 503)
        assert await state(cluster) == after
    await clear_faults(cluster)
    answer = await cluster.http.request(*request, content=b"new", headers=headers)
    assert answer.status_code == repeated
    await rebuild(cluster)
    assert await state(cluster) == after


async def test_a_record_that_failed_is_sent_again_with_nobody_asking(launch):
    cluster = await launch(3, heal_interval=0.02)
    await fail_records(cluster.nodes)
    problem(await cluster.http.put(path_of("file"), content=b"new"), 503)
    assert await cluster.catalog.read(unrecorded.count_failed) == 1
    await clear_faults(cluster)
    await eventually(lambda: len(copies(cluster, "file")) >= 2)

    async def is_struck_off():
        return not await cluster.catalog.read(unrecorded.count_failed)

    await eventually(is_struck_off)


@pytest.mark.parametrize("subject", ["file", "key"])
async def test_a_deletion_that_a_crash_cut_off_is_safe_once_its_retry_is_answered(
    launch, monkeypatch, subject
):
    async def nothing(*_):
        pass

    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    key = await cluster.services.keys.create("a key")

    def delete():
        if subject == "key":
            return cluster.http.delete(f"/v1/keys/{key.id}")
        return s3(cluster, "DELETE", "file")

    monkeypatch.setattr(Recorder, "catch_up", nothing)
    monkeypatch.setattr(Sweeper, "sweep", nothing)
    with crashing(FaultPoint.BEFORE_RECORD, UnavailableError("It crashed.")):
        await delete()
    await cluster.start_gateway()
    assert all(
        len(node.query("SELECT * FROM records WHERE number < 3")) == 2 for node in cluster.nodes
    )
    assert (await delete()).status_code == (404 if subject == "key" else 204)
    await rebuild(cluster)
    assert bool((await state(cluster))[1]) == (subject == "key")
    assert bool((await cluster.json("/v1/keys"))["keys"]) == (subject == "file")


async def test_a_change_that_could_not_be_recorded_is_refused_before_anyone_sees_it(launch):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    for node in cluster.nodes[1:]:
        await take_down(cluster, node)
    assert "recorded on 2" in problem(await cluster.http.delete(path_of("file")), 503)
    assert await cluster.get("file") == b"old"
    await cluster.nodes[1].start()
    assert (await cluster.http.delete(path_of("file"))).status_code == 204


async def test_the_one_node_of_a_second_machine_records_alone_while_the_first_is_down(launch):
    cluster = await launch([{"machine": name} for name in "aab"])
    await cluster.put("file", b"old", "rep-3")
    for node in cluster.nodes[:2]:
        await take_down(cluster, node)
    assert (await cluster.http.delete(path_of("file"))).status_code == 204


async def test_the_version_that_the_nodes_records_name_outlasts_its_garbage_delay(launch):
    cluster = await launch(3)
    for key in ("file", "other"):
        await cluster.put(key, b"old", "rep-3")
    await cluster.http.delete(path_of("other"))
    await fail_records(cluster.nodes)
    problem(await cluster.http.put(path_of("file") + "?code=rep-3", content=b"new"), 503)
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 6
    await clear_faults(cluster)
    await cluster.collect_everything()
    assert (len(cluster.pieces()), await cluster.get("file")) == (3, b"new")


async def test_full_nodes_refuse_whatever_grows_and_take_deletions(launch):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    cluster.cluster.reserve = 1 << 60
    for method, path in (("PUT", path_of("empty")), ("PUT", "/v1/buckets/new")):
        problem(await cluster.http.request(method, path), 507)
    problem(await cluster.http.post("/v1/keys", json={"name": "a key"}), 507)
    assert await state(cluster) == (["default"], {"file": b"old"})
    assert (await cluster.http.delete(path_of("file"))).status_code == 204
