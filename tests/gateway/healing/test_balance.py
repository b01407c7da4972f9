import random
from collections import Counter

import pytest

from fullrank import get_code
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.healing.balance import Balance, Bin
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    delete,
    jobs,
    join,
    put_files,
    status,
    take_down,
)
from tests.harness import KIB, NEVER, eventually, noise


def settle(nodes, extents):
    """Run passes over `extents`, as (holders, size), until one moves nothing. Count the moves."""
    total = 0
    for _ in range(10):
        used = Counter()
        for holders, size in extents:
            used.update(dict.fromkeys(holders, size))
        balance = Balance(Bin(id, zone, "", used[id], room) for id, zone, room in nodes)
        moves = []
        for holders, size in extents:
            stored = StoredSet("", get_code(f"rep-{len(holders)}"), tuple(holders), 1, size)
            for transfer in balance.transfers(stored):
                holders[:] = [transfer.moves.get(node, node) for node in holders]
                moves.append(transfer.moves)
            assert len(set(holders)) == len(holders)
        if not any(moves):
            return total, used
        total += sum(map(len, moves))
    raise AssertionError("pieces keep moving")


def test_a_new_node_gets_its_share_by_capacity_and_little_else_moves():
    chance, old = random.Random(1), [str(number) for number in range(9)]
    extents = [(chance.sample(old, 6), 100) for _ in range(1000)]
    nodes = [*((id, "", 10**6) for id in old), ("new", "", 10**6), ("small", "", 10**6 // 2)]
    moved, used = settle(nodes, extents)
    share = 600_000 / 10.5
    assert 0.89 * share < used["new"] <= share
    assert 0.89 * share / 2 < used["small"] <= share / 2
    assert moved * 100 == used["new"] + used["small"]


@pytest.mark.parametrize("seed", range(40))
def test_moves_come_to_an_end_overfill_nothing_and_spread_each_extent_over_the_zones(seed):
    chance = random.Random(seed)
    count = chance.randint(3, 12)
    nodes = [(str(n), chance.choice("abc"), chance.choice([1, 2, 5]) * 10**5) for n in range(count)]
    zones = {id: zone for id, zone, _ in nodes}
    extents = [
        (chance.sample(sorted(zones), chance.randint(1, count)), chance.choice([1, 30, 1000]))
        for _ in range(60)
    ]
    _, used = settle(nodes, extents)
    assert all(used[id] <= room for id, _, room in nodes)
    for holders, _ in extents:
        counts = Counter(zones[id] for id in holders)
        for spare in zones.keys() - holders:
            assert max(counts.values()) <= counts[zones[spare]] + 1


async def test_data_moves_to_a_node_that_joins_with_nobody_asking(launch):
    cluster = await launch(3, heal_interval=0.01, rebalance_delay=0.01)
    files = await put_files(cluster, 20, 4 * KIB, "mds-2-1")
    await cluster.add_node(gateways=(cluster.url,))

    async def moved():
        return [job for job in await jobs(cluster) if job["moved_pieces"] and job["progress"] == 1]

    (job,) = await eventually(moved)
    assert (job["kind"], job["automatic"], job["helper_bytes"]) == (
        "rebalance",
        True,
        job["moved_bytes"],
    )
    await cluster.collect_everything()
    counts = [len(node.pieces()) for node in cluster.nodes]
    assert (sum(counts), min(counts) >= 14) == (60, True)
    await assert_whole(cluster, files, survives=1)


async def test_a_files_extents_move_together_and_degraded_ones_stay(launch):
    cluster = await launch(3, extent_bytes=KIB, rebalance_delay=0)
    await cluster.put("large", noise(40 * KIB), "rep-2")
    await put_files(cluster, 3, 4 * KIB, "rep-3")
    (idle,) = set(cluster.nodes) - set(await cluster.holders("large"))
    await take_down(cluster, idle)
    spares = [await join(cluster) for _ in range(2)]
    await cluster.services.scheduler.rebalance_if_due()
    extents = (await cluster.layout("large"))["extents"]
    assert 1 < len({tuple(piece["node"] for piece in each["pieces"]) for each in extents}) <= 4
    ids = {extent["id"] for extent in extents}
    assert {name[:32] for spare in spares for name in spare.pieces()} <= ids


async def test_a_new_zone_gets_pieces_until_the_loss_of_any_zone_is_survived(launch):
    cluster = await launch([{"zone": "a"}, {"zone": "a"}, {"zone": "b"}], rebalance_delay=0)
    await put_files(cluster, 4, KIB, "mds-2-1")
    assert (await status(cluster))["survives_zone_loss"] is False
    full = await join(cluster, zone="c")
    await full.set_faults(full=True)
    await cluster.services.scheduler.rebalance_if_due()
    assert (await status(cluster))["survives_zone_loss"] is False
    await join(cluster, zone="c")
    await full.stop()
    await cluster.services.scheduler.rebalance_if_due()
    assert (await status(cluster))["survives_zone_loss"] is True


@pytest.mark.parametrize(("absence", "gets_pieces"), [(0, False), (NEVER, True)])
async def test_only_a_long_absence_makes_a_return_start_a_rebalance(launch, absence, gets_pieces):
    cluster = await launch(3, rebalance_delay=0)
    await take_down(cluster, cluster.nodes[0], absence)
    await put_files(cluster, 6, KIB, "rep-1")
    await cluster.services.scheduler.rebalance_if_due()
    await bring_up(cluster, cluster.nodes[0])
    await cluster.services.scheduler.rebalance_if_due()
    assert bool(cluster.nodes[0].pieces()) == gets_pieces


async def test_the_pieces_of_a_deleted_file_do_not_weigh(launch):
    cluster = await launch(1, rebalance_delay=0)
    await cluster.put("kept", b"data", "rep-1")
    await cluster.put("deleted", noise(100 * KIB), "rep-1")
    await delete(cluster, "deleted")
    spare = await join(cluster)
    await cluster.services.scheduler.rebalance_if_due()
    assert spare.pieces() == []
