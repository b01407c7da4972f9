"""Pieces and the default code follow machines and zones, through outages, growth and full disks."""

import asyncio
import threading
from collections import Counter
from unittest.mock import AsyncMock

import pytest
from msgspec import structs

from fullrank.codes.assignment import fatal_domains
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.jobs.handlers import JobHandlers
from tests.gateway.healing.support import (
    bring_up,
    heal,
    join,
    put_files,
    queued,
    run,
    start,
    take_down,
)
from tests.gateway.healing.test_drain import drained
from tests.harness import KIB, eventually, noise, path_of

slow = pytest.mark.slow


def layout(*sizes, by="machine"):
    return [{by: name} for name, size in zip("abcd", sizes, strict=False) for _ in range(size)]


def domains(cluster, *sizes):
    nodes = iter(cluster.nodes)
    return [[next(nodes) for _ in range(size)] for size in sizes]


async def stop_all(cluster, nodes, seconds=0):
    await asyncio.gather(*(node.stop() for node in nodes))
    for node in nodes:
        await take_down(cluster, node, seconds)
    assert not any(cluster.cluster.members[node.id].up for node in nodes)


async def start_all(cluster, nodes):
    for node in nodes:
        await bring_up(cluster, node)


async def unreadable_without(cluster, nodes, files):
    await stop_all(cluster, nodes)
    answers = {key: await cluster.http.get(path_of(key)) for key in files}
    await start_all(cluster, nodes)
    assert all(x.status_code == 503 or x.content == files[key] for key, x in answers.items())
    return [key for key, answer in answers.items() if answer.status_code != 200]


async def assert_each_loss_is_survived(cluster, groups, files):
    for nodes in groups:
        assert await unreadable_without(cluster, nodes, files) == []


async def default_code(cluster):
    listed = await cluster.json("/v1/codes")
    (default,) = (code for code in listed["codes"] if code["name"] == listed["default"])
    return default["name"]


async def most_in_one(cluster, groups, key):
    holders = set(await cluster.holders(key))
    return max(len(holders.intersection(nodes)) for nodes in groups)


@pytest.mark.parametrize(
    ("sizes", "by", "code"),
    [
        pytest.param((4, 4, 4), "machine", "msr-6-3", marks=slow),
        pytest.param((4, 4, 4), "zone", "msr-6-3", marks=slow),
        pytest.param((8, 2, 2), "machine", "msr-3-2", marks=slow),
        pytest.param((4, 4), "zone", "msr-3-3", marks=slow),
        pytest.param((5, 1), "machine", "mds-1-1", marks=slow),
        pytest.param((2, 2), "machine", "msr-2-2", marks=slow),
        ((1, 1, 1), "machine", "mds-1-1"),
        pytest.param((1, 1), "zone", "mds-1-1", marks=slow),
    ],
)
async def test_reads_and_uploads_go_on_without_any_one_domain(launch, sizes, by, code):
    cluster = await launch(layout(*sizes, by=by))
    groups, files = domains(cluster, *sizes), await put_files(cluster, 6, 3 * KIB, None)
    for number, nodes in enumerate(groups):
        await stop_all(cluster, nodes)
        assert await default_code(cluster) == code
        files |= await put_files(cluster, 2, 3 * KIB, None, prefix=f"during{number}-")
        for key, data in files.items():
            assert await cluster.get(key) == data
        await heal(cluster)
        await start_all(cluster, nodes)
        await heal(cluster)
        assert await queued(cluster) == []
    assert await unreadable_without(cluster, groups[0], files) == []


async def test_an_upload_has_no_loss_to_spare_only_under_the_default_and_in_one_outage(launch):
    cluster = await launch(layout(2, 1, 1))
    await stop_all(cluster, cluster.nodes[:2])
    assert (await cluster.put("default", b"data"))["code"] == "msr-2-2"
    named = await cluster.http.put(path_of("named"), content=b"data", params={"code": "mds-2-2"})
    assert named.status_code == 503
    await start_all(cluster, cluster.nodes[:2])
    await stop_all(cluster, cluster.nodes[2:])
    assert (await cluster.http.put(path_of("two"), content=b"data")).status_code == 503


@slow
async def test_an_upload_goes_on_when_a_machine_stops_unnoticed_or_midway(launch):
    cluster = await launch(layout(2, 2), extent_bytes=64 * KIB)
    data, sent = noise(512 * KIB), asyncio.Event()

    async def body():
        yield data[: 300 * KIB]
        await sent.wait()
        yield data[300 * KIB :]

    upload = asyncio.create_task(cluster.put("midway", body()))
    await eventually(lambda: all(node.pieces() for node in cluster.nodes))
    await asyncio.gather(*(node.stop() for node in cluster.nodes[:2]))
    sent.set()
    await upload
    assert await cluster.get("midway") == data


async def test_what_a_repair_crowded_during_an_outage_is_spread_when_it_ends(launch):
    cluster = await launch(layout(2, 2, 1))
    groups, files = domains(cluster, 2, 2, 1), await put_files(cluster, 4, KIB, "mds-2-1")
    await stop_all(cluster, groups[2], seconds=cluster.tuning.urgent_grace)
    await heal(cluster)
    assert {await most_in_one(cluster, groups, key) for key in files} == {2}
    await start_all(cluster, groups[2])
    await heal(cluster)
    assert {await most_in_one(cluster, groups, key) for key in files} == {1}
    assert await queued(cluster) == []


@slow
@pytest.mark.parametrize("found_by", ["rebalance", "repair"])
async def test_an_lrc_is_placed_by_rank_and_stored_again_where_no_move_spreads_it(
    launch, monkeypatch, found_by
):
    cluster = await launch(layout(4, 4), rebalance_delay=0)
    groups, files = domains(cluster, 4, 4), await put_files(cluster, 12, KIB, "lrc-4-2-2")
    await assert_each_loss_is_survived(cluster, groups, files)

    # Name the machines anew, so that one of them has a whole group of the first file.
    pieces = (await cluster.layout("file0"))["extents"][0]["pieces"]
    ids = {piece["node"] for piece in pieces if piece["group"] == pieces[0]["group"]}
    groups = [[x for x in cluster.nodes if (x.id in ids) == inside] for inside in (True, False)]
    for name, nodes in zip("xy", groups, strict=True):
        await stop_all(cluster, nodes)
        for node in nodes:
            node.settings["machine"] = name
        await start_all(cluster, nodes)
    assert "file0" in await unreadable_without(cluster, groups[0], files)
    if found_by == "repair":
        # No change among the nodes is left to start a rebalance.
        scheduler = cluster.services.scheduler
        with monkeypatch.context() as patch:
            patch.setattr(JobHandlers, "work", idle := AsyncMock())
            await scheduler.rebalance_if_due()
        assert idle.await_count == 1
        await scheduler.rebalance_if_due()
        extent = (await cluster.layout("file0"))["extents"][0]
        assert extent["pieces"] == pieces
        await cluster.catalog.write(repair_queue.add, {extent["id"]: repair_queue.UNRATED})
        await heal(cluster)
    await cluster.services.scheduler.rebalance_if_due()
    assert await queued(cluster) == []
    await assert_each_loss_is_survived(cluster, groups, files)


@slow
async def test_what_a_rebalance_cannot_spread_during_an_outage_is_spread_after_it(launch):
    cluster = await launch(layout(2), rebalance_delay=0)
    files = await put_files(cluster, 3, KIB, None)
    second = await join(cluster, machine="b")
    await stop_all(cluster, [second])
    await cluster.repair()
    assert len(await queued(cluster)) == len(files)
    await start_all(cluster, [second])
    await heal(cluster)
    await assert_each_loss_is_survived(cluster, domains(cluster, 2, 1), files)


@slow
async def test_after_growth_a_repair_spreads_pieces_and_a_recode_takes_the_weak_files(launch):
    cluster = await launch(layout(4))
    movable = await put_files(cluster, 3, KIB, None, prefix="movable")
    weak = await put_files(cluster, 3, KIB, "mds-3-1", prefix="weak")
    for name in "bbcc":
        await join(cluster, machine=name)
    groups = domains(cluster, 4, 2, 2)
    assert len(await unreadable_without(cluster, groups[0], movable | weak)) == 6
    assert (await cluster.repair())["moved_pieces"] == 2 * len(movable)
    assert await unreadable_without(cluster, groups[0], movable | weak) == list(weak)
    report = await run(cluster, "recodes")
    assert (report["code"], report["total_files"], report["recoded_files"]) == ("msr-3-2", 3, 3)
    await assert_each_loss_is_survived(cluster, groups, movable | weak)
    assert (await run(cluster, "recodes"))["recoded_files"] == 0


@slow
async def test_a_drain_keeps_each_loss_survived_and_the_default_follows_it(launch):
    cluster = await launch(layout(3, 2, 2))
    groups, files = domains(cluster, 3, 2, 2), await put_files(cluster, 8, KIB, None)
    assert await default_code(cluster) == "msr-3-2"
    for node in groups.pop():
        report = await drained(cluster, await start(cluster, "drains", node=node.id))
        assert report["state"] == "done"
    assert await default_code(cluster) == "msr-2-2"
    await run(cluster, "recodes")
    await assert_each_loss_is_survived(cluster, groups, files)


async def test_a_drain_warns_if_files_will_no_longer_survive_a_machine(launch):
    cluster = await launch(layout(2, 2, 1))
    await put_files(cluster, 1, KIB, "mds-2-1")
    warnings = []
    for node in (cluster.nodes[0], cluster.nodes[4]):
        job = await start(cluster, "drains", node=node.id)
        warnings.append((await cluster.json(f"/v1/jobs/{job}"))["warning"])
    assert warnings[0] is None
    assert "files under mds-2-1 can be lost with a machine" in warnings[1]


async def test_the_default_is_refused_if_full_disks_would_leave_it_on_one_machine(launch):
    cluster = await launch(layout(2, 1))
    await cluster.nodes[0].set_faults(full=True)
    await put_files(cluster, 4, KIB, None)
    await cluster.nodes[0].set_faults()
    await cluster.nodes[2].set_faults(full=True)
    before = Counter(cluster.pieces())
    refused = await cluster.http.put(path_of("new"), content=b"data")
    assert (refused.status_code, Counter(cluster.pieces())) == (507, before)
    assert "machine 'b'" in refused.json()["detail"]
    await cluster.put("named", b"data", "rep-2")
    await heal(cluster)
    assert len(await queued(cluster)) == 1
    await cluster.nodes[2].set_faults()
    await cluster.repair()
    assert cluster.nodes[2] in await cluster.holders("named")


async def test_a_disk_that_is_known_to_be_full_is_no_outage(launch):
    cluster = await launch(layout(2, 1))
    member = cluster.cluster.members[cluster.nodes[2].id]
    member.mark_up(structs.replace(member.info, problem="Its disk is full.", free_bytes=0))
    assert (member.is_full, member.writable) == (True, False)
    assert (await cluster.http.put(path_of("new"), content=b"data")).status_code == 507


async def test_no_search_for_an_lrcs_placement_holds_up_the_event_loop(launch, monkeypatch):
    def noting_thread(*arguments):
        threads.append(threading.current_thread())
        return fatal_domains(*arguments)

    cluster, threads = await launch(layout(3, 3, 2)), []
    await cluster.put("file", b"data", "lrc-4-2-1")
    monkeypatch.setattr("fullrank_gateway.cluster.placement.pieces.fatal_domains", noting_thread)
    victim = (await cluster.holders("file"))[0]
    await take_down(cluster, victim)
    assert (await cluster.repair(victim))["rebuilt_pieces"] == 1
    assert threads
    assert threading.current_thread() not in threads
