"""Multipart uploads in the life of a cluster. tests/gateway/s3 has the protocol."""

import asyncio
import base64
import hashlib
import shutil

import httpx
import pytest
from sqlalchemy import select, update

from fullrank_gateway.catalog import schema
from fullrank_gateway.cluster import Member
from fullrank_gateway.errors import UnavailableError
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.faults import crashing, holding
from tests.gateway.healing.support import bring_up, join, run, status, take_down
from tests.harness import ACCESS, KIB, eventually, noise, path_of
from tests.parts import Parts, found, outcome, s3, uploaded

# The second takes two extents, and the last none.
PARTS = [noise(100 * KIB), noise(300 * KIB), noise(7), b""]
WHOLE = b"".join(PARTS)
EXTENTS = 4


@pytest.fixture
def launch(launch):
    return lambda nodes, **options: launch(
        nodes, extent_bytes=192 * KIB, min_part_bytes=0, **options
    )


async def rows(cluster, table):
    return await cluster.catalog.read(lambda link: link.execute(select(table)).all())


async def assert_nothing_left(cluster):
    await cluster.collect_everything()
    assert cluster.pieces() == []
    for table in (schema.versions, schema.parts, schema.part_lists):
        assert await rows(cluster, table) == []


async def test_completing_reads_and_writes_no_piece(launch, fetches):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    pieces = cluster.pieces()
    assert (await status(cluster))["files"] == 0
    assert outcome(await upload.complete()) == (200,)
    await cluster.collect_everything()
    assert (cluster.pieces(), fetches, len(pieces)) == (pieces, [], 3 * EXTENTS)
    assert await cluster.get("file") == WHOLE
    across = {"Range": f"bytes={100 * KIB - 1}-{400 * KIB}"}
    assert await cluster.get("file", headers=across) == WHOLE[100 * KIB - 1 : 400 * KIB + 1]
    report = await status(cluster)
    assert (report["files"], report["bytes"]) == (1, len(WHOLE))
    await cluster.http.delete(path_of("file"))
    await assert_nothing_left(cluster)


async def test_the_parts_of_an_upload_share_their_nodes(launch, monkeypatch):
    cluster = await launch(7)
    monkeypatch.setattr(Member, "free_bytes", 1 << 40)
    upload = await uploaded(cluster, "file", [noise(9, seed) for seed in range(8)], "mds-2-1")
    await upload.complete()
    extents = (await cluster.layout("file"))["extents"]
    assert len(extents) == 8
    assert len({piece["node"] for extent in extents for piece in extent["pieces"]}) == 3


async def test_parts_that_were_replaced_or_left_out_are_collected(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    await upload.put(1, b"again")
    assert outcome(await upload.complete([1, 3])) == (200,)
    await cluster.collect_everything()
    assert await cluster.get("file") == b"again" + PARTS[2]
    assert len(cluster.pieces()) == 3 * 2


@pytest.mark.parametrize("end", ["abort", "expiry", "bucket"])
async def test_an_upload_that_is_never_completed_leaves_nothing(launch, end):
    cluster = await launch(3)
    await cluster.http.put("/v1/buckets/other")
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1", "other")
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 3 * EXTENTS
    if end == "abort":
        assert outcome(await upload.abort()) == (204,)
    elif end == "expiry":
        await age(cluster, cluster.tuning.upload_expiry + 1)
    else:
        assert (await cluster.http.delete("/v1/buckets/other")).status_code == 204
        await cluster.http.put("/v1/buckets/other")
    await assert_nothing_left(cluster)
    assert await rows(cluster, schema.uploads) == []
    assert outcome(await upload.complete()) == (404, "NoSuchUpload")


async def age(cluster, seconds):
    older = update(schema.uploads).values(touched=schema.uploads.c.touched - seconds)
    await cluster.catalog.write(lambda link: link.execute(older).close())


async def test_an_upload_that_keeps_taking_parts_does_not_expire_and_nor_does_its_file(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", [], "mds-2-1")
    for number, data in enumerate(PARTS, 1):
        await age(cluster, 0.6 * cluster.tuning.upload_expiry)
        await cluster.collect_everything()
        assert outcome(await upload.put(number, data)) == (200,)
    await upload.complete()
    await age(cluster, 2 * cluster.tuning.upload_expiry)
    await cluster.collect_everything()
    assert await rows(cluster, schema.uploads) == []
    assert await cluster.get("file") == WHOLE


@pytest.mark.parametrize("end", ["abort", "complete"])
async def test_a_part_that_arrives_after_the_end_of_its_upload_is_refused_and_collected(
    launch, end
):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", [b"first"], "mds-2-1")
    with holding(FaultPoint.UPLOAD_WRITTEN, once=True) as reached:
        late = asyncio.create_task(upload.put(1, b"late"))
        await reached.wait()
        assert (await getattr(upload, end)()).is_success
    assert outcome(await late) == (404, "NoSuchUpload")
    if end == "complete":
        assert await cluster.get("file") == b"first"
        await cluster.http.delete(path_of("file"))
    await assert_nothing_left(cluster)


@pytest.mark.parametrize(
    ("meanwhile", "answer"),
    [("abort", (404, "NoSuchUpload")), ("replace", (400, "InvalidPart")), ("complete", (200,))],
)
async def test_a_completion_notices_what_happened_since_it_looked(launch, meanwhile, answer):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    with holding(FaultPoint.BEFORE_COMMIT, once=True) as reached:
        only_new = {"If-None-Match": "*"}
        first = asyncio.create_task(upload.complete(headers=only_new))
        await reached.wait()
        other = upload.put(2, b"new") if meanwhile == "replace" else getattr(upload, meanwhile)()
        assert (await other).is_success
        await cluster.collect_everything()
    assert outcome(await first) == answer
    if meanwhile == "complete":
        await cluster.collect_everything()
        assert await cluster.get("file") == WHOLE
    else:
        assert (await cluster.http.head(path_of("file"))).status_code == 404


@pytest.mark.parametrize("old", [None, b"old"])
async def test_a_completion_that_too_few_nodes_record_can_be_tried_again(launch, old):
    cluster = await launch(3)
    if old:
        await cluster.put("file", old, "mds-2-1")
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    for node in cluster.nodes[1:]:
        await node.set_faults(fail=["put-records"])
    for _ in range(2):
        assert outcome(await upload.complete()) == (503, "ServiceUnavailable")
    for node in cluster.nodes:
        await node.set_faults()
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert await cluster.get("file") == WHOLE
    assert outcome(await upload.complete()) == (200,)
    await cluster.collect_everything()
    assert await cluster.get("file") == WHOLE
    assert len(cluster.pieces()) == 3 * EXTENTS


async def test_a_repeated_completion_is_answered_only_once_the_nodes_have_its_record(
    launch, monkeypatch
):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")

    with (
        crashing(FaultPoint.BEFORE_RECORD, UnavailableError("It crashed.")),
        monkeypatch.context() as patch,
    ):
        patch.setattr(cluster.services.sweeper, "wake", lambda: None)
        assert (await upload.complete()).status_code == 503

    def copies():
        return sum(len(node.query("SELECT number FROM records")) for node in cluster.nodes)

    assert (await cluster.get("file"), copies()) == (WHOLE, 0)
    assert outcome(await upload.complete()) == (200,)
    assert copies() == 2
    assert await rows(cluster, schema.parts) == []


async def test_a_repeated_completion_never_brings_back_a_file_that_has_changed_since(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    await upload.complete()
    assert outcome(await upload.complete([1, 2])) == (404, "NoSuchUpload")
    await cluster.put("file", b"newer", "mds-2-1")
    assert outcome(await upload.complete()) == (404, "NoSuchUpload")
    assert await cluster.get("file") == b"newer"


async def test_parts_are_repaired_before_their_upload_is_complete(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    await take_down(cluster, cluster.nodes[0])
    report = await status(cluster)
    assert (report["state"], report["files"], report["degraded_files"]) == ("degraded", 0, 0)
    assert any("3 parts of unfinished" in problem for problem in report["problems"])
    # It would be acknowledged with no loss to spare.
    assert outcome(await upload.complete()) == (503, "ServiceUnavailable")
    await join(cluster)
    assert (await cluster.repair(cluster.nodes[0]))["rebuilt_pieces"] == EXTENTS
    assert outcome(await upload.complete()) == (200,)
    await take_down(cluster, cluster.nodes[1])
    assert await cluster.get("file") == WHOLE


async def test_a_completion_rebuilds_on_a_spare_what_its_parts_have_lost(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    await join(cluster)
    await take_down(cluster, cluster.nodes[0])
    assert outcome(await upload.complete()) == (200,)
    await bring_up(cluster, cluster.nodes[0])
    await cluster.collect_everything()
    assert [len(node.pieces()) for node in cluster.nodes] == [0, *[EXTENTS] * 3]
    await take_down(cluster, cluster.nodes[1])
    assert await cluster.get("file") == WHOLE


async def test_a_lost_part_is_not_reported_as_the_file_of_its_name(launch):
    cluster = await launch(3)
    await cluster.put("file", b"safe", "rep-3")
    await uploaded(cluster, "file", [b"part"], "mds-2-1")
    for node in cluster.nodes[:2]:
        await take_down(cluster, node)
    assert (await status(cluster))["unreadable_files"] == 0
    await cluster.finished(await cluster.start_repair(cluster.nodes[0]))
    report = await cluster.finished(await cluster.start_repair(cluster.nodes[1]))
    assert report["lost"] == ["default/file (part 1 of an unfinished upload)"]


async def test_a_drain_takes_parts_along(launch):
    cluster = await launch(3, garbage_delay=0.05, collect_interval=0.05, heal_interval=0.05)
    upload = await uploaded(cluster, "file", PARTS, "mds-2-1")
    await join(cluster)
    leaving = cluster.nodes[0]
    assert (await run(cluster, "drains", node=leaving.id))["moved_pieces"] == EXTENTS
    await take_down(cluster, leaving)
    assert outcome(await upload.complete()) == (200,)
    assert (await cluster.layout("file"))["survives"] == 1


async def test_a_part_is_refused_while_too_few_nodes_are_up_and_the_old_one_stays(launch):
    cluster = await launch(3)
    upload = await uploaded(cluster, "file", [b"old"], "mds-2-1")
    await take_down(cluster, cluster.nodes[0])
    assert outcome(await upload.put(1, b"new")) == (503, "ServiceUnavailable")
    await bring_up(cluster, cluster.nodes[0])
    assert outcome(await upload.complete()) == (200,)
    assert await cluster.get("file") == b"old"


async def described(cluster, key):
    asked = {"x-amz-checksum-mode": "ENABLED"}
    answers = [await s3(cluster, "GET", key, headers=asked, partNumber=x) for x in (1, 2, 3)]
    answers.append(await s3(cluster, "GET", key, headers=asked))
    answers.append(await s3(cluster, "GET", key, tagging=""))
    assert all(answer.is_success for answer in answers)
    passing = ("date", "x-request-id", "x-amz-request-id", "x-amz-id-2", "x-fullrank-code")
    return [
        ({name: value for name, value in each.headers.items() if name not in passing}, each.content)
        for each in answers
    ]


async def tagged_file(cluster):
    upload = Parts(cluster, "file")
    said = {"x-amz-storage-class": "ONEZONE_IA", "x-amz-tagging": "a=1", "content-type": "a/b"}
    await upload.begin("mds-2-1", said)
    for number, data in enumerate(PARTS, 1):
        await upload.put(number, data)
    await upload.complete()
    assert outcome(await tag(cluster, "later")) == (200,)
    return await described(cluster, "file")


def tag(cluster, value):
    body = f"<Tagging><TagSet><Tag><Key>k</Key><Value>{value}</Value></Tag></TagSet></Tagging>"
    return s3(cluster, "PUT", "file", body.encode(), tagging="")


async def test_a_rebuild_of_the_catalog_keeps_completed_files_and_forgets_unfinished_uploads(
    launch,
):
    cluster = await launch(3, catalog_url=None)
    before = await tagged_file(cluster)
    rule = "<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule>"
    cors = f"<CORSConfiguration>{rule}</CORSConfiguration>".encode()
    md5 = {"content-md5": base64.b64encode(hashlib.md5(cors).digest()).decode()}
    assert outcome(await s3(cluster, "PUT", "", cors, md5, cors="")) == (200,)
    unfinished = await uploaded(cluster, "other", [b"part"], "mds-2-1")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    urls = [node.address.url for node in cluster.nodes]
    report = await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning)
    assert (report.files, report.degraded_files) == (1, 0)
    await cluster.start_gateway()
    assert await described(cluster, "file") == before
    assert found(await s3(cluster, "GET", "", cors=""), "AllowedMethod") == ["GET"]
    assert outcome(await unfinished.complete()) == (404, "NoSuchUpload")
    assert (await status(cluster))["stray_pieces"] == 3


async def test_a_recode_keeps_the_etag_parts_checksums_and_tags(launch):
    cluster = await launch(3)
    before = await tagged_file(cluster)
    assert (await run(cluster, "recode/default/file", code="rep-2"))["recoded_files"] == 1
    await cluster.collect_everything()
    assert await described(cluster, "file") == before
    assert len(cluster.pieces()) == 2 * EXTENTS


async def test_tags_that_are_set_during_a_recode_stay(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "mds-2-1")
    with holding(FaultPoint.UPLOAD_WRITTEN, once=True) as reached:
        recode = asyncio.create_task(run(cluster, "recode/default/file", code="rep-2"))
        await reached.wait()
        await tag(cluster, "meanwhile")
    await recode
    assert found(await s3(cluster, "GET", "file", tagging=""), "Value") == ["meanwhile"]


async def test_tags_that_too_few_nodes_record_stay_and_so_do_the_bytes(launch):
    cluster = await launch(3)
    await tagged_file(cluster)
    content = await cluster.get("file")
    for node in cluster.nodes[1:]:
        await node.set_faults(fail=["put-records"])
    assert outcome(await tag(cluster, "late")) == (503, "ServiceUnavailable")
    for node in cluster.nodes:
        await node.set_faults()
    await cluster.collect_everything()
    assert found(await s3(cluster, "GET", "file", tagging=""), "Value") == ["late"]
    assert await cluster.get("file") == content


@pytest.mark.parametrize("fails", [False, True])
async def test_a_slow_copy_sends_spaces_and_then_its_outcome(launch, monkeypatch, fails):
    cluster = await launch(3, s3_heartbeat=0.01)
    await cluster.put("source", WHOLE, "mds-2-1")
    with holding(FaultPoint.UPLOAD_WRITTEN, once=True) as reached:
        send, seen = cluster.http.send, bytearray()

        async def watching(request, **_):
            response = await send(request, stream=True)
            async for chunk in response.aiter_raw():
                seen.extend(chunk)
            return httpx.Response(response.status_code, content=bytes(seen))

        asked = {"x-amz-copy-source": "default/source", "if-none-match": "*"}
        with monkeypatch.context() as patch:
            patch.setattr(cluster.http, "send", watching)
            copy = asyncio.create_task(s3(cluster, "PUT", "copy", headers=asked))
            await reached.wait()
            await eventually(lambda: seen.endswith(b"  "))
        if fails:
            await cluster.put("copy", b"first", "mds-2-1")
    assert outcome(await copy) == ((200, "PreconditionFailed") if fails else (200,))
    assert await cluster.get("copy") == (b"first" if fails else WHOLE)


@pytest.mark.parametrize("meanwhile", ["overwrite", "delete"])
async def test_a_copy_onto_itself_never_undoes_a_later_change(launch, meanwhile):
    cluster = await launch(3)
    await cluster.put("file", b"old", "mds-2-1")
    with holding(FaultPoint.UPLOAD_WRITTEN, once=True) as reached:
        asked = {"x-amz-copy-source": "default/file", "x-amz-metadata-directive": "REPLACE"}
        asked["x-amz-meta-fullrank-code"] = "rep-3"
        copy = asyncio.create_task(s3(cluster, "PUT", "file", headers=asked))
        await reached.wait()
        if meanwhile == "overwrite":
            await cluster.put("file", b"new", "mds-2-1")
        else:
            await cluster.http.delete(path_of("file"))
    if meanwhile == "overwrite":
        assert outcome(await copy) == (200,)
        assert await cluster.get("file") == b"new"
        assert (await cluster.layout("file"))["code"] == "rep-3"
    else:
        assert outcome(await copy) == (404, "NoSuchKey")
        await assert_nothing_left(cluster)
