"""What goes wrong with the gateway, its catalog and its clock."""

import shutil
from contextlib import contextmanager

from fullrank.errors import FullrankError
from fullrank_gateway.catalog.engine.database import FILE_NAME
from fullrank_gateway.catalog.upkeep.moving import move_catalog
from fullrank_runtime import tasks
from tests.parts import Parts, outcome
from tests.soak import audit, disks, operations
from tests.soak.gates import holding
from tests.soak.races import alongside, outlast_collection
from tests.soak.world import until_none

_HOUR, _YEAR = 3600, 365 * 86_400
_PAGE_BYTES = 4096


async def restart(world):
    victims = world.gateways[: world.chance.choice((1, 1, 2))]
    await tasks.together(each.crash() for each in victims)
    await tasks.together(each.start() for each in victims)


async def lose_catalog(world):
    await world.lose_catalog()
    await world.rebuild_catalog()


async def damage_catalog(world):
    """Flip bits. Each answer must be right or an error, and a scrub must find all that matters."""
    await until_none(audit.unpromised, world)
    await world.gateway.stop()
    _flip_bits(world.gateway.data / FILE_NAME, world.chance)
    with world.log.expecting_errors():
        if needs_rebuild := not await _passes_for_sound(world):
            await world.gateway.stop()
    if needs_rebuild:
        await world.rebuild_catalog()
    world.figures.damaged_catalogs["rebuilt" if needs_rebuild else "kept"] += 1
    await audit.compare_everything(world)


async def second_gateway(world, *, changes):
    """Start a gateway on a backup beside the first, and write through both.

    A backup is outdated, current, or overtaken while its gateway starts. Afterwards the operator
    keeps the gateway that serves.
    """
    age = world.chance.choice(("outdated", "current", "overtaken"))
    puts = [step for step in changes if step.kind == "put"]
    if age != "outdated" or not world.backup:
        await operations.backup(world)
    if age == "outdated":
        assert await world.take(puts.pop())
    first, second = world.gateway, world.add_gateway()
    second.data.mkdir()
    (second.data / FILE_NAME).write_bytes(world.backup)

    def through(gateway, step):
        return world.take(step.via(gateway))

    with refusals_allowed(world):
        racing = [through(first, puts.pop())] if age == "overtaken" else []
        await tasks.together([second.start(), *racing])
        done = await tasks.together(through(x, puts.pop()) for x in (first, second) * 2)
        # A gateway that was replaced finds that out at its next change, if not before.
        first_serves = await through(first, puts.pop())
        second_serves = await through(second, puts.pop())
        for step in (step for step in changes if step.kind == "delete"):
            await through(world.chance.choice((first, second)), step)
        await operations.check_files(world, via=first)
        await operations.check_files(world, via=second)
    if second_serves:
        await _go_on_with(world, second)
    else:
        await second.stop()
        shutil.rmtree(second.data)
        if not first_serves:
            await world.rebuild_catalog()
    await audit.compare_everything(world)
    assert not (first_serves and second_serves), "Two catalogs acknowledge changes."
    assert first_serves or second_serves or age == "overtaken", "Neither gateway serves."
    assert age != "outdated" or (first_serves and all(done[::2])), "An old backup did harm."
    outcome = "refused" if first_serves else "took over" if second_serves else "both refused"
    world.figures.second_gateways[outcome] += 1


async def restore_snapshot(world, *, file):
    """Roll the gateway's disk back by one change, and start it with that change's holders down."""
    gateway, snapshot = world.gateway, world.new_path("snapshot")
    await gateway.catalog.copy_to(snapshot)
    assert await world.take(file)
    await gateway.crash()
    # Written in place, so that it is the same file as before.
    (gateway.data / FILE_NAME).write_bytes(snapshot.read_bytes())
    snapshot.unlink()
    await require_refused(world, file.arguments["key"])


async def require_refused(world, key):
    """Start on a catalog that lacks this key's latest change, with that change's holders down."""
    gateway, by_number = world.gateway, disks.records_on(world.up)[disks.subject_of(key)]
    others = [node for node in world.up if node not in by_number[max(by_number)]]
    left = world.chance.choice(others or world.up)
    for node in (stopped := [node for node in world.running if node is not left]):
        await world.stop_node(node)
    await gateway.start()
    answer = await gateway.request("GET", "/v1/files/default")
    assert answer.status_code == 503, f"An outdated snapshot serves: {answer}"
    await gateway.stop()
    for node in stopped:
        await node.start()
    await world.rebuild_catalog()
    await audit.compare_everything(world)


async def fail_records(world, *, change):
    """Have a change fail to get its record while its key is being read, and then retry it."""
    if world.sick:
        await audit.heal(world)
    key = change.arguments.get("key")
    spared = world.chance.sample(world.up, world.chance.randrange(2))
    failing = [node for node in world.running if node not in spared]
    for node in failing:
        await world.inject(node, fail=frozenset({"put-records"}))
    with refusals_allowed(world, of_reads=False):
        async with alongside(world.take(change)) as task:
            with holding("commit") as gate:
                if await gate.reached_by(task) and key:
                    await operations.check(world, key)
        if key:
            await operations.check(world, key)
    for node in failing:
        await world.inject(node)
    if task.result():
        return False

    async def refused():
        with refusals_allowed(world, of_reads=False):
            return [] if await world.take(change) else [f"{change} is still refused"]

    await until_none(refused)
    return True


async def clock_jump(world, *, file):
    """Set the clock wrong until the next healing. No upload may be dropped, nor garbage kept."""
    key, size, label = (file.arguments[name] for name in ("key", "size", "label"))
    upload, file = Parts(world.gateway, key), operations.new_file(world, key, size, label)
    file.code = "rep-3"
    answer = await operations.send_parts(upload, file)
    assert answer.status_code == 200, answer
    world.note_stored(file.code)
    world.clock.error += world.chance.choice((_YEAR, _YEAR, -_YEAR, 2 * _HOUR, -2 * _HOUR))
    await outlast_collection(world, key, -label)
    completing = upload.complete()
    answer = await operations.change(world, world.files, key, file, completing, tells_found=False)
    assert outcome(answer) == (200,), f"An upload did not outlast a jump of the clock: {answer}"


async def _go_on_with(world, gateway):
    """Put the catalog of a gateway that has taken over in the place of the others' catalog."""
    world.unfinished.clear()
    await world.lose_catalog()
    if world.catalog_url:
        await gateway.stop()
        await move_catalog(gateway.data, world.catalog_url, gateway.tuning.gateway_timeout)
        await world.start_gateways()
    else:
        shutil.rmtree(world.gateway.data)
        world.gateways = [gateway]


def _flip_bits(path, chance):
    stored = bytearray(path.read_bytes())
    # A changed address would send the gateway to something that is not part of this run.
    starts = range(0, len(stored), _PAGE_BYTES)
    pages = [at for at in starts if b"http://" not in stored[at : at + _PAGE_BYTES]]
    # Most of a small catalog is empty space.
    used = [at for page in pages for at in range(page, page + _PAGE_BYTES) if stored[at]]
    for at in chance.sample(used, chance.choice((1, 3, 40))):
        stored[at] ^= 1 << chance.randrange(8)
    path.write_bytes(stored)


async def _passes_for_sound(world):
    """Start on a damaged catalog, read and scrub. Returns False if a rebuild is called for."""
    gateway = world.gateway
    try:
        await gateway.start()
    except FullrankError:
        return False
    with refusals_allowed(world):
        await operations.check_files(world)
    if (answer := await gateway.request("POST", "/v1/scrubs")).status_code == 202:
        path = answer.headers["location"]

        async def scrubbing():
            job = await gateway.request("GET", path)
            is_running = job.status_code == 200 and job.json()["state"] == "running"
            return [job] if is_running and b"catalog rebuild" not in job.content else []

        await until_none(scrubbing)
    return b"catalog rebuild" not in (await gateway.request("GET", "/v1/status")).content


@contextmanager
def refusals_allowed(world, *, of_reads=True):
    world.may_refuse_changes, world.may_refuse_reads = True, of_reads
    try:
        yield
    finally:
        world.may_refuse_changes = world.may_refuse_reads = False
