"""Records follow the cluster by their holder sets, and the sets stay few."""

import asyncio
import itertools

import pytest
from msgspec import structs

from fullrank_gateway.catalog.journal import records, references
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.wire import Stamps
from tests.gateway.healing.support import run, take_down
from tests.gateway.healing.sweep.test_digests import assert_catalog_tells_the_disks
from tests.soak.disks import records_on


async def put_empty(cluster, count, code):
    for key in range(count):
        await cluster.put(str(key), b"", code)


async def holder_sets(cluster):
    return await cluster.catalog.read(ledger.all_of, Kind.HOLDER_SET)


def holders_on(nodes):
    return {subject: frozenset(*copies.values()) for subject, copies in records_on(nodes).items()}


async def scatter(cluster, copies):
    """Give each record other holders, and have the catalog know none, as after an upgrade."""
    placed = await cluster.catalog.read(records.page, b"", 1000)
    for node in cluster.nodes:
        node.query("DELETE FROM records")
    sets = itertools.cycle(itertools.combinations(cluster.nodes, copies))
    homes = list(zip(placed, sets, strict=False))
    for node in cluster.nodes:
        own = [each.record for each, holders in homes if node in holders]
        await cluster.cluster.members[node.id].client.put_records(own, Stamps())
    unknown = [records.Head.of(structs.replace(x, holders=frozenset())) for x in placed]
    await cluster.catalog.write(records.save_holders, unknown)


async def test_a_loss_touches_only_its_records_and_each_set_gets_one_new_holder(
    launch, monkeypatch
):
    cluster = await launch(5, record_page=4)
    await put_empty(cluster, 30, "rep-2")
    before, made, bodies = holders_on(cluster.nodes), [], references.bodies
    lost = max(cluster.nodes, key=lambda node: sum(node in each for each in before.values()))
    monkeypatch.setattr(references, "bodies", lambda x, some: made.extend(some) or bodies(x, some))
    await take_down(cluster, lost)
    await cluster.services.sweeper.sweep()
    after = holders_on(cluster.nodes)
    assert len(made) == sum(lost in holders for holders in before.values())
    assert all(len(holders - {lost}) == 2 for holders in after.values())
    assert len({(before[x], after[x]) for x in before}) == len(set(before.values()))


@pytest.mark.slow
async def test_the_sets_are_read_again_only_once_they_or_the_nodes_have_changed(
    launch, monkeypatch
):
    cluster = await launch(3)
    await put_empty(cluster, 3, "rep-2")
    kinds, scan = [], ledger.scan
    monkeypatch.setattr(ledger, "scan", lambda *x, **y: kinds.append(x[1]) or scan(*x, **y))

    async def reads_them():
        kinds.clear()
        await cluster.services.sweeper.sweep()
        return Kind.HOLDER_SET in kinds

    assert [await reads_them(), await reads_them()] == [True, False]
    await take_down(cluster, cluster.nodes[0])
    assert await reads_them()


@pytest.mark.slow
async def test_a_leaving_node_keeps_its_copy_until_the_others_have_synced_theirs(launch):
    cluster = await launch(3)
    await put_empty(cluster, 1, "rep-3")
    await cluster.put("0", b"", "rep-2")
    leaver, *others = cluster.nodes
    await cluster.cluster.assign(cluster.cluster.members[leaver.id], "draining")
    await others[0].set_faults(fail=["put-records"])
    await cluster.services.sweeper.sweep()
    assert list(holders_on(cluster.nodes).values()) == [set(cluster.nodes)]
    await others[0].set_faults()
    await run(cluster, "repairs")
    assert list(holders_on(cluster.nodes).values()) == [set(others)]


@pytest.mark.slow
@pytest.mark.parametrize("one_refuses", [False, True])
async def test_scattered_records_are_regrouped_and_never_lose_a_copy_or_a_zone(
    launch, monkeypatch, one_refuses
):
    zones = [{"zone": "ab"[number % 2]} for number in range(8)]
    cluster = await launch(zones, record_page=20, regroup_above=1)
    sweeper = cluster.services.sweeper
    await asyncio.gather(*(cluster.put(str(key), b"", "rep-4") for key in range(70)))
    await scatter(cluster, 4)
    await sweeper.sweep()
    await assert_catalog_tells_the_disks(cluster)
    assert len(await holder_sets(cluster)) > 60
    drop, weakest = NodeClient.drop_records, []

    async def watched(self, dropped):
        await drop(self, dropped)
        held = holders_on(cluster.nodes).values()
        weakest.extend((len(x), len({node.settings["zone"] for node in x})) for x in held)

    monkeypatch.setattr(NodeClient, "drop_records", watched)
    if one_refuses:
        await cluster.nodes[0].set_faults(fail=["put-records"])
        for _ in range(10):
            await sweeper.regroup()
        await cluster.nodes[0].set_faults()
        await sweeper.sweep()
    for _ in range(10):
        await sweeper.regroup()
    assert tuple(map(min, zip(*weakest, strict=True))) == (4, 2)
    assert len(await holder_sets(cluster)) <= cluster.cluster.snapshot.record_sites.planned_sets
    await assert_catalog_tells_the_disks(cluster)
