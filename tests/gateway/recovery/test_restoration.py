"""A catalog that is lost or behind. These work on the SQLite file."""

import asyncio
import shutil
from unittest.mock import Mock

import pytest

from fullrank.errors import NewerFormatError, SetupError
from fullrank_gateway.catalog.namespace import changes, entries
from fullrank_gateway.cluster.freshness import StampRelay
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.objects.write.body import Body
from fullrank_gateway.objects.write.uploads import Upload
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.protocol.access import Access
from tests.faults import holding
from tests.gateway.healing.support import cancel, forget_peers, join, start
from tests.harness import ACCESS, KIB, eventually, noise, path_of

pytestmark = [pytest.mark.slow, pytest.mark.sqlite]


@pytest.fixture
def catalog_url():
    return None


async def rebuild(cluster, nodes=None):
    """Given `nodes`, the gateway's directory is lost too, so that no others are known."""
    await cluster.stop_gateway()
    if nodes:
        shutil.rmtree(cluster.data)
        await forget_peers(nodes)
    urls = [node.address.url for node in nodes or cluster.nodes]
    return await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning)


async def back_up(cluster):
    await cluster.stop_gateway()
    saved = (cluster.data / "catalog.db").read_bytes()
    await cluster.start_gateway()

    async def restore():
        await cluster.stop_gateway()
        (cluster.data / "catalog.db").write_bytes(saved)

    return restore


async def assert_refuses_and_deletes_nothing(cluster):
    before = [(node.pieces(), node.query("SELECT number FROM records")) for node in cluster.nodes]
    for method, path in (
        ("GET", path_of("file")),
        ("PUT", path_of("file")),
        ("DELETE", path_of("file")),
        ("GET", "/v1/files/default"),
        ("GET", "/v1/buckets"),
        ("PUT", "/v1/buckets/new"),
        ("POST", "/v1/repairs"),
        ("GET", "/readyz"),
    ):
        response = await cluster.http.request(method, path)
        assert response.status_code == 503
        assert "fullrank catalog rebuild" in response.json()["detail"]
    assert (await cluster.json("/v1/status"))["state"] == "unavailable"
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    after = [(node.pieces(), node.query("SELECT number FROM records")) for node in cluster.nodes]
    assert after == before


async def test_the_nodes_alone_restore_every_bucket_and_file_with_some_of_them_gone(launch):
    cluster = await launch(6, extent_bytes=2 * KIB, rebuild_listing=8)
    await cluster.http.put("/v1/buckets/photos?code=rep-3")
    await cluster.http.put("/v1/buckets/dropped")
    await cluster.http.delete("/v1/buckets/dropped")
    labels = {"X-Fullrank-Meta-Owner": "operations", "Content-Type": "text/plain"}
    values = {key: noise(size) for key, size in {"": 0, "/a\n": 1, "é": 5 * KIB}.items()}
    for key, value in values.items():
        await cluster.put(f"k{key}", b"an older value", "msr-4-2")
        await cluster.put(f"k{key}", value, "msr-4-2", headers=labels)
    await cluster.put("photo", b"photo", bucket="photos")
    await cluster.put("deleted", b"data", "mds-4-2")
    await cluster.http.delete(path_of("deleted"))

    async def everything():
        paths = ("/v1/buckets", "/v1/files/default", "/v1/files/photos")
        buckets, *listings = [await cluster.json(path) for path in paths]
        return buckets["buckets"][1:], listings

    before = await everything()
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    for node in cluster.nodes[:2]:
        await node.stop()
    report = await rebuild(cluster)
    assert (report.nodes, len(report.silent), report.buckets, report.files) == (4, 2, 2, 4)
    assert report.old_catalog is None
    await cluster.start_gateway(cluster.nodes, quarantine=0.0)
    assert await everything() == before
    for key, value in values.items():
        assert await cluster.get(f"k{key}") == value
    assert await cluster.get("photo", "photos") == b"photo"


async def test_a_rebuilt_catalog_takes_writes_and_the_pieces_of_nodes_that_return(launch):
    cluster = await launch(4)
    await cluster.put("file", b"data", "mds-2-2")
    await cluster.nodes[0].stop()
    report = await rebuild(cluster)
    assert report.degraded_files == 1
    assert (cluster.data / report.old_catalog).exists()
    await cluster.nodes[0].start()
    await cluster.start_gateway()
    assert (await cluster.layout("file"))["survives"] == 2
    await cluster.put("file", b"newer", "mds-2-2")
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"newer"


async def test_a_rebuild_finds_pieces_where_a_repair_put_them(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(KIB), "mds-2-1")
    first, second, _ = await cluster.holders("file")
    await first.stop()
    await cluster.repair(first)
    await second.stop()
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == noise(KIB)


async def test_a_deleted_default_bucket_stays_deleted(launch):
    cluster = await launch(2)
    await cluster.http.delete("/v1/buckets/default")
    await cluster.services.sweeper.sweep()
    assert (await rebuild(cluster)).buckets == 0


async def test_a_gateway_with_an_empty_catalog_deletes_nothing_and_names_the_remedy(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    for _ in range(2):
        await cluster.start_gateway(quarantine=0.0)
        await assert_refuses_and_deletes_nothing(cluster)
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"data"


async def test_an_empty_catalog_whose_nodes_are_all_down_does_not_say_404(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    for node in cluster.nodes:
        await node.stop()
    await cluster.start_gateway(cluster.nodes)
    assert (await cluster.http.get(path_of("file"))).status_code == 503


@pytest.fixture
def only_holders_hear(monkeypatch):
    """As when the gateway crashes just after its last change."""
    monkeypatch.setattr(StampRelay, "start", lambda *_: None)


@pytest.mark.usefixtures("only_holders_hear")
async def test_a_gateway_with_an_outdated_catalog_deletes_nothing_and_remembers_that(launch):
    cluster = await launch(3)
    await cluster.put("file", b"old")
    restore = await back_up(cluster)
    await cluster.put("file", b"new")
    await restore()
    await cluster.start_gateway(quarantine=0.0)
    await assert_refuses_and_deletes_nothing(cluster)
    informed = [node for node in cluster.nodes if node.query("SELECT number FROM state")[0] > 1]
    for node in informed:
        await node.stop()
    await cluster.start_gateway()
    await assert_refuses_and_deletes_nothing(cluster)
    await informed[0].start()
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"new"


@pytest.mark.usefixtures("only_holders_hear")
async def test_a_snapshot_that_has_made_changes_of_its_own_is_still_found_out(launch):
    """Its epoch is the nodes' latest, so only the nodes that are down know what it lacks."""
    cluster = await launch(4)
    await cluster.http.put("/v1/buckets/joined")
    await cluster.catalog.copy_to(snapshot := cluster.directory / "snapshot")
    await cluster.put("file", b"missed", "rep-2")
    await cluster.stop_gateway()
    (cluster.data / "catalog.db").write_bytes(snapshot.read_bytes())
    informed = [node for node in cluster.nodes if node.query("SELECT number FROM state") == [2]]
    for node in informed:
        await node.stop()
    await cluster.start_gateway(cluster.nodes)
    await cluster.put("file", b"later", "rep-2")
    for node in informed:
        await node.start()
    await cluster.cluster.refresh()
    await assert_refuses_and_deletes_nothing(cluster)
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"later"


async def test_files_that_a_rebuild_from_too_few_nodes_missed_are_not_deleted(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-1")
    # It has no piece of the file either, so nothing points to the other nodes.
    ignorant = [await cluster.add_node()]
    await cluster.start_gateway()
    await cluster.http.put("/v1/buckets/later")
    assert (await rebuild(cluster, ignorant)).files == 0
    await cluster.start_gateway(quarantine=0.0)
    await cluster.collect_everything()
    (problem,) = (await cluster.json("/v1/status"))["problems"]
    assert "fullrank catalog rebuild" in problem
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"data"


async def test_a_rebuild_that_cannot_go_ahead_leaves_the_catalog_alone(launch, monkeypatch):
    cluster = await launch(2)
    urls = [node.address.url for node in cluster.nodes]
    with pytest.raises(SetupError, match="in use"):
        await rebuild_catalog(cluster.data, urls, ACCESS)
    with pytest.raises(SetupError, match="No node that answers holds any data"):
        await rebuild(cluster)
    await cluster.start_gateway()
    with monkeypatch.context() as later_release:
        later_release.setattr(entries, "FORMAT_VERSION", 3)
        encode = entries.encode
        later_release.setattr(entries, "encode", lambda entry: b"\3" + encode(entry)[1:])
        await cluster.put("file", b"data")
    await cluster.stop_gateway()
    before = (cluster.data / "catalog.db").read_bytes()
    with pytest.raises(SetupError, match="secret is wrong"):
        await rebuild_catalog(cluster.data, urls, Access("not-the-cluster-secret"))
    with pytest.raises(NewerFormatError, match="commit record has format version 3"):
        await rebuild(cluster)
    assert (cluster.data / "catalog.db").read_bytes() == before


@pytest.mark.parametrize("met", [False, True])
async def test_no_stray_is_deleted_while_a_node_that_may_explain_it_is_silent(launch, met):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-3")
    await cluster.http.put("/v1/buckets/later")
    await cluster.stop_gateway()
    holder, *others = cluster.nodes
    for node in others:
        node.query("DELETE FROM records WHERE number = 1")
    assert (await rebuild(cluster, others)).files == 0
    if met:
        await cluster.start_gateway()
    await holder.stop()
    await cluster.start_gateway(cluster.nodes, quarantine=0.0)
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 3


@pytest.mark.parametrize("ending", ["refused", "cancelled", "restarted"])
async def test_the_version_that_the_nodes_records_name_is_kept_until_they_are_put_right(
    launch, ending
):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    for node in cluster.nodes[ending == "refused" :]:
        await node.set_faults(stall=["put-records"])

    async def body():
        yield b"new"

    order = Upload(bucket="default", key="file", code="rep-3")
    upload = asyncio.create_task(cluster.services.files.put(order, Body(body())))
    await eventually(lambda: cluster.cluster.freshness.stamp.number == 2)
    if ending == "refused":
        await eventually(lambda: cluster.nodes[0].query("SELECT number FROM records") == [2])
    else:
        upload.cancel()
    for node in cluster.nodes:
        await node.set_faults(fail=["put-records"])
    (outcome,) = await asyncio.gather(upload, return_exceptions=True)
    assert isinstance(outcome, BaseException)
    if ending == "restarted":
        await cluster.start_gateway()
    await cluster.collect_everything()
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await cluster.get("file") == (b"new" if ending == "refused" else b"old")


async def test_a_rebuild_takes_a_repaired_piece_and_not_the_damaged_one_beside_it(launch):
    cluster = await launch(3, extent_bytes=KIB)
    data, extents = noise(16 * KIB), range(16)
    await cluster.put("file", data, "mds-2-1")
    for extent in extents:
        node, name = await cluster.piece("file", 0, extent)
        node.flip(name)
    assert await cluster.get("file") == data
    assert (await cluster.repair())["rebuilt_pieces"] == len(extents)
    await rebuild(cluster)
    await cluster.start_gateway()
    await (await cluster.holders("file"))[1].stop()
    assert await cluster.get("file") == data


async def test_a_recode_that_is_cancelled_as_it_commits_reaches_the_nodes(launch, monkeypatch):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "rep-2")
    with holding(FaultPoint.IN_COMMIT) as committing:
        job = await start(cluster, "recode/default", code="mds-2-1", prefix="file")
        await eventually(committing.is_set)
        runner = cluster.services.scheduler.runner
        monkeypatch.setattr(runner, "cancel", stopping := Mock(wraps=runner.cancel))
        cancelling = asyncio.create_task(cancel(cluster, job))
        # The job cannot end yet, since its clean-up waits for the commit.
        await eventually(lambda: stopping.called)
    assert (await cancelling)["state"] == "cancelled"
    await cluster.collect_everything()
    assert (len(cluster.pieces()), (await cluster.layout("file"))["code"]) == (3, "mds-2-1")
    # By this number, a backup from before the recode is found to be behind.
    stamps = [node.query("SELECT number FROM state")[0] for node in cluster.nodes]
    assert ((await rebuild(cluster)).unreadable_files, max(stamps)) == (0, 2)


async def test_the_default_bucket_keeps_its_date_with_only_the_nodes_left(launch):
    cluster = await launch(2)
    await cluster.catalog.write(changes.apply, entries.Bucket("default", None, 1_600_000_000_000))
    await join(cluster)
    await cluster.put("file", b"data")
    await cluster.services.sweeper.sweep()
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    await rebuild_catalog(cluster.data, [cluster.nodes[0].address.url], ACCESS)
    await cluster.start_gateway()
    (bucket,) = (await cluster.json("/v1/buckets"))["buckets"]
    assert bucket["created"].startswith("2020-09-13")
