"""What is rebuilt with nobody asking, and when."""

import asyncio

import pytest
from sqlalchemy import update

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.healing.repair import extent_repair, shifts
from tests.clocks import pass_time
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    cancel,
    delete,
    heal,
    jobs,
    join,
    node_entry,
    put_files,
    queued,
    status,
    take_down,
)
from tests.harness import KIB, MIB, NEVER, eventually, noise
from tests.sick_disks import frozen

GRACE, URGENT = 2 * NEVER, NEVER
PATIENT = {
    "grace": GRACE,
    "urgent_grace": URGENT,
    "first_backoff": NEVER,
    "last_backoff": 3 * NEVER,
}


async def test_a_dead_node_is_rebuilt_by_the_gateways_own_clock(launch):
    cluster = await launch(5, probe_interval=0.01, heal_interval=0.01, grace=0.05)
    files = await put_files(cluster, 1, MIB, "msr-2-2") | await put_files(
        cluster, 4, KIB, "mds-2-2", "small"
    )
    victim = (await cluster.holders("file0"))[0]
    held = len(victim.pieces())
    await victim.stop()

    async def rebuilt():
        reports = [job for job in await jobs(cluster) if job["state"] == "done"]
        return sum(job["rebuilt_pieces"] for job in reports if job["automatic"]) == held

    await eventually(rebuilt)
    await assert_whole(cluster, files, survives=2)
    assert "No file needs it any more" in (await status(cluster))["problems"][0]


@pytest.mark.parametrize(
    ("code", "absence", "is_rebuilt"),
    [
        ("mds-2-2", 0, False),
        ("mds-2-2", URGENT, False),
        ("mds-2-2", GRACE, True),
        ("mds-3-1", 0, False),
        ("mds-3-1", URGENT, True),
    ],
)
async def test_the_grace_period_is_short_only_with_no_margin_left(
    launch, code, absence, is_rebuilt
):
    cluster = await launch(5, **PATIENT)
    await cluster.put("file", noise(KIB), code)
    victim = (await cluster.holders("file"))[0]
    await take_down(cluster, victim, absence)
    await heal(cluster)
    assert (victim not in await cluster.holders("file")) == is_rebuilt
    assert await queued(cluster) == []


@pytest.mark.slow
@pytest.mark.parametrize(("code", "is_rebuilt"), [("mds-2-2", False), ("mds-3-1", True)])
async def test_a_frozen_disk_has_the_grace_periods_of_a_node_that_is_down(launch, code, is_rebuilt):
    cluster = await launch(5, **PATIENT, probe_interval=0.05, stall_time=0.3, least_patience=0.3)
    await cluster.put("file", noise(KIB), code)
    victim = (await cluster.holders("file"))[0]
    member = cluster.cluster.members[victim.id]
    with frozen(victim):
        await cluster.put("empty", b"", "mds-2-3")
        await eventually(lambda: member.is_stalled)
        member.down_since -= URGENT
        await heal(cluster)
        assert (victim not in await cluster.holders("file")) == is_rebuilt


async def test_a_second_loss_ends_the_first_nodes_long_grace(launch):
    cluster = await launch(6, **PATIENT)
    await cluster.put("file", noise(KIB), "mds-2-2")
    first, second, *_ = await cluster.holders("file")
    await take_down(cluster, first, URGENT)
    await heal(cluster)
    assert first in await cluster.holders("file")
    await take_down(cluster, second)
    await heal(cluster)
    holders = await cluster.holders("file")
    assert (first in holders, second in holders) == (False, True)


@pytest.mark.parametrize("ending", ["off", "expiry"])
@pytest.mark.parametrize("named", [True, False])
async def test_maintenance_holds_off_the_rebuild_until_it_ends(launch, named, ending):
    cluster = await launch(4, **PATIENT)
    await cluster.put("file", noise(KIB), "mds-2-1")
    victim = (await cluster.holders("file"))[0]
    which = {"node": victim.id} if named else {}
    response = await cluster.http.put("/v1/maintenance", params={**which, "seconds": 600})
    assert sum(bool(node["maintenance_until"]) for node in response.json()["nodes"]) == (
        1 if named else 4
    )
    await cluster.start_gateway()
    await take_down(cluster, victim, GRACE)
    await heal(cluster)
    assert (await cluster.repair())["rebuilt_pieces"] == 0
    assert "in maintenance" in " ".join((await status(cluster))["notices"])
    if ending == "off":
        await cluster.http.delete("/v1/maintenance", params=which)
    else:
        await pass_time(601, cluster)
    await heal(cluster)
    assert victim not in await cluster.holders("file")
    assert (await node_entry(cluster, victim))["maintenance_until"] is None


async def test_a_node_that_returns_after_its_rebuild_brings_nothing_stale_back(launch):
    cluster = await launch(3, **PATIENT)
    for key in ("kept", "replaced", "deleted"):
        await cluster.put(key, b"old", "mds-2-1")
    victim = cluster.nodes[0]
    await join(cluster)
    await take_down(cluster, victim, GRACE)
    await heal(cluster)
    await cluster.put("replaced", b"new", "mds-2-1")
    await delete(cluster, "deleted")
    await bring_up(cluster, victim)
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert victim.pieces() == []
    await assert_whole(cluster, {"kept": b"old", "replaced": b"new"}, survives=1)
    latest = {
        row.number
        for row in await cluster.catalog.read(
            lambda link: link.execute(schema.records.select()).all()
        )
    }
    assert set(victim.query("SELECT number FROM records")) <= latest
    assert (await status(cluster))["state"] == "ok"


async def test_a_read_that_meets_damage_queues_a_repair_that_outlives_the_gateway(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(MIB), "mds-2-1")
    node, name = await cluster.piece("file", 0)
    node.flip(name)
    assert await cluster.get("file") == noise(MIB)
    await cluster.start_gateway()
    assert (await status(cluster))["queued_repairs"] == 1
    await cluster.services.scheduler.repair_if_due()
    assert (await cluster.layout("file"))["survives"] == 1
    (job,) = await jobs(cluster)
    assert (job["kind"], job["automatic"], job["rebuilt_pieces"]) == ("repair", True, 1)


async def test_a_piece_that_an_upload_left_out_is_placed_as_soon_as_a_node_is_free(launch):
    cluster = await launch(4, **PATIENT)
    await take_down(cluster, cluster.nodes[0])
    await cluster.put("file", noise(KIB), "mds-2-2")
    await heal(cluster)
    (entry,) = await queued(cluster)
    assert (entry.margin, entry.attempts) == (1, 1)
    assert await jobs(cluster) == []
    await bring_up(cluster, cluster.nodes[0])
    await heal(cluster)
    assert (await cluster.layout("file"))["survives"] == 2
    assert await queued(cluster) == []


async def test_the_most_endangered_extents_go_first(launch, monkeypatch):
    cluster = await launch(4)
    margins = {}
    for number in range(9):
        key, lost = f"file{number}", 1 + number % 3
        await cluster.put(key, noise(KIB), "rep-4")
        for index in range(lost):
            node, name = await cluster.piece(key, index)
            node.remove(name)
        margins[name[:32]] = 3 - lost
    order, repair_batch = [], extent_repair.ExtentRepair.repair

    async def spy(self, ids):
        order.extend(margins[extent] for extent in ids)
        return await repair_batch(self, ids)

    monkeypatch.setattr(extent_repair.ExtentRepair, "repair", spy)
    monkeypatch.setattr(shifts, "lanes", lambda _: 1)
    await cluster.services.sweeper.sweep()
    await heal(cluster)
    assert order == [0, 0, 0, 1, 1, 1, 2, 2, 2]


async def test_a_hopeless_file_backs_off_and_holds_up_nothing(launch):
    cluster = await launch(3, **PATIENT)
    await cluster.put("hopeless", noise(KIB), "mds-2-1")
    files = await put_files(cluster, 3, KIB, "mds-2-1")
    for key, index in [("hopeless", 0), ("hopeless", 1), *((key, 2) for key in files)]:
        node, name = await cluster.piece(key, index)
        node.remove(name)
    await cluster.services.sweeper.sweep()
    waits = []
    for _ in range(3):
        await heal(cluster)
        (entry,) = await queued(cluster)
        waits.append(round((entry.due - cluster.catalog.time()) / NEVER))
        await heal(cluster)
        assert await queued(cluster) == [entry]
        await cluster.catalog.write(lambda link: link.execute(update(schema.repairs).values(due=0)))
    assert (waits, entry.margin) == ([1, 2, 3], repair_queue.HOPELESS)
    await assert_whole(cluster, files, survives=1)
    assert (await status(cluster))["unreadable_files"] == 1
    await delete(cluster, "hopeless")
    await heal(cluster)
    assert await queued(cluster) == []


async def test_damage_that_is_found_during_an_extents_repair_is_not_forgotten(launch, combining):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "rep-3")
    (first, first_name), (helper, _), (last, last_name) = [
        await cluster.piece("file", index) for index in range(3)
    ]
    first.remove(first_name)
    await cluster.services.sweeper.sweep()
    await helper.set_faults(stall=["combine"])
    healing = asyncio.create_task(heal(cluster))
    await eventually(lambda: helper.id in combining)
    last.remove(last_name)
    await cluster.services.sweeper.sweep()
    await helper.set_faults()
    await healing
    assert (await cluster.layout("file"))["survives"] == 2


async def test_a_cancelled_automatic_repair_waits_until_someone_asks(launch, combining):
    cluster = await launch(2)
    await cluster.put("file", noise(MIB), "rep-2")
    (node, name), (helper, _) = [await cluster.piece("file", index) for index in range(2)]
    node.remove(name)
    await cluster.services.sweeper.sweep()
    await helper.set_faults(stall=["combine"])
    healing = asyncio.create_task(heal(cluster))
    await eventually(lambda: helper.id in combining)
    (job,) = await jobs(cluster)
    assert (await cancel(cluster, job["id"]))["state"] == "cancelled"
    await healing
    await helper.set_faults()
    await heal(cluster)
    assert (await cluster.layout("file"))["survives"] == 0
    assert "automatic repair was stopped" in (await status(cluster))["notices"][0]
    assert (await cluster.repair())["rebuilt_pieces"] == 1
    assert (await status(cluster))["notices"] == []
    await cluster.collect_everything()
    assert await eventually(lambda: len(cluster.pieces()) == 2)


async def test_the_automatic_repair_inherits_what_a_job_leaves(launch, combining):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "rep-2")
    victim, helper = await cluster.holders("file")
    await victim.stop()
    await helper.set_faults(stall=["combine"])
    job = await cluster.start_repair(victim)
    await eventually(lambda: helper.id in combining)
    await cancel(cluster, job)
    await helper.set_faults()
    await cluster.services.scheduler.repair_if_due()
    assert (await cluster.layout("file"))["survives"] == 1


async def test_nothing_is_repaired_from_a_catalog_that_is_behind(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "rep-2")
    await take_down(cluster, (await cluster.holders("file"))[0], NEVER)
    cluster.cluster.freshness.fall_behind("A node knows more.")
    before = cluster.pieces()
    await heal(cluster)
    assert cluster.pieces() == before


async def test_the_commit_records_of_a_dead_node_get_other_homes(launch):
    cluster = await launch(3, collect_interval=0.01)
    await cluster.put("file", noise(KIB), "rep-2")

    def holders():
        running = (node for node in cluster.nodes if node.running)
        return [node for node in running if node.query("SELECT number FROM records")]

    await eventually(lambda: not cluster.services.sweeper.requests.pending.is_set())
    await take_down(cluster, holders()[0], NEVER)
    await heal(cluster)
    await eventually(lambda: len(holders()) == 2)
