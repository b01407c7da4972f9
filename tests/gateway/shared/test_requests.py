"""What clients see through two gateways."""

import asyncio
import random
from contextlib import aclosing

import pytest
from sqlalchemy import update

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.upkeep.gateways import heard_until
from fullrank_gateway.errors import CatalogAwayError
from fullrank_gateway.fault_points import FaultPoint
from tests.faults import armed
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import assert_whole, delete, join, node_entry, start, status
from tests.gateway.healing.test_drain import drained
from tests.gateway.objects.test_commits import copies
from tests.gateway.shared.support import AT_ONCE, adopt, heartbeat, id_of, outlive, stall
from tests.harness import KIB, eventually, noise, path_of


async def test_each_gateway_sees_the_others_change_at_once(pair):
    gateways = await pair(3)
    for number, (writer, reader) in enumerate([gateways, gateways[::-1]]):
        bucket = f"bucket{number}"
        await writer.http.put(f"/v1/buckets/{bucket}?code=rep-3")
        assert (await reader.put("file", b"old", bucket=bucket))["code"] == "rep-3"
        assert await writer.get("file", bucket) == b"old"
        stored = await writer.put("file", b"new", bucket=bucket)
        assert await reader.get("file", bucket) == b"new"
        assert (await reader.json(f"/v1/files/{bucket}"))["files"][0]["etag"] == stored["etag"]
        await writer.http.delete(path_of("file", bucket))
        problem(await reader.http.get(path_of("file", bucket)), 404)


async def test_a_file_on_a_node_that_joined_the_other_gateway_is_read_at_once(pair):
    first, second = await pair(1)
    await join(first)
    await join(first)
    await first.put("file", noise(KIB), "mds-2-1")
    await first.nodes[0].stop()
    assert await second.get("file") == noise(KIB)


async def test_of_uploads_that_race_for_a_new_key_one_wins(pair):
    gateways = await pair(3)
    answers = await asyncio.gather(
        *(
            gateways[number % 2].http.put(
                path_of("file"), content=bytes([number]), headers={"If-None-Match": "*"}
            )
            for number in range(8)
        )
    )
    statuses = [answer.status_code for answer in answers]
    assert sorted(statuses) == [201, *[412] * 7]
    assert await gateways[0].get("file") == bytes([statuses.index(201)])


async def test_racing_changes_leave_the_nodes_records_as_the_catalog_has_them(pair):
    gateways, chance = await pair(3), random.Random(5)

    async def change(gateway, key, size):
        if size % 4:
            await gateway.put(key, noise(size), "rep-3")
        else:
            assert (await gateway.http.delete(path_of(key))).status_code in (204, 404)

    for _ in range(3):
        sizes = chance.sample(range(1000), 12)
        await asyncio.gather(*(change(chance.choice(gateways), "ab"[x % 2], x) for x in sizes))
        await heartbeat(*gateways)
        listed = {x["key"]: x for x in (await gateways[0].json("/v1/files/default"))["files"]}
        for key, file in listed.items():
            assert await gateways[1].get(key) == noise(file["size"])
            assert [each.version.size for each in copies(gateways[0], key)] == [file["size"]] * 3
    await gateways[0].collect_everything()
    assert len(gateways[0].pieces()) == 3 * len(listed)


async def holds(gateway, value):
    return await gateway.get("file") == value


async def test_a_change_does_not_wait_for_the_record_of_the_other_gateways(pair):
    first, second = await pair(2)
    await first.put("file", b"old", "rep-2")
    await stall(first, "put-records")
    earlier = asyncio.create_task(first.put("file", b"earlier", "rep-2"))
    await eventually(lambda: holds(second, b"earlier"))
    later = asyncio.create_task(second.put("file", b"later", "rep-2"))
    await eventually(lambda: holds(second, b"later"))
    await stall(first)
    await asyncio.gather(earlier, later)
    assert [each.version.size for each in copies(first, "file")] == [len(b"later")] * 2


@pytest.mark.parametrize("heartbeat_first", [False, True])
async def test_a_gateway_that_wakes_commits_no_upload_whose_pieces_have_gone(pair, heartbeat_first):
    leader, sleeper = await pair(2, gateway_timeout=AT_ONCE, quarantine=0)
    await leader.put("file", b"old", "rep-2")

    async def pause():
        await outlive(leader)
        await leader.services.sweeper.sweep()
        await leader.collect_everything()
        assert len(leader.pieces()) == 2
        if heartbeat_first:
            await heartbeat(sleeper)

    with armed(FaultPoint.UPLOAD_WRITTEN, pause):
        answer = await sleeper.http.put(path_of("file"), content=b"new", params={"code": "rep-2"})
    assert "silent for too long" in problem(answer, 503)
    assert await leader.get("file") == b"old"


async def test_a_heartbeat_passes_a_request_for_a_sweep_to_the_leader_once(pair):
    leader, other = await pair(2)

    async def requests_after(gateway):
        problem(await gateway.http.put(path_of("file"), params={"code": "rep-2"}), 503)
        await heartbeat(gateway, gateway)
        return (await leader.catalog.read(heard_until, id_of(leader), 0))[0].wakes

    await leader.nodes[0].set_faults(fail=["put-records"])
    assert await requests_after(leader) == 0
    assert await requests_after(other) == 1


async def test_the_leader_records_a_change_that_another_left_unfinished(pair):
    leader, other = await pair(2)
    await leader.nodes[0].set_faults(fail=["put-records"])
    problem(await other.http.put(path_of("file"), content=b"new", params={"code": "rep-2"}), 503)
    await other.stop_gateway()
    await leader.nodes[0].set_faults()
    assert len(copies(leader, "file")) == 1
    await leader.services.sweeper.collect()
    assert len(copies(leader, "file")) == 2


async def test_a_read_through_one_gateway_outlasts_the_collection_by_the_other(pair):
    leader, reader = await pair(3, extent_bytes=KIB, garbage_delay=0.03)
    old, files = noise(3 * KIB), reader.services.files
    await leader.put("file", old, "mds-2-1")
    await leader.put("unread", b"data", "mds-2-1")

    async def left(count):
        await heartbeat(reader)
        await leader.services.sweeper.collect()
        return len(leader.pieces()) == count

    async with (
        files.open("default", "file") as file,
        aclosing(files.read(file, 0, file.version.size)) as chunks,
    ):
        first = await anext(chunks)
        for key in ("file", "unread"):
            await delete(leader, key)
        # Until its next heartbeat, nobody knows what the other gateway reads.
        await asyncio.sleep(0.06)
        await leader.services.sweeper.collect()
        assert len(leader.pieces()) == 12
        await eventually(lambda: left(9))
        assert b"".join([first, *[chunk async for chunk in chunks]]) == old
    await eventually(lambda: left(0))


async def test_a_change_that_one_gateway_could_not_record_stops_the_others_collection(pair):
    leader, other = await pair(2)
    await other.put("file", b"old", "rep-2")
    await leader.nodes[0].set_faults(fail=["put-records"])
    problem(await other.http.put(path_of("file"), content=b"new", params={"code": "rep-2"}), 503)
    await heartbeat(other)
    await leader.collect_everything()
    assert len(leader.pieces()) == 4
    await leader.nodes[0].set_faults()
    await leader.services.sweeper.sweep()
    await leader.collect_everything()
    assert (len(leader.pieces()), await leader.get("file")) == (2, b"new")


async def test_a_drain_waits_for_an_upload_through_the_other_gateway(pair):
    leader, other = await pair(2, extent_bytes=KIB)
    victim, resume = leader.nodes[0], asyncio.Event()

    async def body():
        yield noise(2 * KIB)
        await resume.wait()

    upload = asyncio.create_task(other.put("slow", body(), "rep-2"))
    await eventually(lambda: other.cluster.members[victim.id].uploads)
    await join(leader)
    job = await start(other, "drains", node=victim.id)
    await heartbeat(other, leader)
    assert not await leader.services.scheduler.drains.finish(leader.cluster.members[victim.id])
    resume.set()
    await upload
    await heartbeat(other)
    await adopt(leader)
    assert (await drained(leader, job))["state"] == "done"
    assert (await node_entry(other, victim))["state"] == "drained"
    await victim.stop()
    await assert_whole(other, {"slow": noise(2 * KIB)}, survives=1)


@pytest.mark.parametrize("noticed_by", ["probe", "heartbeat"])
async def test_no_write_hides_that_the_database_came_back_without_a_dead_gateways_change(
    pair, monkeypatch, noticed_by
):
    """As when one machine had both that gateway and the database, and a replica lags."""
    survivor, other = await pair(2)
    await other.put("file", b"acknowledged", "rep-2")
    await other.stop_gateway()

    def lose_the_change(connection):
        connection.execute(update(schema.state).values(counter=0))
        connection.execute(update(schema.runs).values(last_number=0))

    def away():
        raise CatalogAwayError("It is away.")

    await survivor.catalog.write(lose_the_change)
    # As after any outage of the server.
    generation = survivor.catalog.generation() + 1
    monkeypatch.setattr(survivor.catalog, "generation", lambda: generation)
    with monkeypatch.context() as patch:
        patch.setattr(survivor.catalog, "require_present", away)
        if noticed_by == "probe":
            await survivor.cluster.prober.ask([survivor.nodes[0].address.url])
        else:
            await heartbeat(survivor)
    for key in "ab":
        problem(await survivor.http.put(path_of(key), params={"code": "rep-2"}), 503)
    await survivor.cluster.refresh()
    assert "catalog rebuild" in problem(await survivor.http.get(path_of("file")), 503)


async def test_status_lists_the_gateways_and_says_how_they_differ(pair):
    first, second = await pair(1)
    seen = await status(second)
    assert (seen["gateway"], seen["notices"]) == (id_of(second), [])
    assert {(x["id"], x["healing"], x["nodes_up"]) for x in seen["gateways"]} == {
        (id_of(first), True, 1),
        (id_of(second), False, 1),
    }
    first.cluster.members[first.nodes[0].id].mark_down("There is no route to it.")
    await heartbeat(first)
    upgrade = update(schema.gateways).where(schema.gateways.c.id == id_of(first))
    await first.catalog.write(lambda link: link.execute(upgrade.values(version="99.0")))
    reach, releases = (await status(second))["notices"]
    assert "reaches 0 nodes, and another 1" in reach
    assert "99.0. Finish the upgrade." in releases
