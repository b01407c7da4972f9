"""What goes wrong, and the steps that undo it."""

import random
import shutil
from contextlib import suppress

from fullrank_gateway.catalog.database import FILE_NAME
from fullrank_gateway.healing.restoration import rebuild_catalog
from tests.harness import ACCESS
from tests.soak.operations import check


async def kill(world, *, node):
    await _stop(world, world.nodes[node])
    world.figures.faults["kill"] += 1


async def maintenance(world, *, node):
    victim = world.nodes[node]
    await world.call("PUT", "/v1/maintenance", 200, node=victim.id)
    world.resting.add(victim)
    await _stop(world, victim)
    world.figures.faults["maintenance"] += 1


async def revive(world, *, node):
    sleeper = world.nodes[node]
    await sleeper.start()
    await world.join(sleeper)
    if sleeper in world.resting:
        world.resting.remove(sleeper)
        await world.call("DELETE", "/v1/maintenance", 200, node=sleeper.id)


async def wipe(world, *, node):
    old = await _destroy(world, node)
    old.release_port()
    world.nodes[node] = await world.add_node(port=int(old.address.url.rpartition(":")[2]))
    world.figures.faults["wipe"] += 1


async def wipe_and_move(world, *, node):
    world.vanished.append(await _destroy(world, node))
    world.nodes[node] = await world.add_node()
    world.figures.faults["wipe_and_move"] += 1


async def drain(world, *, node):
    old, world.nodes[node] = world.nodes[node], await world.add_node()
    world.draining.append(old)
    await world.call("POST", "/v1/drains", 202, node=old.id)
    world.figures.faults["drain"] += 1


async def fill(world, *, nodes):
    for node in nodes:
        world.full.add(world.nodes[node])
        await world.nodes[node].set_faults(full=True)
    world.figures.faults["fill"] += 1


async def restart(world):
    await world.crash_gateway()
    await world.cluster.start_gateway()
    world.figures.faults["restart"] += 1


async def lose_catalog(world):
    cluster = world.cluster
    await world.crash_gateway()
    (cluster.data / FILE_NAME).unlink()
    urls = [node.address.url for node in world.running]
    restored = await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning)
    assert not restored.unreadable_files, restored
    await cluster.start_gateway()
    world.figures.faults["lose_catalog"] += 1


async def flip(world, *, keys, seed):
    """Every other file is hit in its first byte, which is read next. The rest may stay hidden."""

    def spoil(node, name, share):
        node.flip(name, int(share * len(node.stored(name))))

    await _damage(world, "flip", keys, seed, spoil, at_start=keys[::2])
    world.flipped += keys[::2]


async def read_flipped(world):
    """Short of a whole extent, nothing but a block's checksum guards its bytes."""
    while world.flipped:
        key = world.flipped.pop()
        if key in world.files and world.files[key].data:
            await check(world, key, slice(0, 1))


async def truncate(world, *, keys, seed):
    def spoil(node, name, share):
        stored = node.stored(name)
        node.overwrite(name, stored[: int(share * len(stored))])

    await _damage(world, "truncate", keys, seed, spoil)


async def remove(world, *, keys, seed):
    def spoil(node, name, share):
        node.stored(name)
        node.remove(name)

    await _damage(world, "remove", keys, seed, spoil)


async def _damage(world, kind, keys, seed, spoil, at_start=()):
    """Spoil one piece of each extent of these files."""
    damaged = 0
    for key in filter(world.files.__contains__, keys):
        chance = random.Random(f"{seed}/{key}")
        for extent in await world.extents_of(await world.version(key)):
            piece, share = chance.choice(extent.pieces), chance.random()
            if key in at_start:
                piece, share = extent.pieces[0], 0
            # An earlier fault, or a move, may have taken the piece away.
            with suppress(IndexError, FileNotFoundError):
                if node := world.holder(piece):
                    spoil(node, piece.id.name, share)
                    damaged += 1
    world.figures.pieces_damaged += damaged
    world.figures.faults[kind] += bool(damaged)


async def _stop(world, node):
    await node.stop()
    # A node forgets its injected faults.
    world.full.discard(node)


async def _destroy(world, number):
    node = world.nodes[number]
    await _stop(world, node)
    shutil.rmtree(node.directory)
    return node
