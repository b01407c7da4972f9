import asyncio

import pytest

from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.healing.throttle import Throttle
from fullrank_node.client.node_client import NodeClient
from tests.faults import armed
from tests.gateway.healing.support import (
    assert_whole,
    delete,
    jobs,
    put_files,
    run,
    start,
    status,
    stored_pieces,
    take_down,
)
from tests.harness import KIB, MIB, NEVER, eventually, noise


@pytest.fixture
def verified(monkeypatch):
    """The names of the pieces that nodes have been asked to verify."""
    names, verify = [], NodeClient.verify

    async def spy(self, pieces):
        names.extend(name for name, _ in pieces)
        return await verify(self, pieces)

    monkeypatch.setattr(NodeClient, "verify", spy)
    return names


@pytest.mark.parametrize("size", [KIB, MIB])
async def test_a_scrub_finds_and_repairs_every_kind_of_damage(launch, size):
    cluster = await launch(4)
    kinds = ["payload", "checksums", "descriptor", "short", "long", "empty", "missing", "swapped"]
    for key in [*kinds, "other index", "sound"]:
        await cluster.put(key, noise(size, key), "msr-2-2")
    before = {key: await stored_pieces(cluster, key) for key in [*kinds, "other index"]}
    for key, original in before.items():
        # A parity piece, which no healthy read would touch.
        (node, name), stored = await cluster.piece(key, 3), original[3]
        if key == "missing":
            node.remove(name)
        elif offset := {"payload": 1, "checksums": size // 2, "descriptor": -30}.get(key):
            node.flip(name, offset)
        else:
            wrong = {"short": stored[:-1], "long": stored + b"\0", "empty": b""}
            wrong |= {"swapped": before["payload"][3], "other index": original[2]}
            node.overwrite(name, wrong[key])
    report = await run(cluster, "scrubs")
    assert (report["total_pieces"], report["checked_pieces"]) == (40, 40)
    assert report["checked_bytes"] == 20 * size
    assert (report["damaged_pieces"], report["missing_pieces"]) == (8, 1)
    assert (report["rebuilt_pieces"], report["lost_files"]) == (9, 0)
    await cluster.collect_everything()
    assert {key: await stored_pieces(cluster, key) for key in before} == before
    again = await run(cluster, "scrubs")
    assert (again["damaged_pieces"], again["missing_pieces"], again["rebuilt_pieces"]) == (0, 0, 0)


async def test_a_scrub_names_a_lost_file_and_skips_a_node_that_is_down_or_fails(launch):
    cluster = await launch(5)
    await cluster.put("file", noise(KIB), "mds-3-2")
    holders = await cluster.holders("file")
    node, name = await cluster.piece("file", 0)
    node.flip(name)
    node, name = await cluster.piece("file", 1)
    node.remove(name)
    await take_down(cluster, holders[2])
    await holders[3].set_faults(fail=["verify"])
    report = await run(cluster, "scrubs")
    assert (report["checked_pieces"], report["skipped_pieces"]) == (3, 2)
    assert report["lost"] == ["default/file"]


async def test_a_piece_that_reads_well_again_counts_again(launch):
    cluster = await launch(1)
    await cluster.put("file", noise(KIB), "rep-1")
    node, name = await cluster.piece("file", 0)
    node.flip(name)
    assert (await run(cluster, "scrubs"))["lost_files"] == 1
    node.flip(name)
    assert (await run(cluster, "scrubs"))["lost_files"] == 0
    assert (await status(cluster))["state"] == "ok"


async def test_a_file_that_is_collected_during_a_scrub_is_no_finding(launch, verified):
    cluster = await launch(1)
    await cluster.put("file", noise(KIB), "rep-1")
    await cluster.nodes[0].set_faults(stall=["verify"])
    job = await start(cluster, "scrubs")
    await eventually(lambda: verified)
    await delete(cluster, "file")
    await cluster.collect_everything()
    await cluster.nodes[0].set_faults()
    report = await cluster.finished(job)
    assert (report["checked_pieces"], report["missing_pieces"], report["lost_files"]) == (1, 0, 0)


async def test_the_regular_scrub_is_throttled_and_runs_once_an_interval(launch, monkeypatch):
    cluster = await launch(2, scrub_bandwidth=1e9)
    files = await put_files(cluster, 2, MIB, "rep-2")
    node, name = await cluster.piece("file0", 1)
    node.flip(name)
    admitted, admit = [], Throttle.admit
    monkeypatch.setattr(
        Throttle, "admit", lambda own, size: admitted.append((own.rate, size)) or admit(own, size)
    )
    assert (await status(cluster))["last_scrub"] is None
    for _ in range(2):
        await cluster.services.scheduler.scrub_if_due()
    assert admitted == [(1e9, 2 * MIB)] * 2
    (job,) = await jobs(cluster)
    assert (job["kind"], job["automatic"], job["damaged_pieces"]) == ("scrub", True, 1)
    assert (await status(cluster))["last_scrub"] >= job["started"]
    await cluster.services.scheduler.repair_if_due()
    await assert_whole(cluster, files, survives=1)
    for interval, scrubs in ((0, 1), (1e-6, 2)):
        await cluster.start_gateway(scrub_interval=interval)
        await cluster.services.scheduler.scrub_if_due()
        assert [job["kind"] for job in await jobs(cluster)].count("scrub") == scrubs


async def test_the_regular_scrub_goes_on_where_a_restart_stopped_it(launch, verified):
    cluster = await launch(1)
    await put_files(cluster, 6, KIB, "rep-1")
    cluster.retune(scrub_page=2)

    async def stall_after_two_pages():
        if len(verified) == 4:
            await cluster.nodes[0].set_faults(stall=["verify"])

    with armed(FaultPoint.BEFORE_SCRUB_PAGE, stall_after_two_pages):
        scrubbing = asyncio.create_task(cluster.services.scheduler.scrub_if_due())
        await eventually(lambda: len(verified) == 6)
    await cluster.start_gateway()
    await scrubbing
    await cluster.nodes[0].set_faults()
    await cluster.services.scheduler.scrub_if_due()
    names = cluster.pieces()
    assert verified == names + names[4:]


async def test_the_regular_scrub_waits_for_a_node_until_its_grace_is_over(launch, verified):
    cluster = await launch(2)
    await cluster.put("file", noise(KIB), "rep-2")
    node = cluster.nodes[0]
    await node.stop()
    for _ in range(2):
        await cluster.services.scheduler.scrub_if_due()
    assert (len(verified), (await status(cluster))["last_scrub"]) == (1, None)
    await take_down(cluster, node, NEVER)
    await cluster.services.scheduler.scrub_if_due()
    assert (await jobs(cluster))[0]["skipped_pieces"] == 1
    assert (await status(cluster))["last_scrub"]
