"""The repair queue and its claims, on a catalog that has no nodes behind it."""

import random
from functools import partial

import pytest
from sqlalchemy import insert, select, update

from fullrank_gateway.catalog import clock, open_catalog, schema
from fullrank_gateway.catalog.upkeep import repair_claims, repair_queue
from fullrank_gateway.catalog.upkeep.repair_claims import REFERRED, Appetite, Claimant, Retry
from fullrank_gateway.catalog.upkeep.repair_queue import AUTOMATIC, HOPELESS, PAGE, UNRATED, Page
from tests.gateway.catalog.churn import Churn
from tests.harness import KIB, MIB, NEVER

LEADER = Claimant("leader", AUTOMATIC, "job", is_leader=True, lease=NEVER)
FOLLOWER = LEADER._replace(shift="follower", is_leader=False)


@pytest.fixture
async def catalog(tmp_path, catalog_url):
    async with open_catalog(catalog_url or tmp_path / "catalog.db") as opened:
        churn = Churn(1)
        await opened.write(churn.found)
        while not await opened.read(rows, schema.extents):
            await opened.write(churn.put)
        yield opened


def rows(connection, table=schema.repairs):
    return connection.execute(select(table)).all()


def make_extents(connection, node_set, count, size=KIB):
    """Give a current version so many more extents in this node set, and return their ids."""
    model = connection.execute(select(schema.extents).limit(1)).one()._asdict()
    ids = [f"{node_set:04x}{number:028x}" for number in range(count)]
    made = [model | {"id": each, "node_set": node_set, "size": size} for each in ids]
    connection.execute(insert(schema.extents), made)
    return ids


def enter(connection, node_set, margin=1, owner=AUTOMATIC, only_new=False):
    page, counts = Page([node_set], margin), []
    while page:
        count, page = repair_queue.add_page(connection, page, owner, only_new=only_new)
        counts.append(count)
    return counts


def take(connection, claimant=LEADER, lanes=1, batch_bytes=MIB):
    others = repair_claims.renew(connection, claimant)
    return repair_claims.take(connection, claimant, Appetite(lanes, batch_bytes), others)


@pytest.mark.parametrize("seed", range(3))
async def test_entries_are_never_lost_miscounted_or_claimed_twice(catalog, seed):
    rng, held, waiting = random.Random(seed), {}, set()
    sets = {number: await catalog.write(make_extents, number, 6, MIB // 2) for number in range(4)}
    everything = [extent for ids in sets.values() for extent in ids]
    # The extents that were queued again after they were claimed.
    again = set()

    def queued(extents):
        waiting.update(extents)
        again.update(extents)

    def add(connection):
        queued(some := rng.sample(everything, 3))
        repair_queue.add(connection, dict.fromkeys(some, rng.randrange(3)))

    def survey(connection):
        queued(sets[number := rng.randrange(4)])
        assert enter(connection, number, rng.randrange(3)) == [6]

    def claim(connection):
        claimant = rng.choice((LEADER, FOLLOWER))._replace(shift=str(rng.random()))
        free = [x.margin for x in rows(connection) if not x.claim and x.due == 0]
        for new in take(connection, claimant):
            extents = {entry.extent for entry in new.entries}
            assert extents.isdisjoint(x.extent for old in held.values() for x in old.entries)
            assert all(entry.margin <= margin for entry in new.entries for margin in free)
            assert claimant.is_leader or free
            held[new.id] = new
            again.difference_update(extents)

    def settle(connection):
        if held:
            old = held.pop(rng.choice(list(held)))
            extents = [entry.extent for entry in old.entries]
            retry = Retry(1, 0, rng.choice((0, REFERRED, 1e18)), 0, AUTOMATIC)
            retries = {extent: retry for extent in extents if rng.random() < 0.4}
            settled = repair_claims.settle(connection, old, retries)
            assert settled == set(extents) - again
            waiting.difference_update(settled - retries.keys())

    def revoke(connection):
        repair_claims.revoke(connection)
        while held:
            assert repair_claims.settle(connection, held.popitem()[1], {}) == set()

    def run(connection):
        for step in rng.choices((add, survey, claim, settle, revoke), (2, 1, 6, 6, 0.5), k=120):
            step(connection)
            assert {row.extent for row in rows(connection)} == waiting
            assert repair_queue.count(connection) == len(waiting)

    await catalog.write(run)


async def test_a_large_node_set_is_queued_a_page_at_a_time(catalog):
    ids = await catalog.write(make_extents, 7, PAGE + 5)
    await catalog.write(make_extents, 8, 3)
    await catalog.write(repair_queue.add, {ids[0]: UNRATED}, "scrub")
    assert await catalog.write(enter, 7, only_new=True) == [PAGE - 1, 5]
    assert await catalog.write(enter, 7, margin=0) == [PAGE, 5]
    found = {(x.job, x.margin, x.node_set) for x in await catalog.read(rows)}
    assert found == {("scrub", 0, 7), (AUTOMATIC, 0, 7)}
    assert await catalog.write(enter, 7, owner="repair") == [PAGE, 5]
    assert await catalog.read(repair_queue.other_owner, ["repair"]) is None
    for left in ("repair", None):
        await catalog.write(repair_queue.release, "repair")
        assert await catalog.read(repair_queue.other_owner, []) == left
    await catalog.write(lambda x: x.execute(update(schema.repairs).values(attempts=1, due=1e18)))
    after = await catalog.write(repair_queue.end_backoffs, "")
    assert await catalog.write(repair_queue.end_backoffs, after) is None
    assert await catalog.read(repair_queue.count_due, AUTOMATIC, 0) == PAGE + 5


async def test_the_batches_under_way_come_from_different_node_sets(catalog):
    for number in range(1, 7):
        await catalog.write(make_extents, number, 10, MIB)
        await catalog.write(enter, number)
    first = await catalog.write(take, LEADER, 4, 2 * MIB)
    second = await catalog.write(take, FOLLOWER, 4, 2 * MIB)
    # The newcomer gets its half of the lanes, and the leader no more until it is below its own.
    assert (len(first), len(second)) == (4, 2)
    sets = [[entry.node_set for entry in claim.entries] for claim in (*first, *second)]
    assert sorted(sets) == [[number, number] for number in range(1, 7)]
    await catalog.write(repair_claims.settle, first[0], {})
    assert await catalog.write(take, LEADER, 4, 2 * MIB) == []


async def test_a_stream_of_unrated_entries_holds_up_no_repair(catalog):
    """While a machine is down, each upload may add one, and so every turn finds some."""
    (endangered,) = await catalog.write(make_extents, 1, 1)
    await catalog.write(enter, 1, margin=0)
    (uploaded,) = await catalog.write(make_extents, 2, 1)
    await catalog.write(repair_queue.add, {uploaded: UNRATED})
    claims = await catalog.write(take, LEADER, 2)
    assert [claim.entries[0].extent for claim in claims] == [uploaded, endangered]


async def test_a_lease_runs_out_unless_it_is_renewed(catalog):
    def pass_most_of_a_lease(connection):
        later = clock.now(connection) + 0.7 * NEVER
        clock.save(connection, clock.load(connection)._replace(seconds=later))

    await catalog.write(make_extents, 1, 1)
    await catalog.write(enter, 1)
    (claim,) = await catalog.write(take, FOLLOWER)
    for is_renewed, is_lost in ((True, False), (False, False), (False, True)):
        await catalog.write(pass_most_of_a_lease)
        await catalog.save_time()
        if is_renewed:
            await catalog.write(repair_claims.renew, FOLLOWER)
        assert bool(await catalog.write(take, LEADER)) == is_lost
    assert not await catalog.read(repair_claims.is_held, claim.id)


@pytest.mark.parametrize("catalog_url", [None])
async def test_no_routine_step_reads_a_long_queue(catalog):
    def steps_of(connection):
        driver, steps = connection.connection.dbapi_connection, []
        driver.set_progress_handler(partial(steps.append, None), 100)
        assert repair_queue.count(connection) == 3 * PAGE
        assert repair_queue.is_due(connection, AUTOMATIC, 0)
        assert not repair_queue.other_owner(connection, [])
        assert not repair_queue.end_backoffs(connection, "")
        repair_queue.release(connection, "a job")
        (claim,) = take(connection, FOLLOWER)
        assert repair_claims.is_in_hand(connection, AUTOMATIC)
        assert not repair_claims.is_in_hand(connection, "a job")
        repair_claims.settle(connection, claim, {})
        driver.set_progress_handler(None, 0)
        return 100 * len(steps)

    for number, margin in enumerate((0, 1, HOPELESS)):
        await catalog.write(make_extents, number, PAGE, MIB)
        await catalog.write(enter, number, margin)
    # A pass would take several of SQLite's steps for each entry.
    assert await catalog.write(steps_of) < PAGE
