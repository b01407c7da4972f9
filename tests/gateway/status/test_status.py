"""What `status` promises, held against what reads really do."""

import shutil
from collections import Counter

import pytest

from fullrank_node.store.reserve import RESERVE_BYTES
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import (
    delete,
    node_entry,
    put_files,
    status,
    take_down,
)
from tests.harness import KIB, MIB, eventually, noise, path_of
from tests.parts import uploaded


async def test_each_file_is_counted_once_at_the_margin_of_its_weakest_extent(launch):
    cluster = await launch(5, extent_bytes=MIB)
    assert (await status(cluster))["files_by_margin"] == {}
    sizes = {"mds-2-2": 3 * MIB, "mds-2-1": 100, "rep-1": 100, "rep-5": 100, "rep-2": 0}
    for code, size in sizes.items():
        await cluster.put(code, b"overwritten", "rep-4")
        await cluster.put(code, noise(size), code)
    await uploaded(cluster, "unfinished", [b"part"], "rep-5")
    assert (await status(cluster))["files_by_margin"] == {"0": 1, "1": 2, "2": 1, "4": 1}

    for index, extent in ((0, 0), (0, 1), (1, 1)):
        node, name = await cluster.piece("mds-2-2", index, extent)
        node.remove(name)
    await cluster.get("mds-2-2")

    async def is_noted():
        return (await status(cluster))["files_by_margin"] == {"0": 2, "1": 2, "4": 1}

    await eventually(is_noted)
    for node in cluster.nodes:
        await take_down(cluster, node)
        expected = Counter([str((await cluster.layout(key))["survives"]) for key in sizes])
        assert (await status(cluster))["files_by_margin"] == expected
    # The empty file has no pieces to lose.
    assert expected == {"-1": 4, "1": 1}


async def test_with_no_zones_and_no_files_nothing_is_claimed(launch):
    cluster = await launch(2)
    found = await status(cluster)
    assert (found["survives"], found["survives_zone_loss"], found["zones"]) == (None, None, [])
    assert found["survives_machine_loss"] is None


async def test_a_node_whose_disk_fails_is_named_gets_no_pieces_and_is_still_read(
    launch, quick_probes
):
    cluster = await launch(3)
    await cluster.put("old", b"data", "rep-1")
    (failing,) = await cluster.holders("old")
    await eventually((failing.directory / "probe").exists)
    (failing.directory / "loop").symlink_to("probe")
    (failing.directory / "loop").replace(failing.directory / "probe")

    async def problems():
        return (await status(cluster))["problems"]

    assert (
        f"Node {failing.id} is failing: Its disk cannot be written"
        in (await eventually(problems))[0]
    )
    await put_files(cluster, 8, 10, "rep-1")
    assert (len(failing.pieces()), await cluster.get("old")) == (1, b"data")
    (failing.directory / "probe").unlink()

    async def is_well():
        return not await problems()

    await eventually(is_well)


@pytest.mark.parametrize("size", [KIB, 5 * MIB])
async def test_uploads_leave_room_that_a_repair_can_use(launch, monkeypatch, size):
    cluster = await launch(3)
    await cluster.put("file", noise(size), "mds-2-1")
    await cluster.put("other", b"data", "mds-2-1")
    usage = shutil.disk_usage(cluster.directory)
    reserve = (await status(cluster))["reserve_bytes"]
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=RESERVE_BYTES + reserve)
    )
    refused = await cluster.http.put(
        path_of("new"), content=noise(size), params={"code": "mds-2-1"}
    )
    assert "3 disks had none" in problem(refused, 507)
    assert "kept for repairs" in (await status(cluster))["notices"][0]
    node, name = await cluster.piece("file", 0)
    node.remove(name)
    assert (await cluster.repair())["rebuilt_pieces"] == 1
    await delete(cluster, "other")


@pytest.mark.parametrize(("nodes", "code", "reserve"), [(5, "rep-2", MIB // 4), (1, "rep-1", 0)])
async def test_the_reserve_is_each_nodes_part_of_the_fullest(launch, nodes, code, reserve):
    cluster = await launch(nodes, least_reserve=0)
    await cluster.put("file", noise(MIB), code)
    await cluster.services.scheduler.keep_up()
    assert (await status(cluster))["reserve_bytes"] == reserve


async def test_a_lost_node_that_still_serves_the_only_piece_is_not_safe_to_stop(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-2")
    holder, dead = await cluster.holders("file")
    (other,) = set(cluster.nodes) - {holder, dead}
    await other.set_faults(full=True)
    await take_down(cluster, dead)
    assert (await cluster.repair(holder))["unplaced_pieces"] == 2
    assert await cluster.get("file") == b"data"
    assert (await node_entry(cluster, holder))["safe_to_stop"] is False


async def test_nodes_whose_damaged_pieces_make_up_a_file_are_not_safe_to_stop(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(8 * MIB), "rep-2")
    for index, offset in enumerate((0, 7 * MIB)):
        node, name = await cluster.piece("file", index)
        node.flip(name, offset)
    for _ in range(2):
        assert await cluster.get("file") == noise(8 * MIB)
    (spare,) = set(cluster.nodes) - set(await cluster.holders("file"))
    found = await status(cluster)
    assert (found["degraded_pieces"], found["safe_to_stop"]) == (2, [spare.id])
