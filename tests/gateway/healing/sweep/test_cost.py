"""What sweeps, the collector and a start read does not depend on the number of files."""

import random
from collections import Counter

import pytest
from sqlalchemy import Pool, event, insert, select

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.layout import garbage
from fullrank_gateway.catalog.upkeep import checks
from fullrank_gateway.healing.sweep.inventory import count_strays
from tests.gateway.healing.support import delete, put_files, take_down
from tests.gateway.healing.sweep.test_garbage import plant_stray
from tests.harness import eventually

ROWS = 5_000


@pytest.fixture
def steps():
    """SQLite's instructions, which are several for each row that a query passes."""
    counted = Counter()

    def count(driver, *_):
        driver.set_progress_handler(lambda: counted.update(all=20), 20)

    event.listen(Pool, "checkout", count)
    yield counted
    event.remove(Pool, "checkout", count)


def pad(connection, down):
    """Add rows that no total counts, so that nothing has a reason to read them."""
    rng = random.Random(0)
    extent = connection.execute(select(schema.extents)).first()._asdict()
    version = connection.execute(select(schema.versions)).first()._asdict()
    record = connection.execute(select(schema.records)).first()._asdict()
    record |= {"holder_set": 1, "saved": 1e15}
    ids = [rng.randbytes(16).hex() for _ in range(ROWS)]
    for table, rows in {
        schema.versions: [version | {"id": x, "collect_after": None} for x in ids],
        schema.extents: [extent | {"id": x, "version": x} for x in ids],
        schema.records: [record | {"subject": bytes.fromhex(x), "tombstone": x < "8"} for x in ids],
        schema.garbage: [{"node": down, "name": f"{x}-000-00000000", "due": 0} for x in ids],
    }.items():
        connection.execute(insert(table), rows)


async def test_sweeps_and_the_collector_read_only_what_is_due(launch, steps):
    cluster = await launch(5, catalog_url=None)
    sweeper, down = cluster.services.sweeper, cluster.nodes[0]
    await take_down(cluster, down)
    await cluster.repair(down)
    await cluster.put("first", b"data", "rep-2")
    await plant_stray((await cluster.holders("first"))[0])
    await sweeper.sweep()

    async def cost(prefix):
        await put_files(cluster, 2, 100, "mds-2-1", prefix)
        await cluster.services.scheduler.fold_totals()
        cluster.retune(garbage_delay=0)
        await delete(cluster, f"{prefix}0")
        steps.clear()
        await sweeper.sweep()
        await sweeper.collect()
        assert await count_strays(cluster.cluster) == 1
        return steps["all"]

    few = await cost("few")
    await cluster.catalog.write(pad, down.id)
    many = await cost("many")
    # The deleted files' pieces and tombstones have gone.
    assert len(cluster.pieces()) == 2 + 2 * 3 + 1
    assert sum(len(node.query("SELECT subject FROM records")) for node in cluster.nodes) == 3 * 2
    assert 0 < many < few + ROWS / 2


async def test_an_idle_collector_reads_the_garbage_of_no_node(launch, monkeypatch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "rep-1")
    (holder,), asked, due_pieces = await cluster.holders("file"), [], garbage.due_pieces
    monkeypatch.setattr(garbage, "due_pieces", lambda *x: asked.append(x[1]) or due_pieces(*x))
    await cluster.services.sweeper.collect()
    assert asked == []
    await delete(cluster, "file")
    await cluster.collect_everything()
    assert set(asked) == {holder.id}


@pytest.mark.slow
async def test_a_start_checks_only_a_sample_of_a_large_catalog(launch, monkeypatch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    await cluster.catalog.write(pad, "a node that has gone")
    calls = []
    for name in ("check_structure", "check_small_tables", "check_records", "check_versions"):
        monkeypatch.setattr(checks, name, lambda *_, name=name: calls.append(name))
    await cluster.start_gateway(sweep=False)
    await eventually(lambda: "check_versions" in calls)
    assert calls == ["check_records", "check_versions"]
