"""Two gateways that work on one repair queue."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from sqlalchemy import select

from fullrank_gateway.catalog import schema
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.healing.repair import shifts
from fullrank_gateway.healing.throttle import SharedThrottle
from tests.clocks import pass_time
from tests.faults import armed
from tests.gateway.healing.support import (
    assert_whole,
    cancel,
    heal,
    jobs,
    join,
    put_files,
    queued,
    start,
    status,
    take_down,
)
from tests.gateway.shared.support import AT_ONCE, heartbeat, outlive
from tests.harness import KIB, NEVER, eventually
from tests.totals import assert_totals_right

slow = pytest.mark.slow
PATIENT = {"grace": 2 * NEVER, "urgent_grace": NEVER, "first_backoff": NEVER}


@pytest.fixture
async def damaged(pair, monkeypatch):
    """Start two gateways, and lose a node with two batches of pieces.

    Each gateway takes one batch. The leader's is the more endangered, and has the files `weak`.
    No lease is renewed by the clock, so a gateway that is held is as good as paused.
    """

    async def prepare(**tuning):
        first, second = await pair(3, **{**PATIENT, "repair_lease": NEVER, **tuning})
        weak = await put_files(first, 2, KIB, "mds-2-1", "weak")
        strong = await put_files(first, 3, KIB, "rep-3", "strong")
        await join(first)
        await take_down(first, first.nodes[0], 2 * NEVER)
        await second.cluster.refresh()
        await heartbeat(second, first)
        return first, second, weak, strong

    monkeypatch.setattr(shifts, "lanes", lambda _: 1)
    return prepare


class Gate:
    def __init__(self):
        self.reached, self.opened = asyncio.Event(), asyncio.Event()

    async def hold(self):
        self.reached.set()
        await self.opened.wait()

    async def wait(self):
        await eventually(self.reached.is_set)


@contextmanager
def gates(*gateways):
    """Hold each gateway once its pieces are rebuilt, before it records them."""
    by_cluster = {gateway.cluster: Gate() for gateway in gateways}
    try:
        with armed(FaultPoint.PIECES_REBUILT, lambda cluster: by_cluster[cluster].hold()):
            yield by_cluster.values()
    finally:
        for gate in by_cluster.values():
            gate.opened.set()


async def follow(gateway):
    await gateway.services.scheduler.repair_worker.follow()


async def table(gateway, which):
    return await gateway.catalog.read(lambda link: link.execute(select(which)).all())


async def until_claims(gateway, count):
    async def is_so():
        return len(await table(gateway, schema.repair_claims)) == count

    await eventually(is_so)


def rebuilt_by(gateway):
    tallies = gateway.services.counters.repairs.values()
    return sum(each["rebuild"].pieces for each in tallies)


async def latest_report(gateway):
    return await gateway.finished((await jobs(gateway))[0]["id"])


@pytest.mark.parametrize("automatic", [False, pytest.param(True, marks=slow)])
async def test_a_report_counts_the_work_of_both_gateways(damaged, automatic):
    first, second, weak, strong = await damaged()
    with gates(first, second) as (leader, follower):
        job = asyncio.create_task(heal(first) if automatic else start(first, "repairs"))
        await leader.wait()
        await follow(second)
        await follower.wait()
    await job
    report = await latest_report(first)
    assert (rebuilt_by(first), rebuilt_by(second)) == (2, 3)
    assert (report["rebuilt_pieces"], report["total_pieces"]) == (5, 0 if automatic else 5)
    assert {code: each["helper_bytes"] for code, each in report["codes"].items()} == {
        "mds-2-1": 2 * KIB,
        "rep-3": 3 * KIB,
    }
    assert report["nodes"][first.nodes[3].id]["received_bytes"] == 5 * KIB
    assert sum(flow["bytes"] for flow in report["flows"]) == report["helper_bytes"] == 5 * KIB
    await assert_whole(second, weak, survives=1)
    await assert_whole(second, strong, survives=2)
    assert (await status(second))["queued_repairs"] == 0
    for which in (schema.repair_claims, schema.repair_offers):
        assert await table(first, which) == []
    await eventually(lambda: first.catalog.read(has_no_reports))
    await first.catalog.read(assert_totals_right)


def has_no_reports(connection):
    return not connection.execute(select(schema.repair_reports)).first()


@slow
@pytest.mark.parametrize("ending", ["lease", "cancel"])
async def test_a_gateway_that_wakes_without_its_claim_records_nothing(damaged, ending):
    first, second, _, strong = await damaged()
    spare = first.nodes[3]
    with gates(first, second) as (leader, follower):
        job = await start(first, "repairs")
        await leader.wait()
        await follow(second)
        await follower.wait()
        leader.opened.set()
        await until_claims(first, 1)
        assert (await first.json(f"/v1/jobs/{job}"))["state"] == "running"
        if ending == "lease":
            await pass_time(NEVER + 1, first)
        else:
            await cancel(first, job)
        report, before = await first.finished(job), await table(first, schema.extents)
    kept = 5 if ending == "lease" else 2
    assert (report["rebuilt_pieces"], len(spare.pieces())) == (kept, kept + 3)

    async def has_discarded_its_pieces():
        return [row.node for row in await table(first, schema.garbage)].count(spare.id) == 3

    await eventually(has_discarded_its_pieces)
    assert (await table(first, schema.extents), rebuilt_by(second)) == (before, 0)
    await heal(first)
    await assert_whole(second, strong, survives=2)


@slow
async def test_a_new_leader_counts_what_it_did_for_the_job_as_a_follower(damaged):
    first, second, weak, _ = await damaged(gateway_timeout=AT_ONCE, urgent_grace=0)
    with gates(first, second) as (leader, follower):
        job = await start(first, "repairs")
        await leader.wait()
        # Or the new leader's sweep would adopt them.
        for piece in first.nodes[3].pieces():
            first.nodes[3].remove(piece)
        follower.opened.set()
        await follow(second)
        await eventually(lambda: rebuilt_by(second) == 3)
        await outlive(second)
        report = await second.finished(job)
    assert (report["takeovers"], report["total_pieces"], report["rebuilt_pieces"]) == (1, 5, 5)
    assert report["helper_bytes"] == 5 * KIB
    await assert_whole(second, weak, survives=1)


@slow
async def test_a_follower_goes_by_the_leaders_grace_periods(damaged):
    first, second, _, strong = await damaged()
    recent, other_spare = first.nodes[1], await join(first)
    await take_down(first, recent)
    await take_down(second, recent, 2 * NEVER)
    with gates(first, second) as (leader, follower):
        healing = asyncio.create_task(heal(first))
        await leader.wait()
        await follow(second)
        await follower.wait()
    await healing
    assert rebuilt_by(second) == len(strong) == len(first.nodes[3].pieces() + other_spare.pieces())
    for key in strong:
        holders = await first.holders(key)
        assert (first.nodes[0] in holders, recent in holders) == (False, True)


@slow
async def test_a_follower_that_is_cut_off_from_a_node_takes_nothing(damaged):
    first, second, *_ = await damaged()
    second.cluster.members[first.nodes[1].id].mark_down("There is no route to it.")
    with gates(first, second) as (leader, follower):
        job = await start(first, "repairs")
        await leader.wait()
        await follow(second)
    assert (await first.finished(job))["rebuilt_pieces"] == rebuilt_by(first) == 5
    assert not follower.reached.is_set()


@slow
async def test_a_follower_that_is_cut_off_midway_leaves_its_batch_to_the_leader(damaged):
    first, second, _, strong = await damaged()
    spare = first.nodes[3]
    with gates(first, second) as (leader, follower):
        job = await start(first, "repairs")
        await leader.wait()
        await spare.set_faults(fail=["rebuild"])
        await follow(second)
        await follower.wait()
        await spare.set_faults()
        for node in first.nodes:
            second.cluster.members[node.id].mark_down("There is no route to it.")
        follower.opened.set()
        await until_claims(first, 1)
        assert {(entry.attempts, entry.job) for entry in await queued(first)} == {(0, job)}
    report = await first.finished(job)
    assert (report["rebuilt_pieces"], report["lost_files"], report["unplaced_pieces"]) == (5, 0, 0)
    await assert_whole(first, strong, survives=2)


@slow
async def test_the_leader_does_not_rebuild_a_node_that_only_it_has_lost(pair):
    first, second = await pair(3, **PATIENT)
    await first.put("file", b"data", "rep-2")
    near, far = await first.holders("file")
    # Each reaches as many nodes as the other, so the first goes on leading.
    for gateway, node in ((first, far), (second, near)):
        gateway.cluster.members[node.id].mark_down("There is no route to it.")
    first.cluster.members[far.id].down_since -= 2 * NEVER
    await heartbeat(second, first)
    await pass_time(3 * NEVER, first, second)
    await heartbeat(second, first)
    await heal(first)
    assert await first.holders("file") == [near, far]
    await take_down(second, far)
    await heartbeat(second, first)
    await heal(first)
    assert far not in await first.holders("file")


@pytest.mark.parametrize("gateways", [1, 2])
async def test_one_gateway_or_two_get_the_whole_limit_and_no_more(pair, monkeypatch, gateways):
    both, starts, sleep = await pair(1), [], asyncio.sleep
    throttles = [SharedThrottle(1000, each.catalog) for each in both[:gateways]]
    began = both[0].catalog.time()

    async def note_end(seconds):
        starts.append(both[0].catalog.time() + seconds - began)
        await sleep(0)

    with monkeypatch.context() as patch:
        patch.setattr("fullrank_gateway.healing.throttle.asyncio", SimpleNamespace(sleep=note_end))
        for number in range(4):
            await throttles[number % gateways].admit(1_000_000)
        throttles[0].charge(500_000)
        await throttles[0].admit(1)
    assert [round(each, -2) for each in starts] == [0, 1000, 2000, 3000, 4500]
