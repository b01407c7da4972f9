"""A scrape is prompt and cheap whatever the catalog does, and one gateway speaks for it."""

import asyncio
import shutil
import threading

import pytest

from fullrank_gateway.catalog.engine.postgresql import monitor, probe
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.errors import UnavailableError
from fullrank_gateway.safety import exposure
from tests.gateway.healing.support import take_down
from tests.gateway.shared.support import heartbeat
from tests.harness import eventually
from tests.scrapes import scrape, scrape_when

OF_THE_CATALOG = ("files", "queued_repairs", "node_stored_bytes")


def shown(found):
    return [name for name in OF_THE_CATALOG if found.matching(name)]


@pytest.fixture
def assessments(monkeypatch):
    """Counts the readings of the whole catalog. They wait while `may_run` is clear."""

    def spy(*arguments):
        spy.count += 1
        spy.may_run.wait()
        return assess(*arguments)

    assess, spy.count, spy.may_run = exposure.assess, 0, threading.Event()
    spy.may_run.set()
    monkeypatch.setattr("fullrank_gateway.status.monitor.assess", spy)
    return spy


async def test_scrapes_get_the_last_count_while_one_slow_count_runs(launch, assessments):
    cluster = await launch(2)
    await cluster.put("first", b"data")
    assert (await scrape(cluster)).total("files") == 1
    await cluster.put("second", b"data")
    cluster.retune(gauge_patience=0.01)
    assessments.may_run.clear()
    try:
        scrapes = await asyncio.gather(*(scrape(cluster) for _ in range(10)))
        assert [found.total("files") for found in scrapes] == [1] * 10
        await eventually(lambda: assessments.count == 2)
        await take_down(cluster, cluster.nodes[0])
        assert (await scrape(cluster)).total("node_up") == 1
        assert assessments.count == 2
    finally:
        assessments.may_run.set()
    await scrape_when(cluster, lambda found: found.total("files", state="degraded") == 2)


async def test_a_count_is_used_again_until_a_node_changes(launch, assessments):
    cluster = await launch(2, gauge_reuse=1e9)
    await cluster.put("file", b"data")
    ages = [(await scrape(cluster)).total("census_age_seconds") for _ in range(5)]
    assert (assessments.count, ages[0] < ages[-1]) == (1, True)
    await take_down(cluster, cluster.nodes[0])
    assert (await scrape(cluster)).by("files", "state") == {"degraded": 1}


async def test_only_the_leader_counts_the_files(pair, catalog_url, tmp_path, assessments):
    first, second = await pair(2, catalog_url=catalog_url or f"sqlite://{tmp_path / 'shared.db'}")
    await second.put("file", b"data")
    other = await scrape(second)
    assert (other.total("gateway_healing"), shown(other), assessments.count) == (0, [], 0)
    healing = await scrape(first)
    assert (healing.total("gateway_healing"), healing.total("files")) == (1, 1)
    assert healing.total("node_up") == other.total("node_up") == 2
    await first.stop_gateway()
    await heartbeat(second)
    other = await scrape(second)
    assert (other.total("gateway_healing"), other.total("files")) == (1, 1)


async def test_a_catalog_that_fails_is_reported_in_place_of_its_figures(launch, monkeypatch):
    def fail(_):
        raise UnavailableError("The catalog failed: disk I/O error.")

    cluster = await launch(1)
    assert (await scrape(cluster)).total("catalog_up") == 1
    with monkeypatch.context() as patch:
        patch.setattr(repair_queue, "count", fail)
        found = await scrape(cluster)
        assert (found.total("catalog_up"), shown(found)) == (0, [])
    assert shown(await scrape(cluster)) == [*OF_THE_CATALOG]


@pytest.mark.parametrize("catalog_url", [None])
async def test_a_catalog_that_is_behind_claims_no_files(launch):
    cluster = await launch(1)
    await cluster.put("file", b"data", "rep-1")
    assert (await scrape(cluster)).total("catalog_behind") == 0
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    await cluster.start_gateway()
    found = await scrape(cluster)
    assert (found.total("catalog_behind"), found.total("catalog_up"), shown(found)) == (1, 1, [])


@pytest.mark.postgresql
async def test_a_frozen_database_holds_up_no_scrape(launch, database, postgresql, monkeypatch):
    monkeypatch.setattr(monitor, "PING_SECONDS", 0.05)
    cluster = await launch(1, catalog_url=database, heartbeat_interval=0.05)
    assert shown(await scrape(cluster)) == [*OF_THE_CATALOG]
    cluster.retune(gauge_patience=0.01)
    with postgresql.frozen(), monkeypatch.context() as patch:
        patch.setattr(probe, "PATIENCE_SECONDS", 0.2)
        found = await scrape_when(cluster, lambda found: not found.total("catalog_up"))
        assert (shown(found), found.total("node_up")) == ([], 1)
    found = await scrape_when(cluster, lambda found: shown(found) == [*OF_THE_CATALOG])
    assert found.total("catalog_up") == 1
