"""Access keys' secrets are in no file in the clear, and follow the cluster secret."""

import asyncio
import sqlite3
import subprocess
from contextlib import closing

import psycopg
import pytest
from botocore.exceptions import ClientError
from msgspec import structs

from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import AccessKey, KeyRevoked
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.catalog.upkeep import clear_copies
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.protocol.access import Access, fingerprint
from fullrank_node.protocol.wire import Record, Stamp
from tests.gateway.keys import bearer, make_key, revoke, status_for
from tests.harness import ACCESS, SECRET, eventually, noise
from tests.releases.frozen import frozen_cluster, s3_client

NEW = "the-cluster-secret-that-follows"
KEY = AccessKey("FRM4ZQ7T2KXW5BJD3HNA", "5e" * 20, "backups", True, ("archive",), 1)


def files_with(directory, *keys):
    """Search the raw bytes. Closing a file in this process would drop the locks of SQLite."""
    wanted = [f"-e{key['secret_key']}" for key in keys]
    found = subprocess.run(["grep", "-rlF", *wanted, "."], cwd=directory, capture_output=True)
    return sorted(line.removeprefix("./") for line in found.stdout.decode().splitlines())


def postgresql_files_with(database, *keys):
    with psycopg.connect(database, autocommit=True) as connection:
        connection.execute("CHECKPOINT")
        ((folder,),) = connection.execute(
            "SELECT current_setting('data_directory') || '/base/' || oid FROM pg_database "
            "WHERE datname = current_database()"
        )
    return files_with(folder, *keys)


def keys_of(frozen):
    return frozen.manifest["key"], frozen.manifest["revoked_key"]


async def rebuild(cluster, access=ACCESS):
    await cluster.stop_gateway()
    urls = [node.address.url for node in cluster.nodes if node.running]
    return await rebuild_catalog(
        cluster.data, urls, access, cluster.tuning, catalog_url=cluster.catalog_url
    )


async def restart_with(cluster, secret):
    await cluster.stop_gateway()
    for node in cluster.nodes:
        if node.running:
            await node.stop()
            node.settings["secret"] = secret
            await node.start()
    cluster.settings["secret"] = secret
    await cluster.start_gateway()
    await cluster.services.resealer.step()


async def test_a_seal_opens_only_under_its_secret_its_cluster_and_its_rights():
    sealer = await Keyring(ACCESS, "one").sealer()
    sealed = sealer.seal(KEY)
    assert sealer.open(entries.decode(body := entries.encode(sealed))) == KEY
    assert KEY.secret.encode() not in body
    assert fingerprint(SECRET).encode() not in body
    assert sealer.seal(KEY).seals != sealed.seals
    for change in ({"read_only": False}, {"buckets": ()}, {"id": KEY.id[:-1] + "B"}):
        assert sealer.open(structs.replace(sealed, **change)) is None
    for other in (Keyring(Access(NEW), "one"), Keyring(ACCESS, "two")):
        stranger = await other.sealer()
        relabelled = structs.replace(sealed.seals[0], label=min(stranger.labels))
        assert stranger.open(structs.replace(sealed, seals=(*sealed.seals, relabelled))) is None
    # So that 0.1.0 refuses a sealed key by its version, and reads a revocation.
    assert (body[0], entries.encode(KeyRevoked(KEY.id))[0]) == (2, 1)


async def test_a_new_key_is_in_no_file_and_no_backup(launch, tmp_path):
    cluster = await launch(2)
    key = await make_key(cluster)
    (tmp_path / "backup").write_bytes((await cluster.http.get("/v1/catalog")).content)
    assert len(files_with(tmp_path, {"secret_key": key["id"]})) >= 3
    assert files_with(tmp_path, key) == []
    assert await status_for(cluster, key) == 200


@pytest.mark.sqlite
async def test_the_upgrade_erases_every_clear_copy_also_on_a_node_that_returns(tmp_path):
    async with frozen_cluster("0.1.0", tmp_path) as cluster:
        keys, late = keys_of(cluster), cluster.nodes[0]
        whole = (cluster.data / "catalog.db").read_bytes()
        (cluster.data / "catalog.db.moved").write_bytes(whole)
        (cluster.data / "catalog.db.20260101-120000-beef").write_bytes(bytes(4096) + whole[4096:])
        (cluster.data / "catalog.db.mine").write_bytes(whole)
        assert len(files_with(tmp_path, *keys)) >= len(cluster.nodes) + 4
        await late.stop()
        await cluster.start_gateway()
        (tmp_path / "backup").write_bytes((await cluster.http.get("/v1/catalog")).content)
        await cluster.services.resealer.step()
        left = ["gateway/catalog.db.mine", "node0/store.db"]
        await eventually(lambda: files_with(tmp_path, *keys) == left)

        await late.start()
        await cluster.cluster.refresh()
        await cluster.services.resealer.step()
        await eventually(lambda: files_with(tmp_path, *keys) == left[:1])
        assert [await status_for(cluster, key) for key in keys] == [200, 401]
        with closing(sqlite3.connect(cluster.data / "catalog.db.moved")) as old:
            ((document,),) = old.execute("SELECT document FROM access_keys")
        opened = (await Keyring(ACCESS, cluster.cluster.id).sealer()).open(
            entries.decode(b"\2" + document)
        )
        assert opened.secret == keys[0]["secret_key"]


@pytest.mark.slow
async def test_a_node_erases_revoked_keys_from_the_pages_that_pieces_have_taken_over(
    launch, tmp_path, monkeypatch
):
    cluster = await launch(1)
    await cluster.put("small", noise(100), "rep-1")
    await cluster.stop_gateway()
    await (node := cluster.nodes[0]).stop()
    # As 0.1.0 does it, on a build of SQLite that zeroes nothing.
    connect = sqlite3.connect

    def connect_without_zeroing(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA secure_delete = OFF")
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect_without_zeroing)
    with closing(sqlite3.connect(node.directory / "store.db", isolation_level=None)) as store:
        store.executescript("PRAGMA secure_delete = OFF; PRAGMA user_version = 0")
        for turn in range(20):
            store.execute("BEGIN")
            rows = [(number.to_bytes(16), entries.encode(KEY)) for number in range(100)]
            store.executemany("INSERT INTO records VALUES (?, 1, x'', ?)", rows)
            store.execute("DELETE FROM records WHERE checksum = x''")
            rows = [(f"{turn * 4 + x:032x}-000-00000000", noise(2500)) for x in range(4)]
            store.executemany("INSERT INTO pieces VALUES (?, ?)", rows)
            store.execute("COMMIT")
        # So that the keys are left only in pages of the table of pieces.
        query = "SELECT sql FROM sqlite_master WHERE name = 'records'"
        store.executescript(f"""
            PRAGMA secure_delete = ON; ALTER TABLE records RENAME TO old_rows;
            {store.execute(query).fetchone()[0]};
            INSERT INTO records SELECT * FROM old_rows; DROP TABLE old_rows;
        """)
    before, key = node.query("SELECT stored FROM pieces ORDER BY name"), {"secret_key": KEY.secret}
    assert files_with(tmp_path, key) == ["node0/store.db"]
    await node.start()
    await eventually(lambda: node.query("PRAGMA user_version") == [1])
    assert files_with(tmp_path, key) == []
    assert node.query("SELECT stored FROM pieces ORDER BY name") == before
    assert (await rebuild(cluster)).files == 1


@pytest.mark.slow
async def test_a_clear_key_that_an_old_gateway_sends_to_a_new_node_is_erased_too(launch, tmp_path):
    cluster = await launch(1)
    await cluster.put("small", noise(100), "rep-1")
    (member,), key = cluster.cluster.usable(), {"secret_key": KEY.secret}
    subject = entries.subject_of(KEY)
    await member.client.put_records([Record(subject, 1, entries.encode(KEY))], Stamp())
    assert files_with(tmp_path, key)
    revocation = Record(subject, 2, entries.encode(KeyRevoked(KEY.id)))
    await member.client.put_records([revocation], Stamp())
    await eventually(lambda: not files_with(tmp_path, key))


@pytest.mark.slow
@pytest.mark.sqlite
async def test_a_rebuild_from_the_nodes_of_the_release_writes_no_clear_copy(tmp_path):
    async with frozen_cluster("0.1.0", tmp_path) as cluster:
        report = await rebuild(cluster)
        assert report.old_catalog
        assert files_with(cluster.data, *keys_of(cluster)) == []
        await cluster.start_gateway()
        await cluster.services.resealer.step()
        await eventually(lambda: not files_with(tmp_path, *keys_of(cluster)))
        assert [await status_for(cluster, key) for key in keys_of(cluster)] == [200, 401]


@pytest.mark.slow
@pytest.mark.sqlite
async def test_an_upgrade_with_the_wrong_secret_seals_nothing_under_it(tmp_path):
    async with frozen_cluster("0.1.0", tmp_path) as cluster:
        cluster.settings["secret"] = NEW
        await cluster.start_gateway()
        await cluster.services.resealer.step()
        assert (await cluster.http.get("/v1/catalog")).status_code == 503
        del cluster.settings["secret"]
        await cluster.start_gateway()
        assert await status_for(cluster, cluster.manifest["key"]) == 200
        assert files_with(cluster.data, *keys_of(cluster)) == []


@pytest.mark.postgresql
async def test_the_upgrade_leaves_no_clear_copy_in_the_files_of_postgresql(tmp_path, database):
    async with frozen_cluster("0.1.0", tmp_path, database) as cluster:
        with psycopg.connect(database, autocommit=True) as connection:
            connection.execute("ANALYZE")
        assert len(postgresql_files_with(database, *keys_of(cluster))) >= 2
        # While a reader's snapshot lasts, PostgreSQL copies the old rows into a rewritten table.
        with psycopg.connect(database) as reader, psycopg.connect(database, autocommit=True) as own:
            reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            reader.execute("SELECT 1")
            documents = "SELECT document FROM access_keys"
            clear = own.execute(documents).fetchall()
            starting = asyncio.create_task(cluster.start_gateway())
            await eventually(lambda: own.execute(documents).fetchall() != clear)
            await asyncio.wait([starting], timeout=0.3)
        await starting
        assert postgresql_files_with(database, *keys_of(cluster)) == []
        assert await status_for(cluster, cluster.manifest["key"]) == 200


@pytest.mark.postgresql
async def test_an_erasure_that_a_long_transaction_prevents_is_tried_again(
    tmp_path, database, caplog
):
    async with frozen_cluster("0.1.0", tmp_path, database) as cluster:
        with psycopg.connect(database) as reader:
            reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            reader.execute("SELECT 1")
            await cluster.start_gateway(sweep=False, erase_interval=0)
            assert "keeps the access keys' old secrets from being erased" in caplog.text
            assert await cluster.cluster.catalog.read(clear_copies.may_remain)
            assert postgresql_files_with(database, *keys_of(cluster))
        await cluster.services.resealer.step()
        assert postgresql_files_with(database, *keys_of(cluster)) == []
        assert not await cluster.cluster.catalog.read(clear_copies.may_remain)
        assert await status_for(cluster, cluster.manifest["key"]) == 200


@pytest.mark.slow
async def test_with_the_secret_lost_the_files_return_and_the_keys_are_named(launch):
    cluster = await launch(2)
    key = await make_key(cluster)
    await cluster.put("file", b"data")
    await restart_with(cluster, NEW)
    report = await rebuild(cluster, Access(NEW))
    assert (report.files, report.unusable_keys) == (1, [key["id"]])
    await restart_with(cluster, NEW)

    assert await cluster.get("file") == b"data"
    assert key["id"] in str((await cluster.json("/v1/status"))["notices"])
    assert [x["needs_replacement"] for x in (await cluster.json("/v1/keys"))["keys"]] == [True]
    refusal = await cluster.http.get("/v1/buckets", headers=bearer(key["token"]))
    assert (refusal.status_code, "needs replacement" in refusal.text) == (401, True)
    with (
        closing(s3_client(cluster.s3_url, key)) as s3,
        pytest.raises(ClientError, match=r"InvalidAccessKeyId.*needs replacement"),
    ):
        await asyncio.to_thread(s3.list_buckets)

    await restart_with(cluster, f"{NEW} {SECRET}")
    await restart_with(cluster, NEW)
    assert await status_for(cluster, key) == 200
    await revoke(cluster, key)
    assert (await cluster.json("/v1/status"))["notices"] == []


@pytest.mark.slow
async def test_a_backup_with_the_old_seals_counts_as_behind_the_nodes(launch):
    cluster = await launch(2, catalog_url=None)
    key = await make_key(cluster)
    backup = (await cluster.http.get("/v1/catalog")).content
    await restart_with(cluster, f"{SECRET} {NEW}")
    await restart_with(cluster, NEW)
    await cluster.stop_gateway()
    (cluster.data / "catalog.db").write_bytes(backup)
    await cluster.start_gateway()
    assert "catalog rebuild" in str((await cluster.json("/v1/status"))["problems"])
    assert (await rebuild(cluster, Access(NEW))).unusable_keys == []
    await cluster.start_gateway()
    assert await status_for(cluster, key) == 200


@pytest.mark.slow
async def test_a_reseal_does_not_outrank_a_revocation_that_a_rebuild_missed(launch):
    cluster = await launch(4)
    key = await make_key(cluster)
    unaware, aware = cluster.nodes[:2], cluster.nodes[2:]
    for node in unaware:
        await node.stop()
    await cluster.cluster.refresh()
    await revoke(cluster, key)
    await cluster.stop_gateway()
    for node in aware:
        await node.stop()
    for node in unaware:
        await node.start()
    await rebuild(cluster)
    await restart_with(cluster, f"{SECRET} {NEW}")
    assert await status_for(cluster, key) == 200

    for node in aware:
        await node.start()
    await cluster.cluster.refresh()
    await cluster.services.resealer.step()
    await cluster.services.sweeper.sweep()
    assert await status_for(cluster, key) == 401
    await rebuild(cluster)
    await cluster.start_gateway()
    assert await status_for(cluster, key) == 401
