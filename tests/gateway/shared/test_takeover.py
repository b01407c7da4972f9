"""Which gateway heals, and what becomes of its jobs."""

import asyncio

import pytest

from fullrank_gateway.catalog.upkeep.gateways import DeposedError, Gateway
from fullrank_gateway.catalog.upkeep.jobs import find
from fullrank_gateway.healing.job import Job
from fullrank_gateway.jobs.leadership import FailureDetector
from fullrank_gateway.settings import Tuning
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    cancel,
    heal,
    jobs,
    join,
    put_files,
    start,
    status,
    take_down,
)
from tests.gateway.shared.support import AT_ONCE, adopt, healing, heartbeat, id_of, outlive, stall
from tests.harness import KIB, NEVER, eventually

pytestmark = pytest.mark.slow

HELPING = ("combine",)


async def damage(first, second, count=4):
    """Return files that each lack a piece, with a node to take it."""
    files = await put_files(first, count, KIB, "mds-2-1")
    await join(first)
    await take_down(first, first.nodes[0], NEVER)
    await second.cluster.refresh()
    await heartbeat(second, first)
    return files


async def is_running_on(gateway, job):
    return (await gateway.json(f"/v1/jobs/{job}"))["gateway"] == id_of(gateway)


async def test_a_job_that_any_gateway_takes_runs_once_on_the_leader(pair):
    first, second = await pair(3)
    files = await damage(first, second)
    job = await start(second, "repairs")
    await adopt(second)
    await heal(second)
    assert (await second.json(f"/v1/jobs/{job}"))["gateway"] is None
    await asyncio.gather(adopt(first), adopt(first))
    report = await second.finished(job)
    assert (report["state"], report["rebuilt_pieces"]) == ("done", len(files))
    assert (report["gateway"], report["takeovers"]) == (id_of(first), 0)
    assert await jobs(first) == await jobs(second) == [report]
    await assert_whole(second, files, survives=1)


async def test_a_job_is_cancelled_through_the_other_gateway(pair):
    first, second = await pair(1, heal_interval=0.02, scrub_interval=0)
    await first.put("file", b"data", "rep-1")
    await stall(first, "verify")
    job = await start(first, "scrubs")
    assert (await cancel(second, job))["state"] == "cancelled"


async def test_a_drain_that_is_cancelled_before_it_starts_is_undone(pair):
    first, second = await pair(2)
    job = await start(second, "drains", node=first.nodes[0].id)
    cancelling = asyncio.create_task(cancel(second, job))
    await eventually(lambda: first.catalog.read(lambda x: find(x, job).cancelled))
    await adopt(first)
    assert (await cancelling)["state"] == "cancelled"
    assert [node["state"] for node in (await second.json("/v1/nodes"))["nodes"]] == ["up", "up"]


@pytest.mark.parametrize("automatic", [False, True])
async def test_a_dead_gateways_repair_is_finished_by_the_other(pair, combining, automatic):
    first, second = await pair(3, gateway_timeout=AT_ONCE, urgent_grace=0)
    files = await damage(first, second)
    await stall(first, *HELPING)
    beginning = asyncio.create_task(heal(first) if automatic else start(first, "repairs"))
    await eventually(lambda: len(combining) == 2)
    await heartbeat(first)
    (job,) = await jobs(second)
    await outlive(second)
    await eventually(lambda: len(combining) == 4)
    await second.services.sweeper.sweep()
    # The first was only stalled, and its helpers now answer too.
    await stall(first)
    report = await second.finished(job["id"])
    await beginning
    await heartbeat(first)
    assert (report["state"], report["takeovers"], report["automatic"]) == ("done", 1, automatic)
    assert report["rebuilt_pieces"] == len(files)
    assert await jobs(first) == [report]
    assert await healing(first) == [id_of(second)]
    await assert_whole(first, files, survives=1)


async def test_an_automatic_job_that_was_interrupted_is_not_started_a_second_time(pair):
    first, _ = await pair(1)
    await first.put("file", b"data", "rep-1")
    await first.catalog.write((interrupted := Job("scrub", automatic=True)).snapshot().save)
    await first.services.scheduler.scrub_if_due()
    assert [(job["id"], job["state"]) for job in await jobs(first)] == [(interrupted.id, "done")]


async def test_a_gateway_that_stops_hands_over_with_no_wait(pair):
    first, second = await pair(2)
    files = await put_files(first, 3, KIB, "rep-2")
    await stall(first, "read")
    job = await start(first, "recode/default", code="mds-1-1", prefix="file")
    await first.stop_gateway()
    assert "No gateway is running" in (await status(second))["notices"][0]
    await stall(second)
    await heartbeat(second)
    report = await second.finished(job)
    assert (report["state"], report["takeovers"], report["recoded_files"]) == ("done", 1, 3)
    assert len((await status(second))["gateways"]) == 1
    await assert_whole(second, files, survives=1)


async def test_a_gateway_that_wakes_too_late_changes_nothing_more(pair):
    first, second = await pair(1, gateway_timeout=AT_ONCE)
    await outlive(second)
    await second.catalog.write(Job("scrub").snapshot().save)
    with pytest.raises(DeposedError):
        await adopt(first)
    assert "silent for too long" in problem(await first.http.put("/v1/buckets/new"), 503)
    await heartbeat(first)
    await first.put("file", b"new", "rep-1")
    assert await second.get("file") == b"new"


async def test_a_gateway_that_wakes_alone_does_not_go_on_with_a_job_that_was_cancelled(pair):
    first, second = await pair(1, gateway_timeout=AT_ONCE)
    await first.put("file", b"data", "rep-1")
    await stall(first, "verify")
    job = await start(first, "scrubs")
    await outlive(second)
    assert (await cancel(second, job))["state"] == "cancelled"
    await second.stop_gateway()
    await heartbeat(first, first)
    assert await healing(first) == [id_of(first)]
    assert [each["state"] for each in await jobs(first)] == ["cancelled"]


def test_a_slow_database_gets_nobody_expelled():
    moments, silent = iter([0, 0, 100, 200]), [Gateway("id", "host", "version", 7.0, 0, "")]
    detector = FailureDetector(Tuning(heartbeat_interval=1, gateway_timeout=2.5), moments.__next__)
    detector.observe(silent)
    detector.observe(silent)
    assert detector.dead() == {}
    detector.observe(silent)
    assert detector.dead() == {"id": 7.0}


async def test_a_gateway_that_is_cut_off_from_a_node_leaves_the_healing_to_the_other(pair):
    first, second = await pair(2, gateway_timeout=AT_ONCE)
    first.cluster.members[first.nodes[0].id].mark_down("There is no route to it.")
    await heartbeat(first, second, first, second)
    assert await healing(second) == [id_of(second)]


async def test_a_repair_that_a_restart_interrupted_waits_for_nodes_that_start_later(
    launch, combining
):
    cluster = await launch(3, urgent_grace=NEVER)
    files = await put_files(cluster, 2, KIB, "mds-2-1")
    spare = await join(cluster)
    cluster.nodes[0].remove(cluster.nodes[0].pieces()[0])
    await stall(cluster, *HELPING)
    job = await start(cluster, "repairs")
    await eventually(lambda: combining)
    await cluster.stop_gateway()
    await stall(cluster)
    await cluster.nodes[1].stop()
    await cluster.start_gateway()
    await adopt(cluster)
    assert not await is_running_on(cluster, job)
    await bring_up(cluster, cluster.nodes[1])
    await adopt(cluster)
    assert (await cluster.finished(job))["state"] == "done"
    assert spare.pieces() == []
    await assert_whole(cluster, files, survives=1)
