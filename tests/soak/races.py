"""Steps in which things overlap. All but the first two force their order with a gate."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

from fullrank_node.protocol.wire import PieceId
from fullrank_runtime import tasks
from tests.harness import eventually, path_of
from tests.soak.gates import holding
from tests.soak.operations import check, put
from tests.soak.plan import EXTENT_BYTES, NARROW
from tests.soak.world import PATIENCE, until_none

# Narrow enough to be stored under any faults that the plan allows.
_ALWAYS_FITS = "rep-3"


async def together(world, *, steps):
    await tasks.together(map(world.take, steps))
    world.figures.concurrent_groups += 1


async def contend(world, *, key, clients):
    """Several clients write, delete and read one key, each as fast as it can."""
    await tasks.together(map(world.take_all, clients))
    await check(world, key)
    world.figures.concurrent_groups += 1


async def amid(world, *, moment, passed, operation, fault):
    """Have the fault land while the operation waits at a gate."""
    async with alongside(world.take(operation)) as task:
        with holding(moment, passed=passed) as gate:
            # An operation that is refused, or has nothing to do, never gets there.
            if await gate.reached_by(task):
                world.striking = fault.kind
                world.figures.faults_amid[moment] += 1
            await world.take(fault)
    was_cut_off, world.striking = world.is_cut_off, None
    if was_cut_off and operation.kind == "delete":
        await world.take(operation)
    elif was_cut_off:
        # A gateway goes on with the recode that the one before it had begun.
        for job in (await world.call("GET", "/v1/jobs"))["jobs"]:
            if job["kind"] == "recode":
                await world.finished(job)
        world.note_stored(operation.arguments.get("code", NARROW))


async def amid_repair(world, *, file, fault):
    async with _held_repair(world, file):
        await world.take(fault)
    world.figures.faults_amid["repair"] += 1


async def outlived_read(world, *, key, label):
    """A read finishes on the version that it opened, long after that was due for collection."""
    await _outlive(world, key, label, lambda: check(world, key))
    world.figures.operations["outlived_read"] += 1


async def outlived_recode(world, *, key, label):
    """A write during a recode wins."""

    async def recode():
        job = await world.call("POST", path_of(key, route="recode"), 202, code=NARROW)
        return await world.finished(job)

    report = await _outlive(world, key, label, recode)
    await check(world, key)
    assert (report["recoded_files"], report["lost_files"]) == (0, 0), report
    if report["state"] == "done":
        world.figures.operations["outlived_recode"] += 1
    else:
        assert world.takers < 4 or world.sick, f"No fault explains this: {report['error']}"
        world.figures.refusals["recode"] += 1


async def overtaken_repair(world, *, file):
    """A copy of the lost piece turns up, and is adopted. The repair must not displace it unseen."""
    async with _held_repair(world, file) as (version, node, lost, stored):
        found = PieceId(lost.extent, lost.index, lost.copy + 1)
        node.query("INSERT INTO pieces VALUES (?, ?)", found.name, stored)
        await world.sweep()
        (extent,) = await world.extents_of(version)
        assert extent.pieces[0].id == found, "The copy was not adopted."
    await _repair_ended(world, lost.extent)
    (extent,) = await world.extents_of(version)
    marked = {row.name for row in await world.rows("garbage")}
    accounted = extent.pieces[0].id == found or found.name in marked
    assert accounted or found.name not in node.pieces(), "The repair orphaned the adopted piece."


async def outdated_repair(world, *, file):
    """The file is overwritten under its repair, which must then discard its piece."""
    key, label = file.arguments["key"], file.arguments["label"]
    async with AsyncExitStack() as reading:
        async with _held_repair(world, file) as (version, _, lost, _):
            # As a long read would, this keeps the old version in the catalog.
            await reading.enter_async_context(world.gateway.services.files.open("default", key))
            assert await put(world, key=key, size=100, code=_ALWAYS_FITS, label=-label)
            before = await world.extents_of(version)
        await _repair_ended(world, lost.extent)
        assert await world.extents_of(version) == before, "A replaced file took a repaired piece."


async def outlast_collection(world, key, label):
    """Store the key twice, and return once the first of the two has been collected."""
    assert await put(world, key=key, size=100, code=_ALWAYS_FITS, label=label)
    between = await world.version(key)
    assert await put(world, key=key, size=200, code=_ALWAYS_FITS, label=label - 10**9)
    await until_none(world.extents_of, between)


@asynccontextmanager
async def alongside(work):
    task = asyncio.create_task(work)
    try:
        yield task
        await task
    finally:
        await tasks.stop([task])


async def _outlive(world, key, label, reader):
    """Hold a reader of a new file until the collector has taken a version that replaced it."""
    assert await put(world, key=key, size=EXTENT_BYTES + 100, code=_ALWAYS_FITS, label=label)
    first = (await world.extents_of(await world.version(key)))[0]

    def is_of_first(asked):
        reads = asked if isinstance(asked, list) else [asked]
        return any(read.name.startswith(first.id) for read in reads)

    async with alongside(reader()) as task:
        with holding("read", only=is_of_first) as gate:
            await gate.reached_by(task)
            await outlast_collection(world, key, -label)
    return task.result()


@asynccontextmanager
async def _held_repair(world, file):
    """Store the file, take its first piece away, and hold the repair that a read then asks for."""
    key = file.arguments["key"]

    def is_waiting():
        orders = (order for (batch,) in gate.held for order in batch)
        return any(order.extent.id == extent.id and not order.is_move for order in orders)

    # From before the upload, so that no rebalance moves the piece meanwhile.
    with holding("repair", only=bool) as gate:
        assert await world.take(file)
        version = await world.version(key)
        (extent,) = await world.extents_of(version)
        node, lost = world.holder(extent.pieces[0]), extent.pieces[0].id
        stored = node.stored(lost.name)
        node.remove(lost.name)
        world.figures.pieces_damaged += 1
        await check(world, key)
        await eventually(is_waiting, PATIENCE)
        yield version, node, lost, stored


async def _repair_ended(world, extent):
    async def queued():
        return [row for row in await world.rows("repairs") if row.extent == extent]

    await until_none(queued)
