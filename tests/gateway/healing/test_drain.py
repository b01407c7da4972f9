import asyncio
import shutil

import pytest

from fullrank_gateway.cluster.peers import share_peers
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    cancel,
    delete,
    forget_peers,
    heal,
    join,
    node_entry,
    put_files,
    start,
    status,
    take_down,
)
from tests.harness import ACCESS, KIB, MIB, NEVER, eventually, noise, path_of


async def drained(cluster, job):
    """Wait for the job, which waits for the old pieces to be collected."""

    async def report():
        await cluster.collect_everything()
        found = await cluster.json(f"/v1/jobs/{job}")
        return found["state"] != "running" and found

    return await eventually(report)


async def test_a_drained_node_is_empty_and_can_be_switched_off(launch):
    cluster = await launch(4)
    files = await put_files(cluster, 5, KIB, "msr-2-2", "small")
    files |= await put_files(cluster, 2, 3 * MIB, "msr-2-2")
    await cluster.put("deleted", b"data", "msr-2-2")
    await delete(cluster, "deleted")
    victim, spare = cluster.nodes[0], await join(cluster)
    report = await drained(cluster, await start(cluster, "drains", node=victim.id))
    assert (report["state"], report["moved_pieces"], report["rebuilt_pieces"]) == ("done", 7, 0)
    assert report["helper_bytes"] == report["moved_bytes"]
    assert report["nodes"][victim.id]["sent_bytes"] == report["moved_bytes"]
    assert (victim.pieces(), len(spare.pieces())) == ([], 7)
    assert victim.query("SELECT number FROM records") == []
    await victim.stop()
    await cluster.start_gateway(cluster.nodes)
    assert (await node_entry(cluster, victim))["state"] == "drained"
    found = await status(cluster)
    assert (found["state"], found["nodes"]) == ("ok", {"up": 4, "down": 0, "lost": 0})
    await assert_whole(cluster, files, survives=2)


@pytest.mark.parametrize("catalog_url", [None])
async def test_a_drain_passes_on_records_that_no_other_node_has(launch):
    cluster = await launch(1)
    files = await put_files(cluster, 3, KIB, "rep-1")
    spare = await join(cluster)
    await drained(cluster, await start(cluster, "drains", node=cluster.nodes[0].id))
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    await rebuild_catalog(cluster.data, [spare.address.url], ACCESS, cluster.tuning)
    await cluster.start_gateway([spare])
    await assert_whole(cluster, files, survives=0)


async def test_a_drain_waits_for_an_upload_that_had_chosen_the_node(launch):
    cluster = await launch(2, extent_bytes=KIB)
    victim, resume = cluster.nodes[0], asyncio.Event()

    async def body():
        yield noise(2 * KIB)
        await resume.wait()
        yield noise(2 * KIB)

    upload = asyncio.create_task(cluster.put("slow", body(), "rep-2"))
    await eventually(victim.pieces)
    await join(cluster)
    job = await start(cluster, "drains", node=victim.id)
    await cluster.put("new", b"data", "rep-2")
    assert victim not in await cluster.holders("new")
    assert not await cluster.services.scheduler.drains.finish(cluster.cluster.members[victim.id])
    resume.set()
    await upload
    assert (await drained(cluster, job))["moved_pieces"] >= 1
    await victim.stop()
    await assert_whole(cluster, {"slow": 2 * noise(2 * KIB)}, survives=1)


async def test_a_read_that_is_under_way_outlasts_the_drain_of_all_its_nodes(launch):
    cluster = await launch(1)
    await cluster.put("file", noise(8 * MIB), "rep-1")
    await join(cluster)
    async with cluster.services.files.open("default", "file") as file:
        chunks = cluster.services.files.read(file, 0, file.version.size)
        first = await anext(chunks)
        await drained(cluster, await start(cluster, "drains", node=cluster.nodes[0].id))
        assert cluster.nodes[0].pieces() == []
        assert b"".join([first, *[chunk async for chunk in chunks]]) == noise(8 * MIB)


async def test_a_damaged_piece_and_the_pieces_of_a_dead_node_are_rebuilt_instead(launch):
    cluster = await launch(3)
    files = await put_files(cluster, 2, KIB, "mds-2-1")
    first, second, _ = cluster.nodes
    first.flip(first.pieces()[0])
    await join(cluster)
    report = await drained(cluster, await start(cluster, "drains", node=first.id))
    assert (report["moved_pieces"], report["rebuilt_pieces"]) == (1, 1)
    await join(cluster)
    await take_down(cluster, second)
    report = await drained(cluster, await start(cluster, "drains", node=second.id))
    assert (report["state"], report["moved_pieces"], report["rebuilt_pieces"]) == ("done", 0, 2)
    await assert_whole(cluster, files, survives=1)


async def test_a_drain_that_would_leave_too_few_nodes_is_refused(launch):
    cluster = await launch(2)
    first, second = cluster.nodes

    async def refusal(node):
        return problem(await cluster.http.post("/v1/drains", params={"node": node.id}), 409)

    await cluster.put("file", b"data", "rep-2")
    assert "Files under rep-2 need 2 nodes, and 1 would be left" in await refusal(first)
    await delete(cluster, "file")
    await cluster.http.put("/v1/buckets/wide?code=rep-2")
    assert "'wide' has the code rep-2" in await refusal(first)
    await cluster.http.delete("/v1/buckets/wide")
    await drained(cluster, await start(cluster, "drains", node=first.id))
    assert "last node" in await refusal(second)
    assert "Name a node" in problem(await cluster.http.post("/v1/drains"), 400)


async def test_a_drain_that_finds_no_room_goes_on_by_itself_after_a_restart(launch):
    cluster = await launch(2, first_backoff=NEVER)
    files = await put_files(cluster, 2, KIB, "rep-2")
    victim, spare = cluster.nodes[0], await join(cluster)
    await spare.set_faults(full=True)
    report = await drained(cluster, await start(cluster, "drains", node=victim.id))
    assert (report["state"], report["unplaced_pieces"]) == ("failed", 2)
    assert "stays draining" in report["error"]
    await assert_whole(cluster, files, survives=1)
    await spare.set_faults()
    await cluster.start_gateway()
    await heal(cluster)
    await cluster.services.scheduler.keep_up()
    assert (await node_entry(cluster, victim))["state"] == "draining"
    await cluster.collect_everything()
    await cluster.services.scheduler.keep_up()
    assert (await node_entry(cluster, victim))["state"] == "drained"
    assert "can be switched off" in (await status(cluster))["notices"][0]


@pytest.mark.parametrize("way", ["cancel", "undo"])
async def test_a_drain_that_is_taken_back_leaves_the_node_a_member(launch, combining, way):
    cluster = await launch(1)
    await cluster.put("file", noise(KIB), "rep-1")
    victim, _ = cluster.nodes[0], await join(cluster)
    await victim.set_faults(stall=["combine"])
    job = await start(cluster, "drains", node=victim.id)
    assert await start(cluster, "drains", node=victim.id) == job
    await eventually(lambda: combining)
    if way == "cancel":
        await cancel(cluster, job)
    else:
        await cluster.http.delete("/v1/drains", params={"node": victim.id})
    assert (await cluster.finished(job))["state"] == "cancelled"
    await victim.set_faults()
    await heal(cluster)
    assert (await node_entry(cluster, victim))["state"] == "up"
    assert await cluster.holders("file") == [victim]


async def test_a_node_that_left_long_ago_is_forgotten_once_no_piece_is_listed_on_it(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    victim = cluster.nodes[0]
    await victim.stop()
    await cluster.start_gateway()
    for spares, known in ((0, 2), (1, 2)):
        for _ in range(spares):
            await join(cluster)
        await cluster.repair(victim)
        await cluster.services.scheduler.keep_up()
        assert len((await cluster.json("/v1/nodes"))["nodes"]) == known
    assert victim.id not in (cluster.data / "nodes.json").read_text()
    assert (await cluster.http.get(path_of("file"))).content == b"data"


@pytest.mark.parametrize("catalog_url", [None])
async def test_a_node_that_an_old_backup_calls_drained_keeps_its_pieces_in_use(launch, tmp_path):
    cluster = await launch(2)
    node, other = cluster.nodes
    await drained(cluster, await start(cluster, "drains", node=node.id))
    backup = tmp_path / "backup"
    backup.write_bytes((await cluster.http.get("/v1/catalog")).content)
    await cluster.http.delete("/v1/drains", params={"node": node.id})
    files = await put_files(cluster, 2, KIB, "mds-1-1")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    urls = [node.address.url, other.address.url]
    await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning, backup=backup)
    await cluster.start_gateway()
    assert (await node_entry(cluster, node))["state"] == "draining"
    await assert_whole(cluster, files, survives=1)


@pytest.mark.slow
@pytest.mark.parametrize("catalog_url", [None])
@pytest.mark.parametrize("has_directory", [False, True])
async def test_nodes_that_have_left_get_no_pieces_after_a_rebuild(launch, has_directory):
    cluster = await launch(4)
    emptied, written_off, *others = cluster.nodes
    await cluster.put("empty", b"", "mds-1-1")
    await drained(cluster, await start(cluster, "drains", node=emptied.id))
    await cluster.finished(await start(cluster, "repairs", node=written_off.id))
    await share_peers(cluster.cluster)
    await cluster.stop_gateway()
    if not has_directory:
        shutil.rmtree(cluster.data)
    report = await rebuild_catalog(cluster.data, [others[0].address.url], ACCESS, cluster.tuning)
    assert report.advice == []
    await cluster.start_gateway()
    states = [(await node_entry(cluster, node))["state"] for node in (emptied, written_off)]
    assert states == ["drained", "lost"]
    await put_files(cluster, 4, KIB, "mds-1-1")
    assert emptied.pieces() == written_off.pieces() == []
    assert (await status(cluster))["state"] == "ok"


async def test_a_drained_node_with_a_piece_that_is_needed_again_is_drained_again(launch):
    cluster = await launch(2)
    files = await put_files(cluster, 1, KIB, "rep-2")
    victim, other, replacement = *cluster.nodes, await join(cluster)
    await take_down(cluster, victim)
    await drained(cluster, await start(cluster, "drains", node=victim.id))
    for node in (other, replacement):
        await take_down(cluster, node)
    spare = await join(cluster)
    await bring_up(cluster, victim)
    await heal(cluster)
    await cluster.collect_everything()
    await cluster.services.sweeper.sweep()
    assert (await status(cluster))["notices"] == [f"Node {victim.id} is draining."]
    await heal(cluster)
    assert spare in await cluster.holders("file0")
    await assert_whole(cluster, files, survives=0)


@pytest.mark.parametrize("catalog_url", [None])
async def test_a_node_with_files_that_a_rebuild_missed_is_not_called_drained(launch):
    cluster = await launch(1)
    await cluster.put("file", b"data", "rep-1")
    missed, other = cluster.nodes[0], await join(cluster)
    await cluster.http.put("/v1/buckets/later")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    await forget_peers([other])
    assert (await rebuild_catalog(cluster.data, [other.address.url], ACCESS)).files == 0
    await cluster.start_gateway()
    report = await drained(cluster, await start(cluster, "drains", node=missed.id))
    assert report["state"] == "failed"
    assert "fullrank catalog rebuild" in report["error"]
    await cluster.services.scheduler.keep_up()
    assert (await node_entry(cluster, missed))["state"] == "draining"


async def test_a_drain_does_not_start_before_the_gateway_has_taken_over_its_node_s_role(
    launch, monkeypatch
):
    # A shared catalog is read anew at many points, each of which waits for a change under way.
    cluster = await launch(3, catalog_url=None)
    await put_files(cluster, 1, KIB, "rep-2")
    members, runner = cluster.cluster, cluster.services.scheduler.runner
    set_members, catch_up, waits, looks = members.set_members, members.catch_up, asyncio.Event(), []

    async def noting():
        waits.set()
        await catch_up()

    async def late(known):
        """The runner looks for jobs between the drain's commit and this."""
        if not looks:
            looks.append(asyncio.create_task(runner.adopt()))
            await eventually(waits.is_set)
            await asyncio.wait(looks, timeout=0.2)
            assert not looks[0].done()
        await set_members(known)

    monkeypatch.setattr(members, "catch_up", noting)
    monkeypatch.setattr(members, "set_members", late)
    job = await start(cluster, "drains", node=(await cluster.holders("file0"))[0].id)
    await looks[0]
    assert (await drained(cluster, job))["state"] == "done"
