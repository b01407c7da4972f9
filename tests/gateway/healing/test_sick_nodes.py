import asyncio
import errno
import shutil
from contextlib import ExitStack

import pytest

from fullrank_gateway.cluster.stalls import stalled_nodes
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.protocol.wire import Info, Record, Stamp
from fullrank_node.store import reserve
from fullrank_node.store.pieces import PieceStore
from tests.gateway.healing.support import start
from tests.harness import ACCESS, KIB, MIB, eventually, noise, path_of
from tests.sick_disks import damage_database, failing, frozen, unwritable

# A stall is seen at once, and a wait that began before it ends.
WATCHFUL = {"probe_interval": 0.05, "stall_time": 0.3, "least_patience": 0.3}


async def status(cluster):
    await cluster.cluster.refresh()
    return await cluster.json("/v1/status")


async def run_job(cluster, route, **params):
    return await cluster.finished(await start(cluster, route, **params))


async def named(cluster, node, words):
    async def lines():
        return [x for x in (await status(cluster))["problems"] if node.id in x and words in x]

    return await eventually(lines)


async def store(cluster, count, size, code):
    files = {f"{size}-{number}": noise(size, number) for number in range(count)}
    await asyncio.gather(*(cluster.put(key, data, code) for key, data in files.items()))
    return files


async def assert_reads(cluster, files):
    for key, data in files.items():
        assert await cluster.get(key) == data


async def test_a_scrub_finds_a_damaged_database_and_all_that_it_lost_comes_back(launch):
    cluster = await launch(3)
    files = await store(cluster, 30, 6 * KIB, "rep-3")
    sick, *others = cluster.nodes
    records = sick.query("SELECT subject FROM records ORDER BY 1")
    damage_database(sick, "first half zeroed")
    assert (await run_job(cluster, "scrubs"))["rebuilt_pieces"] > 0
    await cluster.services.sweeper.sweep()
    found = await status(cluster)
    assert (found["state"], found["survives"]) == ("ok", 2)
    assert any(sick.id in line and "salvaged" in line for line in found["notices"])
    assert sick.query("SELECT subject FROM records ORDER BY 1") == records
    for node in others:
        await node.stop()
    await assert_reads(cluster, files)


@pytest.mark.slow
async def test_a_database_that_was_damaged_during_a_stop_is_healed_unasked(launch):
    cluster = await launch(3, probe_interval=0.05, heal_interval=0.05, collect_interval=0.05)
    await store(cluster, 10, KIB, "rep-3")
    sick = cluster.nodes[0]
    await sick.stop()
    damage_database(sick, "deleted")
    await sick.start()
    assert sick.pieces() == []
    await eventually(lambda: len(sick.pieces()) == 10)


@pytest.mark.slow
@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize("kind", ["first half zeroed", "flipped bits", "deleted"])
async def test_a_catalog_is_rebuilt_beside_a_damaged_database(launch, kind, is_running):
    cluster = await launch(3)
    files = await store(cluster, 20, 6 * KIB, "mds-2-1")
    deleted = files.popitem()[0]
    await cluster.services.files.delete("default", deleted)
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    sick = cluster.nodes[0]
    if not is_running:
        await sick.stop()
    damage_database(sick, kind)
    if not is_running:
        await sick.start()
    report = await rebuild_catalog(cluster.data, [x.address.url for x in cluster.nodes], ACCESS)
    assert (report.files, report.unreadable_files) == (len(files), 0)
    assert report.missed_nodes == [sick.id]
    await cluster.start_gateway()
    await run_job(cluster, "scrubs")
    await cluster.repair()
    assert (await cluster.http.post("/v1/catalog/accept")).is_success
    found = await status(cluster)
    assert any(sick.id in line and "salvaged" in line for line in found["notices"])
    assert (found["problems"], found["survives"]) == ([], 1)
    assert (await cluster.http.get(path_of(deleted))).status_code == 404
    await cluster.nodes[1].stop()
    await assert_reads(cluster, files)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["names", "verify"])
async def test_a_node_that_cannot_check_itself_is_named_and_not_counted(launch, monkeypatch, step):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    sick, sound = cluster.nodes[0], getattr(PieceStore, step)

    def fail(pieces, *arguments):
        if pieces.incoming.parent == sick.directory:
            raise OSError(errno.EMFILE, "Too many open files")
        return sound(pieces, *arguments)

    async def check():
        await cluster.services.sweeper.sweep()
        await run_job(cluster, "scrubs")
        return await status(cluster)

    with monkeypatch.context() as patch:
        patch.setattr(PieceStore, step, fail)
        assert (await check())["survives"] == 0
        await named(cluster, sick, "Too many open files")
        await cluster.start_gateway()
        assert (await status(cluster))["survives"] == 0
    found = await check()
    assert (found["state"], found["survives"]) == ("ok", 1)


async def test_a_piece_in_a_damaged_folder_is_rebuilt_with_no_spare_node(launch):
    cluster = await launch(2)
    files = await store(cluster, 1, 200 * KIB, "rep-2")
    (sick, name), (key,) = await cluster.piece(*files, 0), files
    other = (await cluster.holders(key))[1]
    with failing(sick.directory / "pieces" / name[:2], getattr(errno, "EUCLEAN", errno.EIO)):
        report = await run_job(cluster, "scrubs")
        assert (report["damaged_pieces"], report["rebuilt_pieces"]) == (1, 1)
        await cluster.collect_everything()
        await cluster.services.sweeper.sweep()
        assert (await status(cluster))["state"] == "ok"
        await other.stop()
        await assert_reads(cluster, files)


@pytest.mark.slow
async def test_a_read_only_node_is_read_after_a_restart_and_its_drain_ends(launch, quick_probes):
    cluster = await launch(3)
    files = await store(cluster, 4, KIB, "rep-2") | await store(cluster, 2, 200 * KIB, "rep-2")
    sick = max(cluster.nodes, key=lambda node: len(node.pieces()))
    await sick.stop()
    with unwritable(sick):
        await sick.start()
        await named(cluster, sick, "Read-only")
        assert (await cluster.http.delete(path_of(files.popitem()[0]))).status_code == 204
        await cluster.collect_everything()
        assert (await run_job(cluster, "drains", node=sick.id))["state"] == "done"
        await sick.stop()
    await assert_reads(cluster, files)


async def test_disks_that_another_program_has_filled_refuse_growth_and_delete(launch, monkeypatch):
    cluster = await launch(3)
    files = await store(cluster, 2, KIB, "rep-2")
    usage = shutil.disk_usage(cluster.directory)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
        for node in cluster.nodes:
            await named(cluster, node, "is full")
        for data in (b"", b"small", noise(MIB)):
            assert (await cluster.http.put(path_of("new"), content=data)).status_code == 507
        assert (await cluster.http.delete(path_of(files.popitem()[0]))).status_code == 204
        await assert_reads(cluster, files)
    assert (await status(cluster))["problems"] == []
    await cluster.put("new", b"data")


async def test_a_node_whose_database_has_no_room_still_deletes_all_its_files(launch):
    cluster = await launch(1, collect_page=1, delete_page=1)
    for key in await store(cluster, 2, KIB, "rep-1") | await store(cluster, 2, 200 * KIB, "rep-1"):
        await cluster.services.files.delete("default", key)
    (node,) = cluster.nodes
    with failing(node.directory / "store.db", errno.ENOSPC, writes_only=True):
        await cluster.collect_everything()
    assert (len(node.pieces()), list(node.directory.glob("pieces/*/*"))) == (2, [])


async def test_a_deletion_does_not_fail_with_the_records_of_its_batch(launch, monkeypatch):
    cluster = await launch(1)
    monkeypatch.setattr(reserve, "RESERVE_BYTES", 1 << 62)
    (member,) = cluster.cluster.members.values()
    sent = [Record(b"new", 1, b"grows"), Record(b"old", 1, b"gone", is_deletion=True)]
    refusal, outcome = await asyncio.gather(*map(member.put_record, sent), return_exceptions=True)
    assert ("full" in str(refusal), outcome) == (True, None)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "reads_too"), [(KIB, False), (KIB, True), (6 * MIB, False)])
async def test_everything_goes_round_a_frozen_disk(launch, size, reads_too):
    cluster = await launch(5, **WATCHFUL, most_patience=3600, hedge_delay=0.05)
    files = await store(cluster, 2, size, "mds-2-3")
    sick = cluster.nodes[0]
    index = int((await cluster.holders(f"{size}-0"))[0] == sick)
    holder, name = await cluster.piece(f"{size}-0", index)
    holder.remove(name)
    with frozen(sick, reads_too=reads_too) as held:
        files |= await store(cluster, 2, size + 1, "mds-2-3")
        assert held
        await named(cluster, sick, "does not answer")
        assert (await cluster.http.delete(path_of(files.popitem()[0]))).status_code == 204
        await cluster.collect_everything()
        assert (await cluster.repair())["rebuilt_pieces"] >= 1
        await assert_reads(cluster, files)

    async def is_back():
        await cluster.repair()
        return (await status(cluster))["state"] == "ok"

    await eventually(is_back)


@pytest.mark.slow
async def test_a_long_upload_with_one_loss_to_spare_goes_round_a_disk_that_freezes_midway(launch):
    cluster = await launch(4, **WATCHFUL, most_patience=3600)
    data = noise(24 * MIB)

    def holders():
        return [node for node in cluster.nodes if any(node.directory.glob("incoming/*"))]

    async def body():
        yield data[: 8 * MIB]
        await eventually(lambda: len(holders()) == 3)
        sick.append(holders()[0])
        freezing.enter_context(frozen(sick[0]))
        yield data[8 * MIB :]

    with ExitStack() as freezing:
        sick = []
        await cluster.put("file", body(), "mds-2-1")
        assert set(await cluster.holders("file")) == set(cluster.nodes) - set(sick)
        assert await cluster.get("file") == data


@pytest.mark.slow
async def test_an_upload_waits_for_a_slow_disk_that_it_cannot_do_without(launch):
    cluster = await launch(3, **WATCHFUL)
    await cluster.put("first", b"data", "mds-2-1")
    slow = cluster.cluster.members[cluster.nodes[0].id]
    with frozen(cluster.nodes[0]):
        upload = asyncio.create_task(cluster.put("file", b"data", "mds-2-1"))
        await eventually(lambda: slow.info.disk_wait > 0.8)
        assert not upload.done()
    await upload


@pytest.mark.parametrize(
    ("waits", "needed", "stalled"),
    [
        ([5, 0, 0, 0, 0], 4, "0"),
        ([5, 5, 0, 0, 0], 3, "01"),
        ([3, 0, 0, 0, 0], 2, ""),
        ([5, 0, 0, 0, 0], 5, ""),
        ([9, 6, 5, 4, 0], 2, ""),
        ([20, 6, 5, 4, 0], 2, "0"),
        ([31, 31], 2, "01"),
        ([29], 1, ""),
    ],
)
def test_only_a_disk_that_is_far_slower_than_enough_others_is_stalled(waits, needed, stalled):
    common = "node", "boot", "cluster", Stamp(), "", "", "", 1, 1
    infos = {
        str(node): Info(*common, disk_wait=wait, longest_disk_wait=wait)
        for node, wait in enumerate(waits)
    }
    assert stalled_nodes(infos, needed, 4) == set(stalled)
