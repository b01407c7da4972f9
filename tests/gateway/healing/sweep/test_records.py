import math
import shutil
from collections import Counter

import pytest

from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind, holders_in
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Record, Stamp
from tests.gateway.healing.support import delete, join, status, take_down
from tests.harness import ACCESS, eventually, path_of


def numbers(nodes):
    return sorted(number for node in nodes for number in node.query("SELECT number FROM records"))


async def sweep(cluster):
    await cluster.cluster.refresh()
    await cluster.services.sweeper.sweep()


async def test_records_that_went_with_a_lost_node_are_copied_again(launch):
    cluster = await launch(4, record_page=3)
    for key in range(8):
        await cluster.put(str(key), b"data", "mds-2-1")
    victim = max(cluster.nodes, key=lambda node: len(numbers([node])))
    await victim.stop()
    await cluster.repair(victim)
    others = [node for node in cluster.nodes if node is not victim]
    assert numbers(others) == sorted([*range(1, 9)] * 2)


async def test_a_damaged_record_is_written_again(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data")
    node = cluster.nodes[0]
    body = node.query("SELECT body FROM records")
    node.query("UPDATE records SET body = x'00'")
    await sweep(cluster)
    assert node.query("SELECT body FROM records") == body


async def test_a_node_that_missed_a_change_gets_the_newer_record(launch):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    await cluster.nodes[0].stop()
    await cluster.put("file", b"new", "rep-2")
    await cluster.nodes[0].start()
    assert numbers(cluster.nodes) == [1, 2, 2]
    await sweep(cluster)
    assert numbers(cluster.nodes) == [2, 2, 2]


async def test_a_tombstone_stays_until_no_node_can_hold_what_it_deletes(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-3")
    await cluster.nodes[0].stop()
    await cluster.http.delete(path_of("file"))
    await sweep(cluster)
    assert numbers(cluster.nodes) == [1, 2, 2]
    await cluster.nodes[0].start()
    await sweep(cluster)
    assert numbers(cluster.nodes) == []
    assert await cluster.catalog.read(records.page, b"", 10) == []


async def test_a_lost_node_that_returns_is_cleared_of_the_records_of_deleted_files(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-3")
    await cluster.nodes[0].stop()
    await cluster.http.delete(path_of("file"))
    await cluster.repair(cluster.nodes[0])
    assert numbers(cluster.nodes) == [1]
    await cluster.nodes[0].start()
    await sweep(cluster)
    assert numbers(cluster.nodes) == []
    assert (await cluster.http.get(path_of("file"))).status_code == 404


async def test_a_sweep_gives_a_copy_to_another_node_when_its_first_choice_fails(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-2")
    first, second, spare = sorted(cluster.nodes, key=lambda node: not numbers([node]))
    first.query("DELETE FROM records")
    await first.set_faults(fail=["put-records"])
    await sweep(cluster)
    assert numbers([second, spare]) == [1, 1]


async def test_a_sweep_that_a_node_fails_is_tried_until_it_succeeds(launch, monkeypatch):
    cluster = await launch(3, collect_interval=0.01, sweep_share=math.inf)
    node, attempts, put_records = cluster.nodes[0], [], NodeClient.put_records
    await cluster.put("first", b"data", "rep-3")

    async def spy(self, *arguments):
        attempts.append(self.address.node)
        await put_records(self, *arguments)

    monkeypatch.setattr(NodeClient, "put_records", spy)
    await node.set_faults(fail=["put-records"])
    await cluster.put("second", b"data", "rep-3")
    await eventually(lambda: attempts.count(node.id) > 3)
    assert numbers([node]) == [1]
    await node.set_faults()
    await eventually(lambda: numbers([node]) == [1, 2])


async def lose_catalog(cluster, nodes):
    """Rebuild from these nodes alone, and return the files' names."""
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    cluster.catalog_url = None
    await rebuild_catalog(cluster.data, [node.address.url for node in nodes], ACCESS)
    await cluster.start_gateway(nodes)
    return [file["key"] for file in (await cluster.json("/v1/files/default"))["files"]]


@pytest.mark.parametrize("domain", ["zone", "machine"])
async def test_records_spread_to_the_zones_and_machines_that_join(launch, domain):
    cluster = await launch([{domain: "a"}] * 3)
    first, keys = list(cluster.nodes), [f"empty{number}" for number in range(8)]
    for key in keys:
        await cluster.put(key, b"", "mds-2-1")

    def held_only_there(connection):
        ids = {node.id for node in first}
        return sum(count for nodes, count in holder_sets(connection).items() if nodes <= ids)

    assert await cluster.catalog.read(held_only_there) == len(keys)
    later = [await join(cluster, **{domain: name}) for name in "bc"]
    await sweep(cluster)
    assert await cluster.catalog.read(held_only_there) == 0
    for node in first:
        await node.stop()
    assert await lose_catalog(cluster, later) == keys


async def test_the_catalog_knows_who_holds_each_record(launch):
    async def assert_known():
        subjects = {x for node in cluster.nodes for x in node.query("SELECT subject FROM records")}
        query = "SELECT number FROM records WHERE subject = ?"
        real = Counter(
            frozenset(x.id for x in cluster.nodes if x.query(query, y)) for y in subjects
        )
        assert await cluster.catalog.read(holder_sets) == real

    cluster = await launch(4)
    for node in cluster.nodes[:2]:
        await node.set_faults(fail=["put-records"])
        await cluster.put(node.id, b"data", "rep-3")
        await assert_known()
    cluster.nodes[0].query("DELETE FROM records")
    for node in cluster.nodes:
        await node.set_faults()
    await sweep(cluster)
    await assert_known()
    await lose_catalog(cluster, cluster.nodes)
    await assert_known()


async def test_a_record_that_the_catalog_does_not_know_is_kept_and_reported(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data")
    await (await cluster.nodes[0].client()).put_records([Record(b"x" * 16, 1, b"")], Stamp())
    await sweep(cluster)
    assert numbers(cluster.nodes) == [1, 1, 1]
    assert "catalog rebuild" in " ".join((await status(cluster))["problems"])


@pytest.mark.parametrize("joins_first", [False, True])
@pytest.mark.parametrize("rebuilt_meanwhile", [False, True])
async def test_a_node_that_outlasts_the_tombstones_brings_nothing_back(
    launch, joins_first, rebuilt_meanwhile
):
    cluster = await launch(3)
    for key in ("deleted", "kept"):
        await cluster.put(key, b"data", "rep-3")
    key = await cluster.services.keys.create("revoked")
    old, *others = cluster.nodes
    await take_down(cluster, old)
    await cluster.repair(old)
    await delete(cluster, "deleted")
    await cluster.services.keys.revoke(key.id)
    if rebuilt_meanwhile:
        await cluster.stop_gateway()
        await rebuild_catalog(cluster.data, [], ACCESS, catalog_url=cluster.catalog_url)
        await cluster.start_gateway()
    await sweep(cluster)
    assert (numbers([old]), numbers(others)) == ([1, 2, 3], [2, 2])
    await old.start()
    if joins_first:
        await cluster.cluster.join(old.id, old.address.url)
        await sweep(cluster)
        assert numbers([old]) == [2]
        assert "catalog rebuild" not in " ".join((await status(cluster))["problems"])
    assert await lose_catalog(cluster, cluster.nodes) == ["kept"]
    assert (await cluster.json("/v1/keys"))["keys"] == []


@pytest.mark.parametrize("marks", range(6))
async def test_an_expiry_of_tombstones_that_is_cut_off_loses_no_record(launch, monkeypatch, marks):
    cluster = await launch(3)
    keys = [f"kept{number}" for number in range(6)]
    for key in (*keys, "deleted"):
        await cluster.put(key, b"", "rep-2")
    await delete(cluster, "deleted")
    calls, mark = [], NodeClient.mark_records

    async def cut_off(self, **numbers):
        calls.append(self)
        if len(calls) > marks:
            raise NodeError("It is cut off.")
        await mark(self, **numbers)

    with monkeypatch.context() as patch:
        patch.setattr(NodeClient, "mark_records", cut_off)
        await sweep(cluster)
    assert len(calls) > marks
    assert await lose_catalog(cluster, cluster.nodes[1:]) == keys


def holder_sets(connection):
    """Count the records that a rebuild needs, by their holders."""
    counted = Counter()
    for key, amounts in ledger.all_of(connection, Kind.HOLDER_SET).items():
        counted[frozenset(holders_in(key))] += amounts.extra
    return +counted
