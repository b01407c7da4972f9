import asyncio
import random
from contextlib import aclosing

import httpx
import pytest
from msgspec import structs
from sqlalchemy import update

from fullrank import get_code, kernel
from fullrank.pieces.coding import geometry_for
from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.catalog.namespace import files, version_rows, versions
from fullrank_gateway.objects.read import source
from fullrank_node.client import download
from tests.harness import KIB, MIB, eventually, noise, path_of

pytestmark = pytest.mark.sqlite

ROW = 128 * KIB


def span(start, stop):
    return {"headers": {"Range": f"bytes={start}-{stop - 1}"}}


def indices(fetches):
    return {fetch.index for fetch in fetches}


async def read_in_two_parts(cluster, key, between):
    """Read through the one read path, and run `between` after the first window."""
    files = cluster.services.files
    async with (
        files.open("default", key) as file,
        aclosing(files.read(file, 0, file.version.size)) as chunks,
    ):
        first = await anext(chunks)
        await between()
        return b"".join([first, *[chunk async for chunk in chunks]])


@pytest.mark.parametrize("name", ["mds-4-2", "lrc-4-2-2", "msr-4-2", "msr-3-3-d4", "rep-3"])
async def test_sizes_around_each_boundary_read_back_healthy_and_with_all_spare_nodes_gone(
    launch, name
):
    code = get_code(name)
    shape = geometry_for(code, 0)
    extent = shape.stripe_bytes + shape.row_bytes + 7
    cluster = await launch(code.n, extent_bytes=extent)
    edges = (shape.row_bytes, shape.stripe_bytes, extent)
    sizes = {0, 1, code.k - 1, *(edge + step for edge in edges for step in (-1, 0, 1))}
    for size in sizes:
        assert (await cluster.put(str(size), noise(size), name))["size"] == size
        assert await cluster.get(str(size)) == noise(size)
    assert len((await cluster.layout(str(extent)))["extents"]) == 1
    assert len((await cluster.layout(str(extent + 1)))["extents"]) == 2
    for node in (await cluster.holders(str(extent + 1)))[: code.survives()]:
        await node.stop()
    for size in sizes:
        assert await cluster.get(str(size)) == noise(size)


@pytest.mark.parametrize("name", ["mds-3-2", "lrc-2-2-1", "msr-3-2"])
async def test_random_ranges_are_exact_healthy_and_degraded(launch, name):
    cluster = await launch(5, extent_bytes=2 * MIB)
    data, chance = noise(5 * MIB + 123), random.Random(name)
    await cluster.put("file", data, name)
    for victim in (None, (await cluster.holders("file"))[1]):
        if victim:
            await victim.stop()
        for _ in range(12):
            start = chance.randrange(len(data))
            stop = min(len(data), start + 1 + int(2 ** chance.uniform(0, 22)))
            assert await cluster.get("file", **span(start, stop)) == data[start:stop]


@pytest.mark.parametrize("name", ["mds-4-2", "msr-4-2"])
async def test_a_healthy_read_fetches_the_data_once_and_decodes_nothing(
    launch, fetches, monkeypatch, name
):
    cluster = await launch(6)
    data = noise(6 * MIB)
    await cluster.put("file", data, name)
    runs, run = [], kernel.run
    monkeypatch.setattr(kernel, "run", lambda *arguments: runs.append(run(*arguments)))
    assert await cluster.get("file") == data
    assert indices(fetches) == {0, 1, 2, 3}
    assert sum(fetch.size for fetch in fetches) == len(data)
    assert not runs
    await (await cluster.holders("file"))[0].stop()
    assert await cluster.get("file") == data
    assert runs


@pytest.mark.parametrize(
    ("name", "row", "degraded_rows"),
    [("mds-4-2", ROW, 4), ("lrc-4-2-2", ROW, 3), ("msr-4-2", ROW // 4, 8)],
)
async def test_a_small_range_costs_one_block_and_few_more_when_its_node_is_down(
    launch, fetches, name, row, degraded_rows
):
    cluster = await launch(get_code(name).n)
    data = noise(4 * MIB)
    await cluster.put("file", data, name)
    start = 2 * MIB + 100
    assert await cluster.get("file", **span(start, start + 10)) == data[start : start + 10]
    assert [(fetch.index, fetch.size) for fetch in fetches] == [(0, row)]
    await (await cluster.holders("file"))[0].stop()
    await cluster.cluster.refresh()
    fetches.clear()
    assert await cluster.get("file", **span(start, start + 10)) == data[start : start + 10]
    assert row < sum(fetch.size for fetch in fetches) <= degraded_rows * row


async def test_a_degraded_lrc_read_stays_in_its_group_until_the_group_loses_two(launch, fetches):
    cluster = await launch(8)
    data = noise(MIB)
    await cluster.put("file", data, "lrc-4-2-2")
    holders = await cluster.holders("file")
    group = {helper.index for helper in get_code("lrc-4-2-2").plan_repair([0]).helpers}
    assert len(group) == 3
    for victim, stays in ((0, True), (min(group), False)):
        await holders[victim].stop()
        await cluster.cluster.refresh()
        fetches.clear()
        assert await cluster.get("file", **span(0, ROW)) == data[:ROW]
        assert (indices(fetches) <= group) == stays


@pytest.fixture
def short_runs(monkeypatch):
    """Or the rest of a piece could be in the socket before its node fails."""
    monkeypatch.setattr(download, "LONG_READ_BATCHES", 1)


async def test_a_node_that_dies_in_the_middle_of_a_read_is_replaced(launch, fetches, short_runs):
    cluster = await launch(4)
    data = noise(9 * MIB)
    await cluster.put("file", data, "msr-2-2")
    victim = (await cluster.holders("file"))[0]
    assert await read_in_two_parts(cluster, "file", victim.stop) == data
    assert {"answered", "NodeDownError"} == {each.outcome for each in fetches if each.index == 0}


async def test_a_node_that_stalls_in_the_middle_of_a_read_is_hedged_and_then_avoided(
    launch, fetches, short_runs
):
    cluster = await launch(3, hedge_delay=0.1, avoid_time=3600)
    data = noise(9 * MIB)
    await cluster.put("file", data, "mds-2-1")
    victim = (await cluster.holders("file"))[1]
    assert (
        await read_in_two_parts(cluster, "file", lambda: victim.set_faults(stall=["read"])) == data
    )
    assert "CancelledError" in {fetch.outcome for fetch in fetches if fetch.index == 1}
    assert cluster.cluster.members[victim.id].avoided
    await victim.set_faults()


async def test_a_read_uses_an_avoided_node_only_when_it_must(launch, fetches):
    cluster = await launch(3, avoid_time=3600)
    await cluster.put("file", noise(KIB), "mds-2-1")
    holders = await cluster.holders("file")
    cluster.cluster.members[holders[0].id].avoid()
    assert await cluster.get("file") == noise(KIB)
    assert indices(fetches) == {1, 2}
    await holders[2].stop()
    assert await cluster.get("file") == noise(KIB)


async def test_a_read_waits_for_a_slow_node_that_it_cannot_do_without(launch, fetches):
    cluster = await launch(3, hedge_delay=0.01)
    await cluster.put("file", noise(KIB), "mds-2-1")
    first, second, _ = await cluster.holders("file")
    for node in (first, second):
        await node.set_faults(stall=["read"])
    reading = asyncio.create_task(cluster.get("file"))
    await eventually(lambda: indices(fetches) == {0, 1})
    await second.set_faults()
    assert await reading == noise(KIB)
    await first.set_faults()


async def test_a_read_whose_nodes_never_answer_ends_in_503(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "mds-2-1")
    for node in cluster.nodes:
        await node.set_faults(stall=["read"])
    await cluster.start_gateway(hedge_delay=0.01, most_patience=0.2)
    assert (await cluster.http.get(path_of("file"))).status_code == 503
    for node in cluster.nodes:
        await node.set_faults()


@pytest.mark.parametrize("size", [100, 3 * MIB])
@pytest.mark.parametrize("harm", ["flip", "truncate", "swap", "remove"])
async def test_a_bad_piece_is_read_around_and_marked_for_repair(launch, size, harm):
    cluster = await launch(4)
    await cluster.put("file", noise(size), "mds-2-2")
    node, name = await cluster.piece("file", 0)
    other, other_name = await cluster.piece("file", 1)
    match harm:
        case "flip":
            node.flip(name, size // 3)
        case "truncate":
            node.overwrite(name, node.stored(name)[: size // 4])
        case "swap":
            node.overwrite(name, other.stored(other_name))
        case "remove":
            node.remove(name)
    assert await cluster.get("file") == noise(size)
    layout = await cluster.layout("file")
    state = "missing" if harm == "remove" else "damaged"
    assert [piece["state"] for piece in layout["extents"][0]["pieces"]] == [state, *["ok"] * 3]
    assert layout["survives"] == 1


async def test_every_piece_may_be_damaged_if_no_stripe_is_hit_twice(launch):
    cluster = await launch(3)
    data = noise(2 * MIB)
    await cluster.put("file", data, "mds-2-1")
    for index in range(3):
        node, name = await cluster.piece("file", index)
        node.flip(name, index * ROW + 5)
    for _ in range(2):
        assert await cluster.get("file") == data
    assert (await cluster.layout("file"))["survives"] == -1


async def test_too_little_rank_is_503_though_k_pieces_are_left(launch):
    cluster = await launch(8)
    await cluster.put("file", noise(KIB), "lrc-4-2-2")
    group = [0, *(helper.index for helper in get_code("lrc-4-2-2").plan_repair([0]).helpers)]
    holders = await cluster.holders("file")
    for index in group:
        await holders[index].stop()
    response = await cluster.http.get(path_of("file"))
    assert response.status_code == 503
    assert "rank" in response.json()["detail"]
    assert (await cluster.layout("file"))["survives"] == -1
    await holders[group[0]].start()
    assert await cluster.get("file") == noise(KIB)


async def test_a_read_that_fails_midway_breaks_the_connection(launch):
    cluster = await launch(3)
    data = noise(8 * MIB)
    await cluster.put("file", data, "mds-2-1")
    for index in (0, 1):
        node, name = await cluster.piece("file", index)
        node.flip(name, 3 * MIB + 5)
    received = b""
    async with cluster.http.stream("GET", path_of("file")) as response:
        assert response.status_code == 200
        with pytest.raises(httpx.RemoteProtocolError):
            async for chunk in response.aiter_raw():
                received += chunk
    assert received == data[: 6 * MIB]


async def test_decoded_bytes_that_do_not_match_the_extent_digest_are_not_served(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(KIB), "mds-2-1")

    def alter(connection):
        version = files.require(connection, "default", "file")
        placed = placed_extents.extent_at(connection, version.id, 0)
        extent = structs.replace(versions.unplaced(placed), digest=bytes(32))
        row = {"digest": extent.digest, "row_hash": version_rows.extent_hash(version, extent)}
        connection.execute(update(schema.extents).values(row))

    await cluster.catalog.write(alter)
    assert await cluster.get("file") == noise(KIB)
    await (await cluster.holders("file"))[0].stop()
    response = await cluster.http.get(path_of("file"))
    assert response.status_code == 503
    assert "digest" in response.json()["detail"]


async def test_a_client_that_does_not_read_holds_back_only_its_own_stream(launch, fetches):
    cluster = await launch(3)
    size = 64 * MIB
    await cluster.put("large", bytes(size), "mds-2-1")
    await cluster.put("small", b"small", "mds-2-1")
    async with cluster.http.stream("GET", path_of("large")):
        # Enough turns of the gateway's loop for it to fetch everything, were it not held back.
        for _ in range(64):
            assert await cluster.get("small") == b"small"
        assert sum(fetch.size for fetch in fetches) < size // 2
    await eventually(lambda: all(fetch.outcome != "waiting" for fetch in fetches))
    await cluster.stop_gateway()
    assert sum(fetch.size for fetch in fetches) < size * 3 // 4


async def test_a_read_finds_pieces_that_a_repair_moved_after_it_began(launch, short_runs):
    cluster = await launch(4)
    data = noise(9 * MIB)
    await cluster.put("file", data, "mds-2-1")
    first, second, _ = await cluster.holders("file")

    async def lose_two_with_a_repair_between():
        await first.stop()
        assert (await cluster.repair())["rebuilt_pieces"] == 1
        await second.stop()

    assert await read_in_two_parts(cluster, "file", lose_two_with_a_repair_between) == data


async def test_a_read_does_not_outrun_the_record_of_the_damage_that_it_met(launch, monkeypatch):
    cluster = await launch(3)
    await cluster.put("file", noise(100), "mds-2-1")
    node, name = await cluster.piece("file", 0)
    node.remove(name)
    report, fetcher = source.report_failure, source.PieceSource.fetch_from
    fetched, events = asyncio.Event(), []

    async def fetch_and_note(self, member, name, blocks, asked):
        events.append(blocks.index)
        rows = await fetcher(self, member, name, blocks, asked)
        fetched.set()
        return rows

    async def report_once_the_other_piece_has_come(*finding):
        await fetched.wait()
        await report(*finding)
        events.append("recorded")

    monkeypatch.setattr(source.PieceSource, "fetch_from", fetch_and_note)
    monkeypatch.setattr(source, "report_failure", report_once_the_other_piece_has_come)
    assert await cluster.get("file") == noise(100)
    assert events[2:] == ["recorded", 2]
    assert (await cluster.layout("file"))["survives"] == 0
