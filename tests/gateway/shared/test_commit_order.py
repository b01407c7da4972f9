"""What must hold while one gateway's change is overtaken by another's with a higher number."""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest

from fullrank.errors import SetupError
from fullrank_gateway.catalog.engine.postgresql import monitor, options
from fullrank_gateway.catalog.engine.postgresql.probe import Probe
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.upkeep.moving import move_catalog
from fullrank_gateway.fault_points import FaultPoint
from fullrank_node.protocol.ranges import RANGES
from tests.faults import holding
from tests.gateway.api.rest.support import problem
from tests.gateway.shared.support import number_of
from tests.harness import NEVER, path_of

pytestmark = pytest.mark.postgresql

# How long something is given to end, which ought to be waiting.
_A_WHILE = 0.5


@pytest.fixture
def catalog_url(database):
    return database


@pytest.fixture(autouse=True)
def no_commit_is_cut_off(monkeypatch):
    monkeypatch.setattr(monitor, "STALL_SECONDS", NEVER)


@asynccontextmanager
async def overtaken(slow, quick):
    """Within the block, `quick` has committed changes, and `slow` not yet one numbered below."""
    with holding(FaultPoint.IN_COMMIT, once=True) as reached:
        late = asyncio.create_task(slow.put("late", b"late", "rep-2"))
        await reached.wait()
        await quick.put("early", b"data", "rep-2")
        await quick.put("early", b"data", "rep-2")
        assert (await quick.http.delete(path_of("early"))).status_code == 204
        highest = number_of(quick, "early")
        yield
    await late
    assert number_of(quick, "late") < highest


async def take_backup_and_stop(quick, slow):
    """Leave `quick` with a catalog of its own, which lacks only the overtaken change."""
    async with overtaken(slow, quick):
        backup = (await quick.http.get("/v1/catalog")).content
    for gateway in (slow, quick):
        await gateway.stop_gateway()
    (quick.data / "catalog.db").write_bytes(backup)
    quick.catalog_url = None


@pytest.mark.parametrize("witness", ["holder", "other"])
async def test_a_backup_with_the_highest_number_is_behind_if_it_lacks_a_lower_one(pair, witness):
    quick, slow = await pair(3)
    await take_backup_and_stop(quick, slow)
    query, number = "SELECT 1 FROM records WHERE number = ?", number_of(quick, "late")
    quick.nodes.sort(key=lambda node: bool(node.query(query, number)) != (witness == "holder"))
    for node in quick.nodes:
        await node.stop()
    await quick.nodes[0].start()
    await quick.start_gateway([], sweep=False)
    refusal = problem(await quick.http.get(path_of("late")), 503)
    assert f"has seen change {number}, which the catalog lacks" in refusal


async def test_such_a_backup_is_not_moved_over_the_database(pair, database):
    quick, slow = await pair(2)
    await take_backup_and_stop(quick, slow)
    with pytest.raises(SetupError, match=r"with changes that .* lacks"):
        await move_catalog(quick.data, database, NEVER)


async def test_a_server_that_lacks_only_an_overtaken_change_counts_as_lagging(pair, database):
    quick, slow = await pair(2)
    with closing(Probe(options.parse(database))) as probe:
        async with overtaken(slow, quick):
            probe.ping()
            lagging = probe.progress
        probe.ping()
        assert probe.progress > lagging


async def test_no_number_is_settled_while_a_lower_one_is_in_flight(pair):
    quick, slow = await pair(2)
    async with overtaken(slow, quick):
        settling = asyncio.create_task(history.settled(quick.catalog))
        assert not (await asyncio.wait([settling], timeout=_A_WHILE))[0]
    assert await settling == number_of(quick, "early")


async def test_a_sweep_does_not_take_an_overtaken_change_for_one_that_the_catalog_lacks(pair):
    quick, slow = await pair(2)
    await slow.put("late", b"old", "rep-2")
    with holding(FaultPoint.BEFORE_RECORD_LISTING) as listing:
        async with overtaken(slow, quick):
            sweep = asyncio.create_task(quick.services.sweeper.sweep(range(RANGES)))
            await asyncio.wait([asyncio.create_task(listing.wait())], timeout=_A_WHILE)
        await listing.wait()
    assert (await sweep).unexplained == 0


async def test_no_node_is_called_clean_past_a_change_that_is_in_flight(pair):
    quick, slow = await pair(2)

    async def clean_marks():
        return [(await (await node.client()).info()).clean for node in quick.nodes]

    async with overtaken(slow, quick):
        sweep = asyncio.create_task(quick.services.sweeper.sweep())
        await asyncio.wait([sweep], timeout=_A_WHILE)
        meanwhile = await clean_marks()
    await sweep
    assert max(meanwhile) < number_of(quick, "late")
    await quick.services.sweeper.sweep()
    assert min(await clean_marks()) > number_of(quick, "late")
