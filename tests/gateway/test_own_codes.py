"""A user's code on a cluster: adding it, everything that its files go through, and rebuilds."""

import asyncio
import json
import shutil
from contextlib import closing
from itertools import product

import pytest

from fullrank.codes.own.code import decode_definition
from fullrank.codes.own.design import read_code
from fullrank.pieces.coding import geometry_for
from fullrank.pieces.folder import FolderDecoder
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.conftest import no_traceback  # noqa: F401
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    join,
    run,
    start,
    status,
    stored_pieces,
    take_down,
)
from tests.gateway.healing.test_drain import drained
from tests.harness import ACCESS, MIB, noise, path_of
from tests.storage.codes.own.support import as_file, file_like
from tests.storage.codes.own.test_study import random_code

# Piece 0 or 1 is rebuilt from two others, and piece 2 from three.
GROUP = as_file(parity=[[1, 1, 0], [1, 2, 4], [7, 9, 11]])
PAIR, OTHER_PAIR = as_file(parity=[[1, 1]]), as_file(parity=[[1, 2]])
FIRST_ROWS = {"lost": 0, "helpers": {1: [1, 0], 2: [1, 0], 3: [1, 0]}}
PLANES = file_like("spread-2-2", repairs=[FIRST_ROWS])


async def add(cluster, name, content, expected=201):
    response = await cluster.http.put(f"/v1/codes/{name}", content=content)
    assert response.status_code == expected, response.text
    return response.json()


async def own_names(cluster):
    return [x["name"] for x in (await cluster.json("/v1/codes"))["codes"] if x["family"] == "own"]


async def lose_and_repair(cluster, files, indices):
    """Return the traffic, once the pieces are on the disks again as they were, label and all."""
    original = {}
    for place in product(files, indices):
        node, piece = await cluster.piece(*place)
        original[place] = node.stored(piece)
        node.remove(piece)
    report = await cluster.repair()
    assert report["rebuilt_pieces"] == len(original)
    for place, stored in original.items():
        node, piece = await cluster.piece(*place)
        assert node.stored(piece) == stored
    return report["helper_bytes"] / report["rebuilt_bytes"]


async def assert_decodes(cluster, key, data, lost=(0,)):
    down = [(await cluster.holders(key))[index] for index in lost]
    for node in down:
        await take_down(cluster, node)
    assert await cluster.get(key) == data
    assert await cluster.get(key, headers={"Range": "bytes=5-104"}) == data[5:105]
    for node in down:
        await bring_up(cluster, node)


async def rebuild(cluster, nodes=None):
    """Lose the gateway's directory, and restore the catalog from these nodes alone."""
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    urls = [node.address.url for node in nodes or cluster.nodes]
    await rebuild_catalog(
        cluster.data, urls, ACCESS, cluster.tuning, catalog_url=cluster.catalog_url
    )
    decode_definition.cache_clear()
    await cluster.start_gateway(nodes)


def forget_code(node, name):
    subject = entries.subject_of(entries.AddedCode(name, b"", 0))
    assert node.query("DELETE FROM records WHERE subject = ? RETURNING number", subject)


async def test_a_code_is_added_once_and_never_changes(launch):
    cluster = await launch(4)
    assert "no code own-my-code" in problem(await cluster.http.get("/v1/codes/own-my-code"), 404)
    refusal = await cluster.http.put(path_of("file"), params={"code": "own-my-code"})
    assert "fullrank codes add" in problem(refusal, 400)

    added = await add(cluster, "My_Code", PLANES)
    assert (added["name"], added["repair_traffic"], added["fits"]) == ("own-my-code", 1.5, True)
    assert await cluster.json("/v1/codes/OWN-my-code") == added | {"notes": []}
    for again in (PLANES, json.dumps(added["source"])):
        assert (await add(cluster, "own-my-code", again, 200))["created"] == added["created"]
    assert "another matrix" in (await add(cluster, "my-code", PAIR, 409))["detail"]
    bare = file_like("spread-2-2")
    assert "other repairs" in (await add(cluster, "my-code", bare, 409))["detail"]
    assert await own_names(cluster) == ["own-my-code"]


async def test_of_rivals_for_a_name_one_wins(launch):
    cluster = await launch(2)
    files = [as_file(parity=[[1, factor]]) for factor in range(1, 7)]
    answers = await asyncio.gather(*(cluster.http.put("/v1/codes/x", content=x) for x in files))
    assert sorted(answer.status_code for answer in answers) == [201, *[409] * 5]
    (winner,) = (answer.json() for answer in answers if answer.status_code == 201)
    assert (await cluster.json("/v1/codes/own-x"))["digest"] == winner["digest"]


async def test_what_cannot_be_added_or_used_is_refused(launch):
    cluster = await launch(3)
    for name, content, expected, reason in [
        ("x", b"1 0\n0 1\n1 300", 400, "Row 3"),
        ("x", b"", 400, "no row"),
        ("x", bytes(MIB + 1), 413, "at most 1,048,576 bytes"),
        ("x%1B%C3%A9", PAIR, 400, "cannot name a code"),
        ("own-", PAIR, 400, "cannot name a code"),
    ]:
        assert reason in (await add(cluster, name, content, expected))["detail"]
    assert await own_names(cluster) == []
    assert not (await add(cluster, "wide", GROUP))["fits"]
    refusal = await cluster.http.put(path_of("file"), params={"code": "own-wide"})
    assert "needs 6 nodes and the cluster has 3. Add 3 nodes, or use mds-2-1" in problem(
        refusal, 400
    )


async def test_an_add_that_too_few_nodes_record_fails_and_is_completed_by_the_next(launch):
    cluster = await launch(3)
    for node in cluster.nodes:
        await node.set_faults(fail=["put-records"])
    await add(cluster, "x", PAIR, 503)
    for node in cluster.nodes:
        await node.set_faults()
    await cluster.cluster.refresh()
    await add(cluster, "x", PAIR, 200)
    await rebuild(cluster, cluster.nodes[:1])
    assert await own_names(cluster) == ["own-x"]


@pytest.mark.parametrize(
    ("content", "traffic"),
    [(GROUP, 2), pytest.param(PLANES, 1.5, marks=[pytest.mark.slow, pytest.mark.sqlite])],
    ids=["scalar", "array"],
)
async def test_its_files_are_read_repaired_scrubbed_drained_and_recoded(
    launch, fetches, tmp_path, content, traffic
):
    code, _ = read_code(content)
    cluster = await launch(code.n)
    await add(cluster, "x", content)
    await cluster.http.put("/v1/buckets/default?code=OWN-X")
    files = {"large": noise(geometry_for(code, 0).stripe_bytes + 1000), "small": noise(3000)}
    for key, data in files.items():
        assert (await cluster.put(key, data))["code"] == "own-x"
        await assert_decodes(cluster, key, data, lost=(0, 1))
    assert max(fetch.index for fetch in fetches) >= code.k
    assert await lose_and_repair(cluster, files, [0]) == traffic
    await lose_and_repair(cluster, files, [1, code.n - 1])

    node, piece = await cluster.piece("large", 1)
    node.flip(piece)
    report = await run(cluster, "scrubs")
    assert (report["damaged_pieces"], report["codes"]["own-x"]["rebuilt_pieces"]) == (1, 1)
    assert (await run(cluster, "drills", code="own-x"))["rebuilt_pieces"] == 2

    decode_definition.cache_clear()
    await cluster.start_gateway()
    leaving = cluster.nodes[0]
    assert "own-x" in problem(await cluster.http.post(f"/v1/drains?node={leaving.id}"), 409)
    await join(cluster)
    report = await drained(cluster, await start(cluster, "drains", node=leaving.id))
    assert (report["state"], report["moved_pieces"]) == ("done", 2)
    await take_down(cluster, leaving)
    await assert_whole(cluster, files, survives=2)

    for name in ("mds-2-1", "own-x"):
        assert (await run(cluster, "recode/default", code=name))["recoded_files"] == 2
    await assert_whole(cluster, files, survives=2)
    assert (await status(cluster))["survives"] == 2

    (folder := tmp_path / "copied").mkdir()
    for index, stored in enumerate((await stored_pieces(cluster, "large"))[2:]):
        (folder / str(index)).write_bytes(stored)
    with closing(FolderDecoder(folder)) as decoder:
        assert b"".join(decoder.chunks()) == files["large"]


async def test_a_repair_through_the_gateway_writes_the_same_pieces(launch):
    cluster = await launch(3)
    await add(cluster, "x", PAIR)
    await cluster.put("file", noise(600_000), "own-x")
    original = await stored_pieces(cluster, "file")
    for index in range(2):
        node, piece = await cluster.piece("file", index)
        node.flip(piece, offset=index << 17)
    assert (await run(cluster, "scrubs"))["gateway_bytes"] > 600_000
    await cluster.collect_everything()
    assert await stored_pieces(cluster, "file") == original


@pytest.mark.slow
@pytest.mark.sqlite
async def test_every_piece_of_irregular_codes_is_repaired_as_their_study_says(launch):
    cluster = await launch(7)
    for seed in (1, 2, 3):
        pieces, code = random_code(seed)
        added = await add(cluster, f"r{seed}", as_file(generator=pieces))
        files = {"large": noise(code.k * 70_000, seed), "small": noise(500, seed)}
        for key, data in files.items():
            await cluster.put(key, data, added["name"])
            await assert_decodes(cluster, key, data, lost=range(added["survives"]))
        for repair in added["repairs"]:
            index = added["order"].index(repair["piece"])
            assert await lose_and_repair(cluster, files, [index]) == repair["traffic"]


async def test_the_nodes_alone_restore_codes_with_their_repairs(launch):
    cluster = await launch(4)
    await add(cluster, "unused", PAIR)
    await add(cluster, "planes", PLANES)
    await cluster.put("file", noise(3000), "own-planes")
    before = await cluster.json("/v1/codes/own-planes")
    await rebuild(cluster)
    assert await own_names(cluster) == ["own-planes", "own-unused"]
    assert await cluster.json("/v1/codes/own-planes") == before
    await assert_decodes(cluster, "file", noise(3000))


async def test_a_file_is_restored_though_its_code_s_record_is_lost(launch):
    cluster = await launch(4)
    for name in ("own-planes", "own-unused"):
        await add(cluster, name, PLANES)
        await cluster.http.put("/v1/buckets/default", params={"code": name})
        for node in cluster.nodes:
            forget_code(node, name)
    await cluster.put("file", noise(3000), "own-planes")
    await rebuild(cluster)
    assert await own_names(cluster) == ["own-planes"]
    await assert_decodes(cluster, "file", noise(3000))
    assert await lose_and_repair(cluster, ["file"], [0]) == 1.5
    assert "no code own-unused" in problem(await cluster.http.put(path_of("new")), 400)
    assert "own-planes" in problem(
        await cluster.http.post(f"/v1/drains?node={cluster.nodes[0].id}"), 409
    )


@pytest.mark.slow
async def test_a_name_that_went_to_a_second_matrix_decodes_no_file_wrongly(launch):
    cluster = await launch(6)
    first = await add(cluster, "x", PAIR)
    await cluster.put("old", noise(3000), "own-x")
    subject = entries.subject_of(entries.FileDeleted("default", "old"))
    query = "SELECT number FROM records WHERE subject = ?"
    away = [node for node in cluster.nodes if node.query(query, subject)]
    others = [node for node in cluster.nodes if node not in away]
    for node in others:
        forget_code(node, "own-x")
    for node in away:
        await node.stop()
    await rebuild(cluster, others)
    await add(cluster, "x", OTHER_PAIR)
    await cluster.put("new", noise(4000), "own-x")

    await cluster.stop_gateway()
    for node in away:
        await node.start()
    await rebuild(cluster)
    names = [file["code"] for file in (await cluster.json("/v1/files/default"))["files"]]
    assert names == ["own-x", f"own-x-{first['digest'][:16]}"] == await own_names(cluster)
    await assert_decodes(cluster, "old", noise(3000))
    await assert_decodes(cluster, "new", noise(4000))
