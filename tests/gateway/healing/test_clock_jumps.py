"""A jump of the wall clock deletes nothing early, and holds nothing back."""

from datetime import datetime

import pytest
from sqlalchemy import select, update

from fullrank_gateway.catalog import clock, open_catalog, schema
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.clocks import DAY, YEAR, WallClock, pass_time
from tests.gateway.healing.support import (
    heal,
    jobs,
    node_entry,
    queued,
    run,
    status,
    take_down,
)
from tests.gateway.healing.sweep.test_garbage import plant_stray
from tests.gateway.keys import make_key
from tests.harness import ACCESS
from tests.parts import outcome, uploaded
from tests.releases.frozen import frozen_cluster

EITHER_WAY = pytest.mark.parametrize("jump", [YEAR, -YEAR], ids=["ahead", "back"])


async def tidy_up(cluster):
    await cluster.services.sweeper.sweep()
    await cluster.services.sweeper.collect()


def seconds_until(cluster, date):
    return datetime.fromisoformat(date).timestamp() - cluster.clock()


@EITHER_WAY
@pytest.mark.parametrize("restart", [False, pytest.param(True, marks=pytest.mark.slow)])
async def test_everything_waits_for_its_own_time(launch, jump, restart):
    cluster = await launch(2)

    async def leave_things_waiting(key, node):
        await cluster.put(key, b"old", "rep-2")
        await cluster.put(key, b"new", "rep-2")
        await uploaded(cluster, key, [b"part"], "rep-2")
        await plant_stray(node)
        await tidy_up(cluster)

    await leave_things_waiting("before", cluster.nodes[0])
    with cluster.clock.jump(jump):
        if restart:
            await cluster.start_gateway()
        await leave_things_waiting("meanwhile", cluster.nodes[1])
    if restart:
        await cluster.start_gateway()
    files = replaced = parts = 4
    strays = 2
    for seconds, left in (
        (0, files + replaced + parts + strays),
        (cluster.tuning.garbage_delay, files + parts + strays),
        (6 * DAY, files + parts + strays),
        (DAY, files),
    ):
        await pass_time(seconds, cluster)
        await tidy_up(cluster)
        assert len(cluster.pieces()) == left


@EITHER_WAY
async def test_a_completion_can_be_repeated_for_its_own_time(launch, jump):
    cluster = await launch(2)
    upload = await uploaded(cluster, "file", [b"part"], "rep-2")
    with cluster.clock.jump(jump):
        assert outcome(await upload.complete()) == (200,)
    for seconds, answer in ((6 * DAY, 200), (DAY, 404)):
        await pass_time(seconds, cluster)
        await tidy_up(cluster)
        assert (await upload.complete()).status_code == answer


@EITHER_WAY
async def test_maintenance_lasts_as_long_as_was_asked_and_shows_a_true_date(launch, jump):
    cluster = await launch(2)
    node = cluster.nodes[0]
    with cluster.clock.jump(jump):
        await cluster.http.put("/v1/maintenance", params={"node": node.id, "seconds": DAY})
        during = seconds_until(cluster, (await node_entry(cluster, node))["maintenance_until"])
    after = seconds_until(cluster, (await node_entry(cluster, node))["maintenance_until"])
    assert (during, after) == pytest.approx((DAY, DAY), abs=60)
    assert "in maintenance for 24 hours" in " ".join((await status(cluster))["notices"])
    await pass_time(DAY, cluster)
    assert (await node_entry(cluster, node))["maintenance_until"] is None


async def test_a_repair_that_failed_during_a_jump_is_tried_again_in_time(launch):
    cluster = await launch(3, grace=0, urgent_grace=0)
    await cluster.put("file", b"data", "rep-2")
    victim, _ = holders = await cluster.holders("file")
    (spare,) = set(cluster.nodes) - set(holders)
    await take_down(cluster, victim, 1)
    await spare.set_faults(full=True)
    with cluster.clock.jump(YEAR):
        await heal(cluster)
    assert [entry.attempts for entry in await queued(cluster)] == [1]
    await spare.set_faults()
    await pass_time(cluster.tuning.first_backoff, cluster)
    await cluster.services.scheduler.repair_if_due()
    assert spare in await cluster.holders("file")


async def test_a_scrub_is_due_by_either_clock(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")

    async def scrubs():
        await cluster.services.scheduler.scrub_if_due()
        return len(await jobs(cluster))

    assert [await scrubs(), await scrubs()] == [1, 1]
    # As if the date had been set back by a week during that week.
    await pass_time(7 * DAY, cluster)
    assert [await scrubs(), await scrubs()] == [2, 2]
    assert seconds_until(cluster, (await status(cluster))["last_scrub"]) == pytest.approx(0, abs=60)
    # As if the gateway had been off for a week.
    with cluster.clock.jump(7 * DAY):
        assert [await scrubs(), await scrubs()] == [3, 3]


async def test_stored_dates_are_those_of_the_wall_clock(launch):
    cluster = await launch(2)
    cluster.clock.error = -YEAR
    dates = [
        (await cluster.put("file", b"data", "rep-2"))["modified"],
        (await cluster.http.put("/v1/buckets/other")).json()["created"],
        (await make_key(cluster))["created"],
        (await run(cluster, "scrubs"))["started"],
    ]
    assert [seconds_until(cluster, date) for date in dates] == pytest.approx([0] * 4, abs=60)


async def test_jobs_are_listed_in_their_true_order(launch):
    cluster, newest_first = await launch(2), []
    for jump in (YEAR, 0, -YEAR):
        with cluster.clock.jump(jump):
            newest_first.insert(0, (await run(cluster, "scrubs"))["id"])
    assert [job["id"] for job in await jobs(cluster)] == newest_first
    assert (await cluster.json("/v1/jobs", limit=1))["jobs"][0]["id"] == newest_first[0]


async def test_the_clock_goes_on_from_a_stop_and_not_from_a_damaged_reading(tmp_path, catalog_url):
    place = catalog_url or tmp_path / "catalog.db"
    async with open_catalog(place) as catalog:
        await catalog.write(lambda _: None)
        last = catalog.time()
    async with open_catalog(place, wall_clock=WallClock(YEAR)) as catalog:
        assert last <= (await catalog.read(clock.load)).seconds <= catalog.time() < last + 60
        await catalog.write(lambda x: x.execute(update(schema.clock).values(seconds=1e20)))
        await catalog.save_time()
        assert catalog.time() < last + 60


@pytest.mark.slow
@EITHER_WAY
async def test_a_catalog_that_is_rebuilt_during_a_jump_keeps_no_old_deadline(launch, jump):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    await cluster.http.put("/v1/maintenance")
    await cluster.stop_gateway()
    await rebuild_catalog(
        cluster.data,
        [],
        ACCESS,
        cluster.tuning,
        catalog_url=cluster.catalog_url,
        wall_clock=WallClock(jump),
    )
    await cluster.start_gateway()
    for member in cluster.cluster.members.values():
        assert not member.in_maintenance
        assert 0 <= cluster.catalog.time() - member.node.role_since < 60


@pytest.mark.slow
@EITHER_WAY
async def test_times_that_the_release_stored_with_a_wrong_date_are_made_safe(
    tmp_path, catalog_url, jump
):
    def count(connection):
        return [len(connection.execute(select(x)).all()) for x in (schema.uploads, schema.garbage)]

    def count_replaced(connection):
        replaced = schema.versions.c.collect_after.is_not(None)
        return len(connection.execute(select(schema.versions).where(replaced)).all())

    async with frozen_cluster("0.1.0", tmp_path, catalog_url) as cluster:
        # Far enough for any date on which this test is run.
        with cluster.clock.jump(20 * jump):
            await cluster.start_gateway(upload_expiry=7 * DAY)
            uploads, _ = await cluster.catalog.read(count)
        await pass_time(60, cluster)
        await tidy_up(cluster)
        assert await cluster.catalog.read(count) == [uploads, 0] and uploads
        assert await cluster.catalog.read(count_replaced) == 0
        await pass_time(7 * DAY, cluster)
        await tidy_up(cluster)
        assert await cluster.catalog.read(count) == [0, 0]
