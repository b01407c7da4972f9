"""Converting the catalog of 0.1.0. `test_releases` reads what comes of it."""

import asyncio
import logging
import sqlite3
from contextlib import closing, suppress

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.journal import records, references
from fullrank_gateway.catalog.migrations import v5_rows
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.upkeep import unchecked_rows
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_gateway.fault_points import ARMED, FaultPoint
from fullrank_gateway.healing.sweep.catalog_check import CatalogWatch
from tests.gateway.catalog.test_damage import rebuild, require_named
from tests.gateway.healing.sweep.test_garbage import plant_stray
from tests.harness import path_of
from tests.releases.frozen import frozen_cluster
from tests.totals import assert_totals_right

OWN_EXTENTS = (
    "SELECT extents.id FROM extents JOIN versions ON version = versions.id WHERE key = :key"
)


class CutOffError(Exception):
    pass


@pytest.fixture
async def cluster(tmp_path, catalog_url, monkeypatch):
    monkeypatch.setattr(v5_rows, "ROWS_PER_PAGE", 3)
    async with frozen_cluster("0.1.0", tmp_path, catalog_url) as harness:
        harness.place = catalog_url or harness.data / "catalog.db"
        yield harness


def differences(connection):
    only_own = {"include_name": lambda name, *_: "fullrank_reserve" not in str(name)}
    return compare_metadata(MigrationContext.configure(connection, opts=only_own), schema.metadata)


async def assert_whole(cluster):
    await cluster.start_gateway()
    assert await cluster.catalog.read(differences) == []
    await cluster.catalog.read(assert_totals_right)
    assert (await cluster.json("/v1/status"))["files"] == len(cluster.manifest["files"])
    scrub = await cluster.finished((await cluster.http.post("/v1/scrubs")).json()["id"])
    assert (scrub["state"], scrub["missing_pieces"]) == ("done", 0)


async def test_a_conversion_that_is_cut_off_after_each_step_goes_on(cluster, monkeypatch, caplog):
    async def cut_off():
        raise CutOffError

    monkeypatch.setitem(ARMED, FaultPoint.MIGRATION_STEP, cut_off)
    cuts = 0
    with caplog.at_level(logging.WARNING):
        while True:
            try:
                async with open_catalog(cluster.place):
                    break
            except CutOffError:
                cuts += 1
    assert cuts > len(cluster.manifest["files"]) / 3 * 2
    assert caplog.text.count("Converting the catalog to format 5") == cuts
    await assert_whole(cluster)


@pytest.mark.postgresql
async def test_gateways_that_start_together_share_the_conversion(tmp_path, database, monkeypatch):
    async def open_once():
        async with open_catalog(database):
            pass

    monkeypatch.setattr(v5_rows, "ROWS_PER_PAGE", 2)
    async with frozen_cluster("0.1.0", tmp_path, database) as cluster:
        await asyncio.gather(open_once(), open_once(), open_once())
        await assert_whole(cluster)


async def test_the_records_of_files_are_kept_as_references_and_stay_the_same(cluster):
    await cluster.start_gateway(sweep=False)
    on_nodes = {body for node in cluster.nodes for body in node.query("SELECT body FROM records")}
    built_in = [file for file in cluster.manifest["files"] if not file["code"].startswith("own-")]
    heads = await cluster.catalog.read(records.heads_after, b"", 1_000)
    short = [head for head in heads if references.version_in(head.stored)]
    assert len(short) == len(built_in) < len(heads)
    whole = await cluster.catalog.read(records.with_bodies, short)
    assert {placed.record.body for placed in whole} <= on_nodes


@pytest.mark.sqlite
@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM pieces WHERE position = 1 AND extent IN ({extents})",
        "UPDATE pieces SET state = 'odd' WHERE extent IN ({extents})",
        "UPDATE pieces SET copy = -1 WHERE extent IN ({extents})",
        "UPDATE pieces SET digest = zeroblob(32) WHERE extent IN ({extents})",
        "UPDATE versions SET code = 'nonesuch' WHERE key = :key",
        "UPDATE versions SET headers = x'c1' WHERE key = :key",
    ],
)
async def test_one_damaged_file_does_not_stop_the_conversion(cluster, statement):
    damaged, *sound = sorted(cluster.manifest["files"], key=lambda file: -file["size"])
    with closing(sqlite3.connect(cluster.place)) as connection, connection:
        key = {"key": damaged["key"].encode()}
        assert connection.execute(statement.format(extents=OWN_EXTENTS), key).rowcount
    await cluster.start_gateway(sweep=False)
    answer = await cluster.http.get(path_of(damaged["key"], damaged["bucket"]))
    assert (answer.status_code, "catalog rebuild" in answer.text) == (503, True)
    for file in sound:
        assert len(await cluster.get(file["key"], file["bucket"])) == file["size"]


OWN_VERSION = "(SELECT id FROM versions WHERE key = :key)"
LOSSES = {
    "a piece": [f"DELETE FROM pieces WHERE position = 1 AND extent IN ({OWN_EXTENTS})"],
    "extents": [
        f"DELETE FROM pieces WHERE extent IN ({OWN_EXTENTS})",
        f"DELETE FROM extents WHERE version IN {OWN_VERSION}",
    ],
    "the version": ["DELETE FROM versions WHERE key = :key"],
    "the name": ["DELETE FROM files WHERE key = :key"],
    "the record": ["DELETE FROM records WHERE subject = :subject"],
    "all but the extents": [
        "DELETE FROM versions WHERE key = :key",
        "DELETE FROM files WHERE key = :key",
        "DELETE FROM records WHERE subject = :subject",
    ],
    "all but the record": [
        f"DELETE FROM pieces WHERE extent IN ({OWN_EXTENTS})",
        f"DELETE FROM extents WHERE version IN {OWN_VERSION}",
        "DELETE FROM versions WHERE key = :key",
        "DELETE FROM files WHERE key = :key",
    ],
}


def held(cluster):
    subjects = (x for node in cluster.nodes for x in node.query("SELECT subject FROM records"))
    return {*cluster.pieces(), *subjects}


def lose(cluster, statements):
    """Return the file that has lost rows."""
    file = max(cluster.manifest["files"], key=lambda file: file["size"])
    subject = entries.subject_of(entries.FileDeleted(file["bucket"], file["key"]))
    with closing(sqlite3.connect(cluster.place)) as connection, connection:
        for statement in statements:
            names = {"key": file["key"].encode(), "subject": subject}
            assert connection.execute(statement, names).rowcount
    return file


async def try_to_delete(cluster):
    for _ in range(2):
        for step in (cluster.services.sweeper.sweep, cluster.collect_everything):
            with suppress(CatalogDamagedError):
                await step()


@pytest.fixture
def unwatched(monkeypatch):
    """As with a large catalog, of which a start checks next to nothing."""
    monkeypatch.setattr(CatalogWatch, "run", lambda _: asyncio.sleep(0))


@pytest.mark.sqlite
@pytest.mark.parametrize(
    "loss", [pytest.param(x, marks=() if x == "extents" else pytest.mark.slow) for x in LOSSES]
)
async def test_rows_lost_before_the_conversion_are_named_at_each_start(cluster, unwatched, loss):
    file, before = lose(cluster, LOSSES[loss]), held(cluster)
    for _ in range(2):
        await cluster.start_gateway(sweep=False, quarantine=0)
        assert "from release 0.1.0" in cluster.catalog.damage.cause
    await require_named(cluster)
    await try_to_delete(cluster)
    assert held(cluster) == before
    await rebuild(cluster)
    assert len(await cluster.get(file["key"], file["bucket"])) == file["size"]
    assert not cluster.catalog.damage.cause


@pytest.mark.sqlite
@pytest.mark.parametrize("loss", ["extents", "all but the extents"])
@pytest.mark.slow
async def test_a_loss_that_the_conversion_overlooks_is_found_before_a_deletion(
    cluster, unwatched, monkeypatch, loss
):
    monkeypatch.setattr(unchecked_rows, "note_damage", lambda _: None)
    lose(cluster, LOSSES[loss])
    await cluster.start_gateway(sweep=False, quarantine=0)
    before = held(cluster)
    await try_to_delete(cluster)
    assert cluster.catalog.damage.is_confirmed
    assert held(cluster) == before


@pytest.mark.slow
async def test_a_sound_conversion_is_checked_once_before_strays_are_deleted(cluster, unwatched):
    await cluster.start_gateway()
    assert not cluster.catalog.damage.cause
    assert await cluster.catalog.read(unchecked_rows.remain)
    stray = await plant_stray(cluster.nodes[0])
    cluster.retune(quarantine=0)
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert stray not in cluster.pieces()
    assert not await cluster.catalog.read(unchecked_rows.remain)
