"""A regroup of a real cluster's files: it ends, and nothing more urgent waits for it."""

import asyncio
from functools import partial

import pytest
from msgspec import structs

from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.cluster.counters import Counters
from fullrank_gateway.healing.mover import Mover
from fullrank_gateway.healing.repair.executor import Budget
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.throttle import DutyCycle, Throttle
from tests.gateway.healing.support import assert_whole, jobs, join, put_files
from tests.gateway.healing.test_node_sets import orders_of
from tests.totals import assert_totals_right


async def scattered(launch, code, nodes, count):
    """Store files on far more node sets than the gateway then plans."""
    cluster = await launch(nodes, sets_per_node=1000, rebalance_delay=0)
    files = await put_files(cluster, count, 100, code)
    await cluster.start_gateway(sets_per_node=1, harmless_sets=0, regroup_percent=100)
    await cluster.services.scheduler.rebalance_if_due()
    return cluster, files


async def count_sets(cluster, files, code):
    identity = frozenset if code.startswith("mds") else tuple
    return len({identity((await orders_of(cluster, key))[0]) for key in files})


async def regroups(cluster):
    return [job for job in await jobs(cluster) if job["kind"] == "regroup"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "nodes", "count", "planned", "survives"),
    [("mds-2-1", 9, 36, 3, 1), ("lrc-4-2-1", 7, 12, 1, 2)],
)
async def test_files_on_far_too_many_sets_are_regrouped(
    launch, code, nodes, count, planned, survives
):
    cluster, files = await scattered(launch, code, nodes, count)
    assert await count_sets(cluster, files, code) > 4 * planned
    await cluster.services.scheduler.regroup_if_due()
    assert await count_sets(cluster, files, code) <= 2 * planned
    assert [job["state"] for job in await regroups(cluster)] == ["done"]
    await assert_whole(cluster, files, survives)
    await cluster.catalog.read(assert_totals_right)


async def test_a_new_node_is_filled_while_a_regroup_rests(launch, monkeypatch):
    async def rest(_):
        resting.set()
        await rested.wait()

    resting, rested = asyncio.Event(), asyncio.Event()
    monkeypatch.setattr(DutyCycle, "rest", rest)
    cluster, files = await scattered(launch, "mds-2-1", 7, 30)
    regrouping = asyncio.create_task(cluster.services.scheduler.regroup_if_due())
    await resting.wait()
    new = await join(cluster)
    await cluster.services.scheduler.rebalance_if_due()
    assert new.pieces()
    assert [job["state"] for job in await regroups(cluster)] == ["running"]
    rested.set()
    await regrouping
    assert await count_sets(cluster, files, "mds-2-1") <= 6
    await assert_whole(cluster, files, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "nodes", "count"), [("mds-2-1", 9, 36), ("lrc-4-2-1", 7, 12)])
async def test_a_regroup_leaves_the_last_of_the_room_to_uploads(launch, code, nodes, count):
    cluster, files = await scattered(launch, code, nodes, count)
    scheduler, gateway = cluster.services.scheduler, cluster.services.cluster
    before = [await orders_of(cluster, key) for key in files]
    # Each node has room for one piece and no more.
    (extent,) = await cluster.catalog.read(placed_extents.extents_after, "", 1)
    size = extent.shape[1].piece_bytes
    for member in gateway.members.values():
        member.mark_up(structs.replace(member.info, free_bytes=gateway.reserve + size))
    await scheduler.regroup_if_due()
    assert [await orders_of(cluster, key) for key in files] == before


@pytest.mark.parametrize("change", ["another piece moves", "the target fills"])
async def test_a_move_is_dropped_once_its_plan_is_out_of_date(launch, change):
    cluster = await launch(5)
    await put_files(cluster, 1, 100, "mds-2-1")
    services, budget = cluster.services, Budget(Throttle(0), Counters())
    worker = services.scheduler.repair_worker
    mover = Mover(services.cluster, services.files, worker, budget, Report())
    (seen,) = await cluster.catalog.read(placed_extents.extents_after, "", 1)
    first, second = {node.id for node in cluster.nodes} - {piece.node for piece in seen.pieces}
    if change == "the target fills":
        member = services.cluster.members[second]
        member.mark_up(structs.replace(member.info, free_bytes=services.cluster.reserve + 1))
        await mover.move([(seen, {0: first, 1: second})])
    else:
        await mover.move([(seen, {0: first})])
        await mover.move([(seen, {1: second})])
    (order,) = await orders_of(cluster, "file0")
    assert (first in order, second in order) == (True, False)


async def test_a_duty_cycle_rests_for_the_work_but_not_for_waits(monkeypatch):
    async def sleep(seconds):
        rests.append(seconds)
        spend(seconds)

    def spend(seconds):
        now[0] += seconds

    now, rests = [0.0], []
    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "time", lambda: now[0])
        patch.setattr(asyncio, "sleep", sleep)
        pace = DutyCycle(0.25, Throttle(0))
        for step, seconds in ((pace.rest, 2), (partial(pace.admit, 1), 1), (pace.rest, 500)):
            spend(seconds)
            with pace.idle():
                spend(100)
            await step()
    assert rests == [6, 3, 30]
