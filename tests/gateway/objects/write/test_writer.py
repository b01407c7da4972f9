import asyncio
from collections import Counter

import pytest
from blake3 import blake3
from msgspec import structs

from fullrank import get_code
from fullrank.pieces import PieceReader
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.errors import TooSlowError
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.objects.write.body import Body
from fullrank_gateway.objects.write.uploads import Upload
from fullrank_node.protocol.errors import NodeFullError
from fullrank_node.store.pieces import IncomingPiece
from tests.clocks import pass_time
from tests.faults import crashing
from tests.harness import KIB, MIB, eventually, noise, path_of

pytestmark = pytest.mark.sqlite


async def attempt(cluster, key, content, code):
    return await cluster.http.put(path_of(key), content=content, params={"code": code})


async def halves(cluster, data, between):
    """A body that runs `between` once its first pieces are on their way to the nodes."""
    middle = len(data) // 2
    yield data[:middle]
    await eventually(
        lambda: sum(any(each.directory.glob("incoming/*")) for each in cluster.nodes) > 2
    )
    await between()
    yield data[middle:]


async def collected(cluster):
    """Return the pieces that stay once the collector has had its turn."""
    await cluster.cluster.refresh()
    await cluster.collect_everything()
    await eventually(lambda: not any(cluster.directory.glob("node*/incoming/*")))
    return cluster.pieces()


async def test_nodes_hold_the_pieces_that_the_library_computes(launch):
    cluster = await launch(6)
    code, data = get_code("msr-4-2"), noise(200 * KIB)
    stored = await cluster.put("file", data, code.name)
    for index, expected in enumerate(code.encode(data)):
        node, name = await cluster.piece("file", index)
        assert node.stored(name).startswith(expected)
        descriptor = PieceReader.of_bytes(node.stored(name), name).descriptor
        assert (descriptor.code, descriptor.extent_digest) == (code.name, blake3(data).digest())
    listed = len(data).to_bytes(8, "little") + blake3(data).digest()
    assert stored["digest"] == blake3(listed).hexdigest()


async def test_a_file_has_one_etag_under_every_code_and_it_does_not_look_like_an_md5(launch):
    cluster = await launch(4, extent_bytes=MIB)
    data = noise(2 * MIB + 1)
    (etag,) = {(await cluster.put("a", data, code))["etag"] for code in ("msr-2-2", "rep-2")}
    assert etag.startswith("b3-")
    assert (await cluster.put("a", data[::-1]))["etag"] != etag


async def test_a_files_extents_share_their_nodes_and_spread_over_zones(launch):
    zones = [{"zone": zone} for zone in "aaaabbbcc"]
    cluster = await launch(zones, extent_bytes=KIB)
    await cluster.put("file", noise(5 * KIB), "mds-4-2")
    sets = [await cluster.holders("file", extent) for extent in range(5)]
    assert all(nodes == sets[0] for nodes in sets)
    assert len(set(sets[0])) == 6
    assert Counter(zones[cluster.nodes.index(node)]["zone"] for node in sets[0]) == Counter(
        "aabbcc"
    )


@pytest.mark.parametrize("size", [KIB, 5 * MIB])
@pytest.mark.parametrize("fault", ["stopped", "failing", "full", "hung"])
async def test_a_spare_takes_the_piece_of_a_node_that_cannot(launch, node_requests, size, fault):
    cluster = await launch(4, extent_bytes=3 * MIB, least_patience=0.0)
    victim, wanted = cluster.nodes[0], "mds-2-1"
    member = cluster.cluster.members[victim.id]
    # With the spare out of room as far as the gateway knows, the victim is sure to be chosen.
    spare = cluster.cluster.members[cluster.nodes[3].id]
    spare.mark_up(structs.replace(spare.info, free_bytes=0))
    if fault == "stopped":
        await victim.stop()
    else:
        await victim.set_faults(
            fail=["put"] * (fault == "failing"),
            stall=["put"] * (fault == "hung"),
            full=fault == "full",
        )
    node_requests.clear()
    upload = asyncio.create_task(cluster.put("file", noise(size), wanted))
    if fault == "hung":
        await eventually(lambda: victim.address.url in dict(node_requests))
        member.mark_down("A probe failed.")
    await upload
    assert set(await cluster.holders("file")) == set(cluster.nodes[1:])
    assert (await cluster.layout("file"))["survives"] == 1
    assert await cluster.get("file") == noise(size)
    if victim.running:
        await victim.set_faults()


async def test_an_upload_short_of_nodes_succeeds_only_if_it_survives_another_loss(launch):
    cluster = await launch(6)
    await cluster.nodes[0].stop()
    await cluster.cluster.refresh()
    await cluster.put("file", noise(KIB), "mds-4-2")
    layout = await cluster.layout("file")
    assert layout["survives"] == 1
    last = layout["extents"][0]["pieces"][5]
    assert (last["index"], last["node"], last["state"]) == (5, None, "unplaced")
    assert (await cluster.json("/v1/status"))["degraded_pieces"] == 1

    await cluster.nodes[1].stop()
    before = cluster.pieces()
    refused = await attempt(cluster, "file", b"new", "mds-4-2")
    assert refused.status_code == 503
    assert "mds-4-2 needs 6 nodes and 4 of 6" in refused.json()["detail"]
    assert "use mds-2-2" in refused.json()["detail"]
    assert cluster.pieces() == before
    assert await cluster.get("file") == noise(KIB)


async def test_a_node_that_has_just_come_back_is_used_at_once(launch):
    cluster = await launch(4)
    await cluster.nodes[0].stop()
    await cluster.cluster.refresh()
    await cluster.nodes[0].start()
    await cluster.put("file", b"data", "mds-2-2")
    assert (await cluster.layout("file"))["survives"] == 2


async def test_a_node_that_stops_and_returns_during_an_upload_costs_only_its_piece(launch):
    cluster = await launch(4)
    data = noise(12 * MIB)

    async def bounce():
        await cluster.nodes[0].stop()
        await cluster.nodes[0].start()

    await cluster.put("file", halves(cluster, data, bounce), "msr-2-2")
    assert (await cluster.layout("file"))["survives"] == 1
    assert await cluster.get("file") == data
    assert len(await collected(cluster)) == 3
    assert (await cluster.repair())["rebuilt_pieces"] == 1


async def test_an_upload_that_loses_too_many_nodes_keeps_the_old_value_and_leaks_nothing(launch):
    cluster = await launch(4, extent_bytes=5 * MIB)
    await cluster.put("file", b"old", "mds-2-2")
    before = cluster.pieces()

    async def stop_two():
        await eventually(lambda: len(list(cluster.directory.glob("node*/pieces/*/*"))) >= 4)
        for node in cluster.nodes[:2]:
            await node.stop()

    response = await attempt(cluster, "file", halves(cluster, noise(16 * MIB), stop_two), "mds-2-2")
    assert response.status_code == 503
    assert await cluster.get("file") == b"old"
    assert len(cluster.pieces()) > len(before)
    for node in cluster.nodes[:2]:
        await node.start()
    assert await collected(cluster) == before


async def assert_survives_a_loss(cluster, data):
    assert (await cluster.layout("file"))["survives"] == 1
    report = await cluster.finished((await cluster.http.post("/v1/scrubs")).json()["id"])
    assert (report["damaged_pieces"], report["missing_pieces"]) == (0, 0)
    assert await cluster.get("file") == data


@pytest.mark.parametrize("losses", [1, 2])
@pytest.mark.parametrize("fate", ["stopped", "declared lost"])
async def test_an_upload_rebuilds_a_first_extent_that_is_no_longer_safe_or_else_is_refused(
    launch, fate, losses
):
    cluster = await launch(5, extent_bytes=KIB)

    async def body():
        yield noise(KIB + 1)
        await eventually(lambda: len(cluster.pieces()) == 3)
        for node in [node for node in cluster.nodes if node.pieces()][:losses]:
            if fate == "stopped":
                await node.stop()
            else:
                await cluster.cluster.assign(cluster.cluster.members[node.id], Role.LOST)
        yield b"more"

    response = await attempt(cluster, "file", body(), "mds-2-1")
    if losses == 1:
        assert response.status_code == 201
        await assert_survives_a_loss(cluster, noise(KIB + 1) + b"more")
    else:
        assert response.status_code == 503
        assert (await cluster.http.head(path_of("file"))).status_code == 404


async def test_a_long_upload_rebuilds_its_earlier_extents_as_it_goes(launch):
    cluster = await launch(4, extent_bytes=KIB)
    data = noise(6 * KIB)

    async def body():
        yield data[: 2 * KIB + 1]
        await eventually(lambda: len(cluster.pieces()) == 6)
        await max(cluster.nodes, key=lambda node: len(node.pieces())).stop()
        yield data[2 * KIB + 1 : 5 * KIB + 1]
        await eventually(lambda: len(cluster.pieces()) == 5 * 3 + 2)
        yield data[5 * KIB + 1 :]

    await cluster.put("file", body(), "mds-2-1")
    await assert_survives_a_loss(cluster, data)


@pytest.mark.parametrize("spare", ["sound", "failing"])
async def test_a_spare_gets_the_piece_of_a_node_that_stops_midway(launch, spare):
    cluster = await launch(4)
    data, stopped = noise(12 * MIB), []

    async def stop_a_holder():
        by_use = sorted(cluster.nodes, key=lambda node: len(node.pieces()))
        await by_use[0].set_faults(fail=["put"] * (spare == "failing"))
        stopped.append(by_use[-1])
        await by_use[-1].stop()

    response = await attempt(cluster, "file", halves(cluster, data, stop_a_holder), "mds-2-1")
    assert response.status_code == (201 if spare == "sound" else 503)
    if spare == "sound":
        await assert_survives_a_loss(cluster, data)
    await stopped[0].start()
    assert len(await collected(cluster)) == (3 if spare == "sound" else 0)


@pytest.mark.parametrize("size", [KIB, 5 * MIB])
async def test_full_disks_give_507_and_reads_and_deletes_still_work(launch, size):
    cluster = await launch(3)
    await cluster.put("old", b"old", "mds-2-1")
    before = cluster.pieces()
    await cluster.nodes[0].set_faults(full=True)
    assert (await attempt(cluster, "new", noise(size), "mds-2-1")).status_code == 507
    assert cluster.pieces() == before
    assert await cluster.get("old") == b"old"
    assert (await cluster.http.delete(path_of("old"))).status_code == 204
    assert await collected(cluster) == []


async def test_an_upload_reads_no_faster_than_its_slowest_node_takes_pieces(launch, monkeypatch):
    cluster = await launch(3)
    taken, released, send = 0, asyncio.Event(), IncomingPiece.send
    blocked = []

    async def slow_send(self, *arguments):
        blocked.append(blocked[0] if blocked else self)
        if self is blocked[0]:
            await released.wait()
        await send(self, *arguments)

    async def source():
        nonlocal taken
        for taken in range(1, 97):  # noqa: B007
            yield bytes(MIB)

    monkeypatch.setattr(IncomingPiece, "send", slow_send)
    order = Upload(bucket="default", key="file", code="mds-2-1")
    upload = asyncio.create_task(cluster.services.files.put(order, Body(source())))
    await eventually(lambda: blocked)
    for _ in range(100):
        await cluster.json("/v1/nodes")
    assert taken < 64
    released.set()
    assert (await upload)[0].size == 96 * MIB


async def test_an_upload_that_outlasts_its_time_is_ended(launch):
    cluster = await launch(2, upload_time=0.05)

    async def endless():
        yield b"some"
        await asyncio.Event().wait()

    with pytest.raises(TooSlowError):
        await cluster.services.files.put(Upload(bucket="default", key="file"), Body(endless()))


async def test_an_upload_is_refused_if_the_quarantine_has_passed_meanwhile(launch):
    cluster = await launch(2)

    async def body():
        yield b"some"
        await pass_time(cluster.tuning.quarantine, cluster)

    with pytest.raises(TooSlowError):
        await cluster.services.files.put(Upload(bucket="default", key="file"), Body(body()))
    assert cluster.pieces() == []


async def test_concurrent_overwrites_leave_one_whole_value_and_no_garbage(launch):
    cluster = await launch(3)
    values = [noise(10 * KIB, seed) for seed in range(12)]
    await asyncio.gather(*(cluster.put("file", value, "mds-2-1") for value in values))
    assert len(await collected(cluster)) == 3
    assert await cluster.get("file") in values


async def test_of_concurrent_uploads_that_must_be_first_one_wins(launch):
    cluster = await launch(3)
    responses = await asyncio.gather(
        *(
            cluster.http.put(path_of("file"), content=bytes([n]), headers={"If-None-Match": "*"})
            for n in range(8)
        )
    )
    statuses = [response.status_code for response in responses]
    assert sorted(statuses) == [201, *[412] * 7]
    assert await cluster.get("file") == bytes([statuses.index(201)])
    assert len(await collected(cluster)) == 3


async def test_an_upload_into_a_bucket_that_is_deleted_meanwhile_leaks_nothing(launch):
    cluster = await launch(3, extent_bytes=KIB)
    await cluster.http.put("/v1/buckets/brief")

    async def body():
        yield noise(KIB + 1)
        await eventually(cluster.pieces)
        assert (await cluster.http.delete("/v1/buckets/brief")).status_code == 204
        yield b"more"

    assert (await cluster.http.put(path_of("file", "brief"), content=body())).status_code == 404
    assert await collected(cluster) == []


@pytest.mark.parametrize("fails", [False, True])
async def test_an_extent_is_sent_while_the_last_is_synced_and_the_answer_waits_for_both(
    launch, monkeypatch, fails
):
    cluster = await launch(3, extent_bytes=4 * MIB)
    data, released, waiting = noise(8 * MIB), asyncio.Event(), []
    finish, send, sent = IncomingPiece.finish, IncomingPiece.send, set()

    async def note(self, *arguments):
        sent.add(self)
        await send(self, *arguments)

    async def finish_late(self, descriptor):
        if not released.is_set():
            waiting.append(descriptor.extent)
            await released.wait()
            if fails:
                raise NodeFullError("The disk is full.")
        await finish(self, descriptor)

    monkeypatch.setattr(IncomingPiece, "send", note)
    monkeypatch.setattr(IncomingPiece, "finish", finish_late)
    upload = asyncio.create_task(cluster.http.put(path_of("file") + "?code=mds-2-1", content=data))
    await eventually(lambda: (len(waiting), len(sent)) == (3, 6))
    assert len(set(waiting)) == 1 and not upload.done()
    released.set()
    assert (await upload).status_code == (507 if fails else 201)
    if fails:
        await eventually(lambda: not cluster.pieces())
    else:
        assert await cluster.get("file") == data


@pytest.mark.parametrize("error", [ConnectionError, asyncio.CancelledError])
async def test_a_commit_that_raises_after_it_went_through_keeps_its_pieces(launch, error):
    cluster = await launch(3)

    async def chunks():
        yield b"only copy"

    with crashing(FaultPoint.AFTER_RECORD, error), pytest.raises(error):
        upload = Upload(bucket="default", key="file", code="mds-2-1")
        await cluster.services.files.put(upload, Body(chunks()))
    await cluster.collect_everything()
    assert (await cluster.get("file"), len(cluster.pieces())) == (b"only copy", 3)
