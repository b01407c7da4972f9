"""Commits that finish in another order than their numbers. They take two gateways on PostgreSQL."""

import asyncio
import random
from contextlib import asynccontextmanager, contextmanager, suppress
from unittest.mock import patch

from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.upkeep import gateways, moving
from fullrank_gateway.fault_points import FaultPoint
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.errors import NodeError
from fullrank_runtime import tasks
from tests.faults import armed
from tests.harness import eventually
from tests.soak import audit, disks, operations
from tests.soak.gates import Gate, holding
from tests.soak.gateway_faults import refusals_allowed, require_refused
from tests.soak.plan import step
from tests.soak.races import alongside
from tests.soak.world import PATIENCE

# What has not got past a held commit in this time is taken to be waiting for it.
WAIT_SECONDS = 1.0
_DELAYS = (0, 0, 0, 0.02)


class Commits:
    """Delays some commits a little, and holds one on request, after they have their numbers."""

    def __init__(self, seed):
        self._chance, self._next = random.Random(seed), None

    @contextmanager
    def holding_next(self):
        self._next = gate = Gate()
        try:
            yield gate
        finally:
            self._next = None
            gate.opened.set()

    async def pass_by(self, *_):
        if gate := self._next:
            self._next = None
            gate.reached.set()
            await gate.opened.wait()
        else:
            await asyncio.sleep(self._chance.choice(_DELAYS))


async def overtake(world, *, slow, quick, rival):
    """One gateway changes other keys and then the same key, while the other is amid a commit."""
    held, other = world.chance.sample(world.gateways, 2)
    async with (
        _held_commit(world, held, slow) as release,
        alongside(world.take_all(each.via(other) for each in quick)) as passing,
    ):
        await asyncio.wait([passing], timeout=WAIT_SECONDS)
        async with alongside(world.take(rival.via(other))):
            await asyncio.sleep(max(_DELAYS))
            await release()
    await operations.check(world, slow.arguments["key"], via=other)


async def overtaken_sweep(world, *, files):
    """Let tombstones expire while a delete with a lower number is in flight, and lose the catalog.

    A holder of the deleted file's record misses the tombstone, and then fails to drop the record.
    A sweep that called that node clean, and dropped the tombstone elsewhere, would revive the file.
    """
    slow, *quick = (each.arguments["key"] for each in files)
    for each in files:
        assert await world.take(each)
    leader = await world.leader()
    (held,) = (each for each in world.gateways if each is not leader)
    by_number = disks.records_on(world.up)[disks.subject_of(slow)]
    holder = world.chance.choice([x for x in world.up if x in by_number[max(by_number)]])

    async def delete_and_sweep():
        for key in quick:
            assert await operations.delete(world, key=key, via=leader)
        return await leader.services.sweeper.sweep()

    with world.tuned(tombstone_time=0), _no_background_sweeps() as allow:
        # No sweep is under way after this one, and no node has marks to catch up on.
        allow(asyncio.current_task())
        await leader.services.sweeper.sweep()
        await leader.cluster.refresh()
        with _failing_last_to_drop(holder):
            async with (
                _held_commit(world, held, step("delete", key=slow)) as release,
                alongside(delete_and_sweep()) as sweeping,
            ):
                allow(sweeping)
                with holding("marks") as gate:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(gate.reached_by(sweeping), WAIT_SECONDS)
                    await world.inject(holder, fail=frozenset({"put-records"}))
                    await release()
        assert not sweeping.result().unexplained, "A sweep took a late commit for a lost one."
        await world.inject(holder)
        await world.lose_catalog()
    await world.rebuild_catalog()
    await audit.compare_everything(world)


async def lagging_standby(world, *, slow, quick):
    """Go on with a database that has some changes, and lacks one with a lower number."""
    (held, other), path = world.chance.sample(world.gateways, 2), world.new_path("standby")
    async with open_catalog(path, wall_clock=world.clock) as standby:
        async with (
            _held_commit(world, held, slow) as release,
            alongside(world.take_all(each.via(other) for each in quick)) as passing,
        ):
            await asyncio.wait([passing], timeout=WAIT_SECONDS)
            await moving.copy(other.catalog, standby)
            assert await release()
        await world.crash_gateways()
        async with open_catalog(world.catalog_url, wall_clock=world.clock) as catalog:
            await moving.copy(standby, catalog)
    await require_refused(world, slow.arguments["key"])


async def expel(world, *, changes):
    """Have one gateway count as dead amid the changes, as when it has been paused."""
    victim, other = world.chance.sample(world.gateways, 2)
    with refusals_allowed(world, of_reads=False):
        async with alongside(tasks.together(map(world.take, changes))):
            await asyncio.sleep(world.chance.uniform(0, 0.1))
            await other.catalog.write(gateways.remove, [victim.cluster.freshness.run])
        # It takes changes again from then on.
        await victim.services.leadership.heartbeat()


@asynccontextmanager
async def _held_commit(world, gateway, change):
    """Make the change through this gateway. Yields a function that lets it finish."""
    run = gateway.cluster.freshness.run

    async def last_numbers():
        return {row.id: row.last_number for row in await world.rows("runs")}

    async def release():
        before = await last_numbers()
        gate.opened.set()
        is_acknowledged = await task
        own = (await last_numbers())[run]
        world.figures.overtaken_commits += before[run] < own < max(before.values())
        return is_acknowledged

    async with alongside(world.take(change.via(gateway))) as task:
        with world.commits.holding_next() as gate:
            await gate.reached_by(task)
            yield release


@contextmanager
def _no_background_sweeps():
    """They would put back what a wrong sweep has dropped. Yields a function that exempts a task."""
    allowed, ended = set(), asyncio.Event()

    async def hold():
        if asyncio.current_task() not in allowed:
            await ended.wait()

    try:
        with armed(FaultPoint.BEFORE_SWEEP, hold):
            yield allowed.add
    finally:
        ended.set()


def _failing_last_to_drop(node):
    drop, under_way = NodeClient.drop_records, set()

    async def dropping(client, *arguments):
        if client.address.node == node.id:
            await asyncio.sleep(max(_DELAYS))
            await eventually(lambda: not under_way, PATIENCE)
            raise NodeError("Its disk fails.", node.id)
        under_way.add(task := asyncio.current_task())
        try:
            await drop(client, *arguments)
        finally:
            under_way.discard(task)

    return patch.object(NodeClient, "drop_records", dropping)
