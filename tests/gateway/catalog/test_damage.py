"""Whatever flips in the catalog, an answer is right or an error, and no file is lost."""

import random
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx
import pytest
from msgspec import structs
from sqlalchemy import insert, text

from fullrank.errors import FullrankError
from fullrank_gateway.access.keys import token_of
from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.catalog.namespace import files, keys, multipart, versions
from fullrank_gateway.catalog.namespace.listing import Query
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.errors import CatalogDamagedError, NotFoundError
from fullrank_gateway.healing.sweep.catalog_check import check_catalog
from fullrank_gateway.objects.multipart import Completion
from fullrank_gateway.objects.multipart_assembly import assemble
from fullrank_gateway.objects.write.body import Body
from fullrank_gateway.objects.write.uploads import Upload
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.harness import ACCESS, KIB, eventually, noise, path_of, running_cluster

REMEDY = "fullrank catalog rebuild"
SHOWN = ("content-length", "etag", "last-modified", "content-type", "x-fullrank-meta-colour")
PAGE, LEAVES = 4096, (10, 13)
AS_LISTED = Completion(lambda _, found: found, lambda _: None, "")


async def in_parts(cluster, key, *parts):
    async def chunks(data):
        yield data

    multipart = cluster.services.multipart
    upload = await multipart.begin(Upload(bucket="default", key=key, code="mds-2-1"))
    for number, data in enumerate(parts, 1):
        await multipart.put_part(upload, number, Body(chunks(data), size=len(data)))
    return upload


def unfinished(cluster):
    return in_parts(cluster, "folder1/unfinished", b"first", b"second")


async def fill(cluster, count):
    """Return each name's content, which is None for a deleted file, and a read-only key."""
    await cluster.services.buckets.put("other", "rep-2")
    model = {}
    for number in range(count):
        name = ("default", "other")[number % 2], f"folder{number % 3}/{number}"
        for seed in range(1 + (number % 5 == 0)):
            model[name] = noise((0, 100, 3000, 9 * KIB)[number % 4], f"{number}/{seed}")
            headers = {"x-fullrank-meta-colour": f"shade {number}"}
            await cluster.put(name[1], model[name], "mds-2-1", name[0], headers=headers)
        if number % 7 == 6:
            await cluster.services.files.delete(*name)
            model[name] = None
    upload = await in_parts(cluster, "parts", noise(5 * KIB), noise(700))
    await cluster.services.multipart.complete("default", "parts", upload.id, AS_LISTED)
    model["default", "parts"] = noise(5 * KIB) + noise(700)
    return model, await cluster.services.keys.create("reader", read_only=True, buckets=["other"])


async def answers(cluster, model, key):
    """Return a status and a content for each of many requests that change nothing."""
    found, http = {}, cluster.http

    async def ask(label, request, *, shows=lambda x: (x.content, *map(x.headers.get, SHOWN))):
        try:
            response = await request
        except httpx.RemoteProtocolError:
            found[label] = 503, None
        else:
            found[label] = response.status_code, shows(response) if response.is_success else None

    for bucket, name in model:
        await ask(name, http.get(path_of(name, bucket)))
        await ask(
            f"{name} in part", http.get(path_of(name, bucket), headers={"range": "bytes=50-"})
        )
    for bucket in ("default", "other"):
        for delimiter in ("", "/"):
            listing = http.get(f"/v1/files/{bucket}", params={"delimiter": delimiter})
            await ask(f"{bucket}{delimiter}", listing, shows=lambda x: x.json())
    as_key = {"authorization": f"Bearer {token_of(key)}"}
    await ask("key reads", http.head(path_of("folder1/1", "other"), headers=as_key))
    await ask("key strays", http.head(path_of("folder2/2"), headers=as_key))
    await ask("key writes", http.delete(path_of("folder1/1", "other"), headers=as_key))
    return found


def flipped(sound, seed, bits):
    """Most of a small catalog is empty space, so this passes over the long runs of zeros."""
    rng, damaged = random.Random(seed), bytearray(sound)
    while bits:
        if any(sound[max(0, (place := rng.randrange(len(sound))) - 2) : place + 3]):
            damaged[place] ^= 1 << rng.randrange(8)
            bits -= 1
    return bytes(damaged)


async def scrub(cluster):
    response = await cluster.http.post("/v1/scrubs")
    assert response.status_code == 202, response.text
    return await cluster.finished(response.json()["id"])


async def rebuild(cluster):
    await cluster.stop_gateway()
    urls = [node.address.url for node in cluster.nodes]
    await rebuild_catalog(cluster.data, urls, ACCESS, catalog_url=cluster.catalog_url)
    await cluster.start_gateway()


async def require_named(cluster):
    status = await cluster.json("/v1/status")
    assert status["state"] != "ok"
    assert any("catalog is damaged" in each and REMEDY in each for each in status["problems"])


async def change(cluster, statement):
    def run(connection):
        assert connection.execute(text(statement)).rowcount

    await cluster.catalog.write(run)


@pytest.mark.parametrize(
    "rounds", [2, pytest.param(15, marks=pytest.mark.slow)], ids=["few", "many"]
)
async def test_random_flips_give_no_wrong_answer_and_a_rebuild_repairs_them(tmp_path, rounds):
    async with running_cluster(tmp_path, 3, extent_bytes=4 * KIB) as cluster:
        model, key = await fill(cluster, 8 if rounds < 10 else 30)
        right, place, noticed = await answers(cluster, model, key), cluster.data / "catalog.db", 0
        for (_, name), content in model.items():
            status, shown = right[name]
            assert status == 404 if content is None else shown[0] == content
        for seed in range(rounds):
            await cluster.stop_gateway()
            place.write_bytes(flipped(place.read_bytes(), seed, (40, 1, 5)[seed % 3]))
            cluster.url = None
            try:
                await cluster.start_gateway()
            except FullrankError as refusal:
                # From the start itself, or from the sweep that follows it.
                assert cluster.url or REMEDY in str(refusal) or "format version" in str(refusal)
            if cluster.url:
                found = await answers(cluster, model, key)
                failed = {name for name in right if found[name] != right[name]}
                assert {found[name][0] for name in failed} <= {503}, (seed, failed)
                with suppress(FullrankError):
                    await cluster.collect_everything()
                status = await cluster.json("/v1/status")
                assert not failed or REMEDY in " ".join(status["problems"]), (seed, status)
                noticed += status["state"] != "ok"
            else:
                noticed += 1
            await rebuild(cluster)
            assert await answers(cluster, model, key) == right, seed
        assert noticed


def questions(model, key, upload):
    def parts(connection):
        multipart.require_open(connection, upload.bucket, upload.key, upload.id)
        return multipart.parts_of(connection, upload.id)

    def assembled(connection):
        file = assemble(connection, upload, parts(connection), "0" * 32, 0).file
        return file.extents, file.parts

    def content(connection, name):
        version = files.require(connection, *name)
        offsets = range(0, version.size, KIB)
        extents = [placed_extents.extent_at(connection, version.id, offset) for offset in offsets]
        shapes = [(x.id, x.start, x.size, x.digest, x.shape) for x in extents]
        return version, shapes, versions.parts_of(connection, version)

    return {
        **{name: partial(content, name=name) for name in model},
        **{x: partial(files.require_bucket, name=x) for x in ("default", "other", "none")},
        **{
            f"list {bucket} {prefix} {delimiter}": partial(
                files.list_page, bucket=bucket, query=Query(prefix, delimiter, "", 1000)
            )
            for bucket in ("default", "other")
            for prefix, delimiter in (("", ""), ("", "/"), ("folder1/", ""))
        },
        "key": partial(keys.find, key=key.id),
        "keys": keys.all_keys,
        "buckets": files.all_buckets,
        "parts": parts,
        "assembled": assembled,
    }


async def results(directory, asked, content):
    """Return the answers of a catalog with this content, and leave out those that are errors."""

    def ask(connection, question):
        with suppress(NotFoundError):
            return question(connection)

    (place := directory / "flipped.db").with_suffix(".db-wal").unlink(missing_ok=True)
    place.write_bytes(content)
    found = {}
    with suppress(FullrankError):
        async with open_catalog(place) as catalog:
            for name, question in asked.items():
                with suppress(FullrankError):
                    found[name] = await catalog.look_up(ask, question)
    return found


@pytest.mark.parametrize(
    "rounds", [25, pytest.param(400, marks=pytest.mark.slow)], ids=["few", "many"]
)
async def test_random_flips_give_no_query_a_wrong_result(tmp_path, rounds):
    async with running_cluster(tmp_path, 3, extent_bytes=4 * KIB) as cluster:
        asked = questions(
            *await fill(cluster, 8 if rounds < 100 else 60), await unfinished(cluster)
        )
    sound = (cluster.data / "catalog.db").read_bytes()
    right, refused = await results(tmp_path, asked, sound), 0
    assert right.keys() == asked.keys()
    for seed in range(rounds):
        found = await results(tmp_path, asked, flipped(sound, seed, (1, 5, 40)[seed % 3]))
        assert found == {name: right[name] for name in found}, seed
        refused += len(found) < len(right)
    assert refused > rounds / 5


@pytest.mark.slow
async def test_each_kind_of_damage_is_refused_named_and_found_by_a_scrub(launch):
    cluster = await launch(3, extent_bytes=4 * KIB)
    model, key = await fill(cluster, 3)
    right = await answers(cluster, model, key)
    assert (await scrub(cluster))["state"] == "done"
    for table, column, value in (
        ("versions", "size", "size - 1"),
        ("versions", "etag", "'another'"),
        ("extents", "start", "start + 1"),
        ("access_keys", "document", "substr(document, 2)"),
        ("buckets", "code", "'rep-1'"),
        ("records", "number", "number - 1"),
        ("extents", "nodes", "'x' || nodes"),
    ):
        await cluster.catalog.write(
            lambda x, table=table: x.execute(text(f"CREATE TABLE sound AS SELECT * FROM {table}"))
        )
        await change(cluster, f"UPDATE {table} SET {column} = {value}")
        assert REMEDY in (await scrub(cluster))["error"], column
        await require_named(cluster)
        found = await answers(cluster, model, key)
        assert {found[name][0] for name in right if found[name] != right[name]} <= {503}, column
        same = (
            f"sound.{x.name} = {table}.{x.name}" for x in schema.metadata.tables[table].primary_key
        )
        old = f"SELECT {column} FROM sound WHERE {' AND '.join(same)}"
        await change(cluster, f"UPDATE {table} SET {column} = ({old})")
        await cluster.catalog.write(lambda x: x.execute(text("DROP TABLE sound")))
        assert (await scrub(cluster))["state"] == "done", column
    assert await answers(cluster, model, key) == right
    assert (await cluster.json("/v1/status"))["state"] == "ok"


@pytest.mark.parametrize("damage", ["due", "garbage", "no extent", "no file", "no record"])
async def test_damage_costs_no_piece_and_no_record(launch, damage):
    cluster = await launch(3, quarantine=0)
    await cluster.put("precious", noise(KIB), "mds-2-1")
    node, piece = await cluster.piece("precious", 0)

    def held():
        return [(x.pieces(), x.query("SELECT body FROM records")) for x in cluster.nodes]

    before = held()
    for statement in {
        "due": ["UPDATE versions SET collect_after = 0"],
        "no extent": ["DELETE FROM extents"],
        "no file": ["DELETE FROM files", "UPDATE versions SET collect_after = 0"],
        "no record": [
            "DELETE FROM records",
            "UPDATE state SET horizon = (SELECT max(last_number) FROM runs)",
        ],
    }.get(damage, []):
        await change(cluster, statement)
    if damage == "garbage":
        row = insert(schema.garbage).values(node=node.id, name=piece, due=0)
        await cluster.catalog.write(lambda connection: connection.execute(row))
    for distrusted in (range(256), (), range(256)):
        for step in (
            partial(cluster.services.sweeper.sweep, distrusted),
            cluster.collect_everything,
        ):
            with suppress(CatalogDamagedError):
                await step()
    assert held() == before
    await require_named(cluster)
    assert (await cluster.http.get(path_of("precious"))).status_code in (200, 503)
    assert (await cluster.http.get("/v1/catalog")).status_code == 503
    await rebuild(cluster)
    assert await cluster.get("precious") == noise(KIB)


async def test_a_damaged_record_is_not_sent_to_the_nodes(launch):
    cluster = await launch(3)
    await cluster.put("precious", noise(KIB), "mds-2-1")
    holder = next(node for node in cluster.nodes if node.query("SELECT number FROM records"))
    holder.query("DELETE FROM records")
    before = [node.query("SELECT number FROM records") for node in cluster.nodes]
    await change(cluster, "UPDATE records SET number = number + 1024")
    with pytest.raises(CatalogDamagedError):
        await cluster.services.sweeper.sweep()
    assert [node.query("SELECT number FROM records") for node in cluster.nodes] == before
    assert await cluster.get("precious") == noise(KIB)


async def test_a_scrub_holds_the_records_against_the_nodes_copies(launch):
    """As when the damage is older than the checksums."""
    cluster = await launch(3)
    await cluster.put("gone", b"", "mds-2-1")
    await cluster.services.files.delete("default", "gone")

    def alter(connection):
        (kept,) = records.page(connection, b"", 10)
        # The same entry, with a field that readers skip.
        body = bytes([kept.record.body[0], kept.record.body[1] + 1]) + kept.record.body[2:]
        record = structs.replace(kept.record, body=body + b"\xa1x\x00")
        records.save(
            connection, Head.of(structs.replace(kept, record=record)), Head.of(kept), Deltas()
        )

    await cluster.catalog.write(alter)
    assert "differs from a node's copy" in (await scrub(cluster))["error"]


async def test_a_start_finds_damage_that_no_request_has_met(launch):
    cluster = await launch(3)
    await cluster.put("unread", noise(KIB), "mds-2-1")
    await change(cluster, "UPDATE versions SET size = size - 1")
    await cluster.start_gateway(sweep=False)
    await eventually(lambda: cluster.catalog.damage.cause)
    await require_named(cluster)
    assert "fullrank_catalog_damaged 1" in (await cluster.http.get("/metrics")).text


@pytest.mark.postgresql
async def test_a_page_that_postgresql_cannot_read_is_named_and_rebuilt(
    tmp_path, postgresql, database
):
    query = text("SELECT current_setting('data_directory'), pg_relation_filepath('extents')")
    async with running_cluster(tmp_path, 3, catalog_url=database) as cluster:
        await cluster.put("precious", noise(KIB), "mds-2-1")
        table = Path(*await cluster.catalog.read(lambda x: x.execute(query).one()))
        await cluster.stop_gateway()
        postgresql.execute("CHECKPOINT")
        postgresql.stop()
        with table.open("r+b") as file:
            file.write(b"\xff" * 32)
        postgresql.start()
        await cluster.start_gateway(sweep=False)
        assert (await cluster.http.get(path_of("precious"))).status_code == 503
        await require_named(cluster)
        await rebuild(cluster)
        assert await cluster.get("precious") == noise(KIB)


async def test_no_listing_passes_over_a_file_whose_row_is_known_to_be_lost(launch):
    """A client that mirrors the listing would delete its own copy."""
    cluster = await launch(2)
    await cluster.put("precious", b"data", "rep-2")
    await change(cluster, "DELETE FROM files")
    assert REMEDY in (await scrub(cluster))["error"]
    for path in ("/v1/files/default", "/v1/buckets"):
        response = await cluster.http.get(path)
        assert (response.status_code, REMEDY in response.text) == (503, True)


async def test_no_listing_passes_over_a_file_whose_row_is_lost_unnoticed(launch):
    cluster = await launch(2)
    await cluster.services.buckets.put("other", "rep-2")
    for key in ("a", "b/c", "d"):
        await cluster.put(key, b"", bucket="other")
    await change(cluster, "DELETE FROM files")
    for query in (Query("", "", "", 9), Query("", "/", "a", 1), Query("b/", "", "", 9)):
        with pytest.raises(CatalogDamagedError):
            await cluster.catalog.read(files.list_page, "other", query)
    assert (await cluster.http.delete("/v1/buckets/other")).status_code == 503


async def test_no_page_that_miscounts_its_entries_gives_a_query_a_wrong_result(tmp_path):
    async with running_cluster(tmp_path, 3, extent_bytes=4 * KIB) as cluster:
        asked = questions(*await fill(cluster, 4), await unfinished(cluster))
    sound = (cluster.data / "catalog.db").read_bytes()
    right, refused = await results(tmp_path, asked, sound), set()
    for page in range(PAGE, len(sound), PAGE):
        # In a leaf, this byte ends the number of entries.
        if sound[page] in LEAVES and (count := sound[page + 4]) > 1:
            damaged = sound[: page + 4] + bytes([count - 1]) + sound[page + 5 :]
            found = await results(tmp_path, asked, damaged)
            assert found == {name: right[name] for name in found}, page // PAGE
            refused |= right.keys() - found.keys()
    assert refused >= {"list other  ", "buckets", "parts", "assembled"}


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE parts SET number = 3 WHERE number = 1",
        "DELETE FROM parts WHERE number = 2",
        "UPDATE extents SET piece_digests = substr(piece_digests, 4)",
        "UPDATE uploads SET completed = ''",
    ],
)
async def test_a_damaged_upload_is_not_completed(launch, statement):
    cluster = await launch(3)
    upload = await unfinished(cluster)
    await change(cluster, statement)
    with pytest.raises(CatalogDamagedError):
        await cluster.services.multipart.complete("default", upload.key, upload.id, AS_LISTED)
    assert (await cluster.http.head(path_of(upload.key))).status_code == 404


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE versions SET is_part = TRUE",
        "INSERT INTO doubtful_records SELECT subject, number, 'node', body, 0, 0 FROM records",
    ],
)
async def test_a_check_finds_the_damage_that_stops_listings_or_sweeps(launch, statement):
    cluster = await launch(2)
    await cluster.put("file", b"")
    await change(cluster, statement)
    with pytest.raises(CatalogDamagedError):
        await check_catalog(cluster.cluster)
