"""Uploads, repairs and rebalances of a real cluster keep its node sets few."""

import asyncio
from collections import Counter, defaultdict
from contextvars import ContextVar, copy_context
from functools import partial
from unittest.mock import Mock

import pytest

from fullrank_gateway.catalog.layout import pieces
from fullrank_gateway.cluster.placement.pieces import place
from fullrank_gateway.healing.balance import Balance
from fullrank_gateway.healing.rebalance import Rebalance
from tests.gateway.healing.support import (
    bring_up,
    jobs,
    join,
    take_down,
)
from tests.gateway.objects.test_multipart import uploaded
from tests.harness import KIB, noise
from tests.totals import assert_totals_right


async def put_many(cluster, count, code, prefix="file"):
    files = {f"{prefix}{number}": noise(100, number) for number in range(count)}
    await asyncio.gather(*(cluster.put(key, data, code) for key, data in files.items()))
    return files


async def orders_of(cluster, key):
    extents = (await cluster.layout(key))["extents"]
    return [tuple(piece["node"] for piece in extent["pieces"]) for extent in extents]


async def sets_of(cluster, files):
    return {key: frozenset((await orders_of(cluster, key))[0]) for key in files}


async def rebalance(cluster):
    """Run the automatic rebalance that is due, and count the pieces that it has moved."""
    await cluster.services.scheduler.rebalance_if_due()
    reports = [job for job in await jobs(cluster) if job["kind"] == "rebalance"]
    assert all(job["state"] == "done" for job in reports)
    return sum(job["moved_pieces"] for job in reports)


def watch_extents(cluster, monkeypatch):
    """Collect the extents that a rebalance reads, but none that other background work does."""
    found, is_watched = set(), ContextVar("is_watched", default=False)
    read, pieces_in, run = cluster.catalog.read, pieces.pieces_in, Rebalance.run

    async def watched(self):
        is_watched.set(True)
        await run(self)

    def noting(row):
        if is_watched.get():
            found.add(row.id)
        return pieces_in(row)

    async def read_in_context(query, *arguments, **options):
        return await read(partial(copy_context().run, query), *arguments, **options)

    monkeypatch.setattr(pieces, "pieces_in", noting)
    monkeypatch.setattr(cluster.catalog, "read", read_in_context)
    monkeypatch.setattr(Rebalance, "run", watched)
    return found


async def test_uploads_keep_to_the_planned_sets_through_an_outage_and_a_restart(launch):
    cluster = await launch(8, sets_per_node=3)
    files = await put_many(cluster, 30, "mds-2-1")
    loads = Counter(node for nodes in (await sets_of(cluster, files)).values() for node in nodes)
    idlest = min(cluster.nodes, key=lambda node: loads[node.id] or len(files))
    await take_down(cluster, idlest)
    files |= await put_many(cluster, 15, "mds-2-1", "during")
    await bring_up(cluster, idlest)
    await cluster.start_gateway()
    files |= await put_many(cluster, 15, "mds-2-1", "after")
    orders = {(await orders_of(cluster, key))[0] for key in files}
    sets = set(map(frozenset, orders))
    assert len(sets) <= 8
    # The nodes take turns at holding the data pieces.
    assert len(orders) > len(sets)


@pytest.mark.slow
async def test_a_huge_file_takes_turns_among_a_few_sets_however_it_is_uploaded(launch):
    cluster = await launch(7, extent_bytes=KIB, set_bytes=2 * KIB, min_part_bytes=KIB)
    await cluster.put("whole", noise(12 * KIB), "mds-2-1")
    await (await uploaded(cluster, "parts", [noise(KIB)] * 12, "mds-2-1")).complete()
    orders = await orders_of(cluster, "whole")
    assert (orders[::2], orders[:4]) == (orders[1::2], orders[8:])
    assert 1 < len(set(orders)) <= 4
    assert 1 < len(set(await orders_of(cluster, "parts"))) < 8


async def test_a_repair_gives_each_set_one_target_and_chooses_it_once(launch, monkeypatch):
    def counting(*arguments):
        searches.append(arguments)
        return place(*arguments)

    cluster, searches = await launch(6, sets_per_node=1), []
    files = await put_many(cluster, 30, "mds-2-1")
    before = await sets_of(cluster, files)
    victim = max(cluster.nodes, key=lambda node: len(node.pieces()))
    monkeypatch.setattr("fullrank_gateway.healing.repair.targets.place", counting)
    await take_down(cluster, victim)
    rebuilt = (await cluster.repair(victim))["rebuilt_pieces"]
    became = defaultdict(set)
    for key, nodes in (await sets_of(cluster, files)).items():
        became[before[key]].add(nodes)
    assert all(len(new) == 1 for new in became.values())
    # A change of a node's state in between makes it choose again.
    assert len(searches) <= 2 * sum(victim.id in old for old in became)
    assert len(searches) < rebuilt


@pytest.mark.parametrize("machines", ["aaaa", "abcd"])
async def test_a_rebalance_reads_only_the_extents_that_it_moves(launch, monkeypatch, machines):
    cluster = await launch([{"machine": name} for name in machines[:3]], rebalance_delay=0)
    files = await put_many(cluster, 12, "mds-2-1")
    monkeypatch.setattr("fullrank_gateway.healing.mover.Balance", weighing := Mock(wraps=Balance))
    await cluster.start_gateway()
    extents_read = watch_extents(cluster, monkeypatch)
    assert (await rebalance(cluster), weighing.called, extents_read) == (0, True, set())
    spare = await join(cluster, machine=machines[3])
    assert 0 < await rebalance(cluster) == len(spare.pieces())
    assert extents_read == {name[:32] for name in spare.pieces()}
    assert len(extents_read) < len(files)
    await cluster.catalog.read(assert_totals_right)
