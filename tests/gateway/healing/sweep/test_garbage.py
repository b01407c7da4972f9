import asyncio
import math
import shutil
import sqlite3
from contextlib import aclosing, closing

import pytest
from msgspec.structs import replace

from fullrank import get_code
from fullrank.pieces.coding import ExtentEncoder
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import garbage
from fullrank_gateway.fault_points import FaultPoint
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.wire import PieceId
from tests.faults import holding
from tests.gateway.healing.support import bring_up, delete, join, take_down
from tests.harness import KIB, NEVER, eventually, noise, path_of


async def plant_stray(node):
    encoder = ExtentEncoder(get_code("rep-1"), "ab" * 16)
    (share,) = encoder.encode(b"nobody's")
    name = PieceId("ab" * 16, 0).name
    await (await node.client()).put(name, share, encoder.descriptors()[0])
    return name


async def states(cluster, key):
    return [piece["state"] for piece in (await cluster.layout(key))["extents"][0]["pieces"]]


async def test_replaced_pieces_stay_for_the_delay_and_then_go(launch):
    cluster = await launch(3)
    await cluster.put("kept", b"old", "mds-2-1")
    await cluster.put("kept", b"new", "mds-2-1")
    await cluster.put("deleted", noise(300 * KIB), "mds-2-1")
    await cluster.http.delete(path_of("deleted"))
    await cluster.services.sweeper.collect()
    assert len(cluster.pieces()) == 9
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 3
    assert await cluster.get("kept") == b"new"


async def test_garbage_is_collected_with_nobody_asking(launch):
    cluster = await launch(3, garbage_delay=0.05, collect_interval=0.02)
    await cluster.put("file", b"data", "mds-2-1")
    assert cluster.pieces()
    await cluster.http.delete(path_of("file"))
    await eventually(lambda: not cluster.pieces())


@pytest.mark.parametrize(("most_bytes", "expected"), [(KIB, [1, 4, 4]), (12, [1, 3, 3, 2])])
async def test_a_round_of_collecting_takes_more_than_the_changes_since_the_last_have_left(
    launch, monkeypatch, most_bytes, expected
):
    cluster = await launch(2)
    for _ in range(10):
        await cluster.put("file", b"data", "rep-2")
    rounds, write = [], cluster.catalog.write_upkeep

    async def behind_a_change(query, *arguments):
        if query is garbage.collect_versions:
            rounds.append(len(arguments[0]))
            await cluster.put("file", b"data", "rep-2")
        return await write(query, *arguments)

    cluster.retune(collect_page=1, collect_page_bytes=most_bytes)
    monkeypatch.setattr(cluster.catalog, "write_upkeep", behind_a_change)
    await cluster.collect_everything()
    assert rounds == expected


async def test_a_node_that_was_down_gets_its_deletions_later_even_from_another_gateway(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "mds-2-1")
    await cluster.nodes[0].stop()
    await cluster.http.delete(path_of("file"))
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 1
    await cluster.nodes[0].start()
    await cluster.start_gateway()
    await cluster.collect_everything()
    assert cluster.pieces() == []


async def test_a_read_in_flight_finishes_on_the_version_that_it_opened(launch):
    cluster = await launch(3, extent_bytes=KIB, garbage_delay=0.03)
    old, files = noise(3 * KIB), cluster.services.files
    await cluster.put("file", old, "mds-2-1")
    await cluster.put("unread", b"data", "mds-2-1")

    async def left(count):
        await cluster.services.sweeper.collect()
        return len(cluster.pieces()) == count

    async with (
        files.open("default", "file") as file,
        aclosing(files.read(file, 0, file.version.size)) as chunks,
    ):
        first = await anext(chunks)
        for key in ("file", "unread"):
            await cluster.http.delete(path_of(key))
        # The file that was deleted later has gone, so the delay alone protects nothing now.
        await eventually(lambda: left(9))
        assert b"".join([first, *[chunk async for chunk in chunks]]) == old
    await eventually(lambda: left(0))


async def test_a_stray_is_deleted_only_after_its_quarantine(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data")
    name = await plant_stray(cluster.nodes[0])
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert name in cluster.nodes[0].pieces()
    assert (await cluster.json("/v1/status"))["stray_pieces"] == 1
    await cluster.start_gateway(quarantine=0.0)
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 2
    assert (await cluster.json("/v1/status"))["stray_pieces"] == 0


async def test_the_pieces_of_an_upload_in_flight_leave_quarantine_when_it_commits(launch):
    cluster = await launch(2, extent_bytes=KIB)

    async def body():
        yield noise(KIB + 1)
        await eventually(lambda: len(cluster.pieces()) == 2)
        await cluster.services.sweeper.sweep()
        assert await cluster.catalog.read(garbage.count_strays, math.inf) == 2
        yield b"more"

    await cluster.put("file", body())
    await cluster.start_gateway(quarantine=0.0)
    await cluster.collect_everything()
    assert await cluster.get("file") == noise(KIB + 1) + b"more"
    assert len(cluster.pieces()) == 4


async def test_a_sweep_finds_missing_pieces_on_every_page_and_takes_them_back(launch):
    cluster = await launch(2, inventory_page=3)
    await asyncio.gather(*(cluster.put(str(key), b"data") for key in range(9)))
    node = cluster.nodes[0]
    saved = {name: node.stored(name) for name in node.pieces()[::2]}
    for name in saved:
        node.remove(name)
    await cluster.services.sweeper.sweep()
    status = await cluster.json("/v1/status")
    assert (status["degraded_pieces"], status["stray_pieces"]) == (5, 0)
    for name, stored in saved.items():
        node.query("INSERT INTO pieces VALUES (?, ?)", name, stored)
    await cluster.services.sweeper.sweep()
    assert (await cluster.json("/v1/status"))["state"] == "ok"


async def test_a_stray_that_fills_a_gap_is_adopted_only_if_it_is_sound(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(KIB), "mds-2-1")
    node, name = await cluster.piece("file", 0)
    (spare,) = set(cluster.nodes) - set(await cluster.holders("file"))
    spare.query("INSERT INTO pieces VALUES (?, ?)", name, node.stored(name))
    node.remove(name)
    for expected in ("missing", "ok"):
        spare.flip(name)
        await cluster.services.sweeper.sweep()
        assert (await states(cluster, "file"))[0] == expected
    assert (await cluster.holders("file"))[0] is spare


async def test_a_node_that_returns_after_a_repair_brings_nothing_back(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(KIB), "mds-2-1")
    victim = (await cluster.holders("file"))[0]
    await victim.stop()
    await cluster.repair()
    await victim.start()
    await cluster.repair()
    await cluster.collect_everything()
    assert victim.pieces() == []
    assert await states(cluster, "file") == ["ok"] * 3


async def test_a_stray_that_could_fill_a_gap_is_kept_though_it_cannot_be_adopted(launch):
    cluster = await launch(3, quarantine=0.0)
    await cluster.put("file", noise(KIB), "mds-2-1")
    node, name = await cluster.piece("file", 0)
    neighbour = (await cluster.holders("file"))[1]
    neighbour.query("INSERT INTO pieces VALUES (?, ?)", name, node.stored(name))
    await node.stop()
    for kept in (True, False):
        await cluster.cluster.refresh()
        await cluster.services.sweeper.sweep()
        await cluster.collect_everything()
        assert (name in neighbour.pieces()) == kept
        if not node.running:
            await node.start()


async def test_a_replaced_piece_is_taken_back_if_its_replacement_has_gone(launch):
    cluster = await launch(4)
    await cluster.put("file", noise(KIB), "mds-2-1")
    returning = (await cluster.holders("file"))[0]
    await returning.stop()
    assert (await cluster.repair())["rebuilt_pieces"] == 1
    for node in (await cluster.holders("file"))[:2]:
        await node.stop()
    await returning.start()
    assert (await cluster.http.get(path_of("file"))).status_code == 503
    await cluster.collect_everything()
    await cluster.services.sweeper.sweep()
    assert await cluster.get("file") == noise(KIB)


async def test_a_sweep_does_not_adopt_a_piece_that_is_collected_meanwhile(launch, monkeypatch):
    cluster = await launch(1)
    await cluster.put("file", noise(KIB), "rep-1")
    old, new = cluster.nodes[0], await join(cluster)
    await cluster.repair(old)
    await old.stop()
    await bring_up(cluster, old)
    assert (len(old.pieces()), await cluster.holders("file")) == (1, [new])
    await take_down(cluster, new)
    verify = NodeClient.verify

    async def return_and_collect():
        if not new.running:
            await bring_up(cluster, new)
        await cluster.collect_everything()

    async def answer_late(self, pieces):
        failures = await verify(self, pieces)
        await return_and_collect()
        return failures

    monkeypatch.setattr(NodeClient, "verify", answer_late)
    await cluster.services.sweeper.sweep()
    await return_and_collect()
    assert (len(old.pieces()), len(new.pieces())) == (0, 1)
    assert await cluster.get("file") == noise(KIB)


@pytest.mark.parametrize("knows_holders", [True, False], ids=["restarted", "upgraded"])
async def test_a_deleted_file_waits_for_a_sweep_only_if_its_record_may_be_on_no_node(
    launch, knows_holders
):
    cluster = await launch(2, tombstone_time=NEVER)
    await cluster.put("file", b"data", "rep-2")
    await delete(cluster, "file")
    if not knows_holders:
        (head,) = await cluster.catalog.read(records.heads_after, b"", 1)
        await cluster.catalog.write(records.save_holders, [replace(head, holders=frozenset())])
    with holding(FaultPoint.BEFORE_SWEEP) as reached:
        await cluster.start_gateway(sweep=False)
        await reached.wait()
        await cluster.collect_everything()
        assert len(cluster.pieces()) == (0 if knows_holders else 2)
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert cluster.pieces() == []


@pytest.mark.parametrize(
    "is_backup", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["snapshot", "backup"]
)
async def test_an_older_catalog_deletes_no_piece_that_has_come_back_into_use(launch, is_backup):
    cluster = await launch(1, catalog_url=None)
    await cluster.put("file", noise(KIB), "rep-1")
    old, new = cluster.nodes[0], await join(cluster)
    await cluster.repair(old)
    await old.stop()
    await bring_up(cluster, old)
    await cluster.services.sweeper.sweep()
    assert (len(old.pieces()), await cluster.holders("file")) == (1, [new])
    place, older = cluster.data / "catalog.db", cluster.directory / "older.db"
    if is_backup:
        older.write_bytes((await cluster.http.get("/v1/catalog")).content)
    else:
        with closing(sqlite3.connect(place)) as source, closing(sqlite3.connect(older)) as target:
            source.backup(target)
    # The catalog goes back to the old piece, which is then the only one.
    new.remove(new.pieces()[0])
    for _ in range(2):
        await cluster.services.sweeper.sweep()
        await cluster.collect_everything()
    assert await cluster.holders("file") == [old]
    await cluster.stop_gateway()
    place.with_suffix(".db-wal").unlink(missing_ok=True)
    shutil.copyfile(older, place)
    with holding(FaultPoint.BEFORE_SWEEP) as reached:
        await cluster.start_gateway(sweep=False)
        await reached.wait()
        assert cluster.cluster.members[old.id].is_unchecked == is_backup
        await cluster.collect_everything()
    assert len(old.pieces()) == 1
    for _ in range(2):
        await cluster.services.sweeper.sweep()
        await cluster.collect_everything()
    assert await cluster.get("file") == noise(KIB)
