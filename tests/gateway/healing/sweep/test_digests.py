"""A sweep lists only what differs, and still finds all that a full listing would."""

import asyncio
import random
from contextlib import suppress

import pytest
from sqlalchemy import select, text

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas, Kind, range_key
from fullrank_gateway.catalog.upkeep import sweeping
from fullrank_gateway.errors import CatalogDamagedError, UnavailableError
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.healing.sweep import catalog_check
from fullrank_gateway.healing.sweep.full_listing import list_everything
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import PieceId, RangeDigests
from tests.faults import Crash, armed
from tests.gateway.healing.support import bring_up, delete, put_files, run, status, take_down
from tests.gateway.healing.sweep.test_garbage import plant_stray, states
from tests.harness import KIB, NEVER, eventually, noise, path_of
from tests.soak.disks import records_on, subject_of
from tests.totals import assert_totals_right


@pytest.fixture
def listings(monkeypatch):
    """The node and the bounds of each listing from now on, but for those that only try one."""
    seen = []

    def spy_on(name):
        original = getattr(NodeClient, name)

        def spy(self, *bounds, **options):
            if bounds:
                seen.append((self.address.node, *bounds))
            return original(self, *bounds, **options)

        monkeypatch.setattr(NodeClient, name, spy)

    spy_on("piece_names")
    spy_on("records")
    return seen


async def rows(cluster, table):
    return await cluster.catalog.read(lambda x: x.execute(select(table)).all())


async def assert_catalog_tells_the_disks(cluster):
    """Every piece is listed, garbage or stray, and each record is where the catalog says."""
    on_disks = {(node.id, name) for node in cluster.nodes for name in node.pieces()}
    extents = await cluster.catalog.read(placed_extents.extents_after, "", 1000)
    sound = {(x.node, x.id.name) for each in extents for x in each.pieces if x.state == "ok"}
    strays = {(row.node, row.name) for row in await rows(cluster, schema.strays)}
    garbage = {(row.node, row.name) for row in await rows(cluster, schema.garbage)}
    assert sound <= on_disks
    assert strays == on_disks - sound - garbage
    heads = await cluster.catalog.read(records.heads_after, b"", 1000)
    assert {x.subject: {x.number: x.holders} for x in heads} == {
        subject: {number: {node.id for node in nodes} for number, nodes in copies.items()}
        for subject, copies in records_on(cluster.nodes).items()
    }
    assert all(len(head.holders) >= head.copies for head in heads)
    await cluster.catalog.read(assert_totals_right)


@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, 2, 3))])
async def test_whatever_happens_behind_its_back_is_found(launch, seed):
    rng, pages = random.Random(seed), dict.fromkeys(["record_page", "inventory_page"], 1 + seed % 2)
    cluster = await launch(4, tombstone_time=NEVER, stray_page=2, **pages)
    keys = list(await put_files(cluster, 12, 100, "mds-2-1"))
    for _ in range(3):
        await take_down(cluster, away := rng.choice(cluster.nodes))
        await cluster.put(rng.choice(keys), b"newer", "mds-2-1")
        await delete(cluster, keys.pop(rng.randrange(len(keys))))
        await bring_up(cluster, away)
        for node in rng.choices(cluster.nodes, k=3):
            name = rng.choice(node.pieces())
            stored, first = node.stored(name), rng.randbytes(1).hex()
            # Several in one range, so that they take more than a page.
            for _ in range(rng.randrange(6)):
                stray = PieceId(first + rng.randbytes(15).hex(), 0).name
                node.query("INSERT INTO pieces VALUES (?, ?)", stray, stored)
            node.remove(name)
            lost = rng.choice(node.query("SELECT subject FROM records") or [b""])
            node.query("DELETE FROM records WHERE subject = ?", lost)
        await cluster.services.sweeper.sweep()
        await assert_catalog_tells_the_disks(cluster)
        if rng.random() < 0.5:
            await cluster.collect_everything()


async def test_a_node_that_differs_in_most_ranges_is_listed_in_one_go(launch, listings):
    cluster = await launch(3)
    await put_files(cluster, 1, 100, "mds-2-1")
    node, name = await cluster.piece("file0", 0)
    stored, ranges = node.stored(name), [index for index in range(256) if index % 3]
    for index in ranges:
        node.query("INSERT INTO pieces VALUES (?, ?)", PieceId(f"{index:02x}" * 16, 0).name, stored)
    await cluster.services.sweeper.sweep()
    assert len(await rows(cluster, schema.strays)) == len(ranges)
    assert len(listings) < 10


async def test_only_the_ranges_that_differ_are_listed_and_only_once(launch, listings):
    cluster = await launch(4)
    await put_files(cluster, 6, 100, "mds-2-1")
    await delete(cluster, "file5")
    await cluster.services.sweeper.sweep()
    stray_node = cluster.nodes[0]
    await plant_stray(stray_node)
    node, name = await cluster.piece("file0", 0)
    node.remove(name)
    holder = min(*records_on(cluster.nodes)[subject := subject_of("file1")].values(), key=id)
    holder.query("DELETE FROM records WHERE subject = ?", subject)
    listings.clear()
    await cluster.services.sweeper.sweep()
    assert {(x, after[:2]) for x, after, _ in listings if isinstance(after, str)} == {
        (stray_node.id, "ab"),
        (node.id, name[:2]),
    }
    assert {(x, until[0]) for x, _, until in listings if isinstance(until, bytes)} == {
        (holder.id, subject[0])
    }
    # The nodes now also hold a known stray, and garbage that they were not there to delete.
    await take_down(cluster, away := (await cluster.holders("file2"))[0])
    await delete(cluster, "file2")
    await cluster.collect_everything()
    await bring_up(cluster, away)
    await cluster.services.sweeper.sweep()
    assert await rows(cluster, schema.garbage)
    listings.clear()
    await cluster.services.sweeper.sweep()
    assert listings == []


@pytest.mark.slow
async def test_a_range_that_differs_for_a_moment_is_not_listed(launch, listings, monkeypatch):
    cluster = await launch(2)
    digests, uploads = NodeClient.range_digests, []

    async def amid_an_upload(self):
        # The catalog has been read. Each kind is first compared with two calls.
        if len(uploads) < 2:
            uploads.append(asyncio.ensure_future(cluster.put(str(len(uploads)), b"x", "rep-2")))
        await asyncio.gather(*uploads)
        return await digests(self)

    monkeypatch.setattr(NodeClient, "range_digests", amid_an_upload)
    await cluster.services.sweeper.sweep()
    assert (len(uploads), listings) == (2, [])


@pytest.mark.slow
async def test_a_node_is_waited_for_while_it_counts_and_listed_if_it_has_no_digests(
    launch, listings, monkeypatch
):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    (counting, old), digests, calls = cluster.nodes, NodeClient.range_digests, []
    old.remove(old.pieces()[0])

    async def answer(self):
        if self.address.node == old.id:
            raise NodeError("It knows no such request.")
        calls.append(self)
        return await digests(self) if calls[3:] else RangeDigests([None] * 256, [None] * 256)

    monkeypatch.setattr(NodeClient, "range_digests", answer)
    await cluster.services.sweeper.sweep()
    assert counting.id not in {node for node, *_ in listings}
    assert sorted(await states(cluster, "file")) == ["missing", "ok"]


async def test_a_known_stray_is_adopted_once_it_fills_a_gap(launch):
    cluster = await launch(4)
    await cluster.put("file", b"data", "mds-2-1")
    node, name = await cluster.piece("file", 0)
    (spare,) = set(cluster.nodes) - set(await cluster.holders("file"))
    spare.query("INSERT INTO pieces VALUES (?, ?)", name, node.stored(name))
    await cluster.services.sweeper.sweep()
    assert (await status(cluster))["stray_pieces"] == 1
    await take_down(cluster, node)
    await cluster.services.sweeper.sweep()
    assert (await cluster.holders("file"))[0] is spare


@pytest.mark.slow
async def test_a_scrub_finds_what_a_wrong_digest_hides(launch, monkeypatch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    before = {node.id: await (await node.client()).range_digests() for node in cluster.nodes}

    async def outdated(self):
        return before[self.address.node]

    monkeypatch.setattr(NodeClient, "range_digests", outdated)
    cluster.nodes[0].query("DELETE FROM records")
    await plant_stray(cluster.nodes[1])
    await cluster.services.sweeper.sweep()
    assert (await status(cluster))["stray_pieces"] == 0
    await run(cluster, "scrubs")
    assert (await status(cluster))["stray_pieces"] == 1
    await assert_catalog_tells_the_disks(cluster)


@pytest.mark.slow
async def test_the_regular_full_listing_goes_on_where_it_was_cut_off(launch, listings):
    # Two pieces and two records: it takes four steps.
    cluster = await launch(2, full_listing_step=1)
    await cluster.put("file", b"data", "rep-2")

    async def crash_in_the_third(*_):
        if len(steps) == 3:
            raise Crash

    with armed(FaultPoint.BEFORE_SWEEP, crash_in_the_third) as steps, pytest.raises(Crash):
        await list_everything(cluster.cluster, cluster.services.sweeper, regular=True)
    await cluster.start_gateway(full_listing_step=1000)
    listings.clear()
    await cluster.services.scheduler.scrub_if_due()
    assert min(after for _, after, _ in listings if isinstance(after, str)) == "80"
    assert await cluster.catalog.read(sweeping.listing_position) is None


async def test_no_stray_is_deleted_while_its_range_has_lost_rows(launch):
    """A full listing takes the pieces of the lost rows for strays."""
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-2")
    pieces = cluster.pieces()
    await cluster.catalog.write(lambda x: x.execute(text("DELETE FROM extents")))
    await cluster.services.sweeper.sweep(range(256))
    assert len(await rows(cluster, schema.strays)) == 2
    cluster.retune(quarantine=0)
    with pytest.raises(CatalogDamagedError, match="do not add up"):
        await cluster.services.sweeper.sweep()
    assert (cluster.pieces(), await rows(cluster, schema.garbage)) == (pieces, [])


@pytest.mark.parametrize("subject", ["file", "bucket"])
async def test_cleaning_drops_no_record_whose_row_is_lost(launch, subject):
    cluster = await launch(2)
    if subject == "file":
        await cluster.put("file", b"data", "rep-2")
    else:
        await cluster.services.buckets.put("bucket", "rep-2")
    before = records_on(cluster.nodes)
    for statement in (
        "DELETE FROM records",
        "UPDATE state SET horizon = (SELECT max(last_number) FROM runs)",
    ):
        await cluster.catalog.write(lambda x, statement=statement: x.execute(text(statement)))
    with suppress(CatalogDamagedError):
        await cluster.services.sweeper.sweep(range(256))
    assert cluster.catalog.damage.cause
    assert records_on(cluster.nodes) == before


@pytest.mark.parametrize("fails", [False, pytest.param(True, marks=pytest.mark.slow)])
async def test_the_ranges_of_a_long_upload_are_not_listed(launch, listings, fails):
    cluster = await launch(2, extent_bytes=KIB)

    async def entered():
        return len(await rows(cluster, schema.strays)) == 2 * 19

    async def sweep_meanwhile(*_):
        await eventually(entered)
        listings.clear()
        await cluster.services.sweeper.sweep()
        assert (await status(cluster))["stray_pieces"] == 0
        if fails:
            raise UnavailableError("It was meant to fail.")

    with armed(FaultPoint.UPLOAD_WRITTEN, sweep_meanwhile):
        answer = await cluster.http.put(path_of("long"), content=noise(20 * KIB))
    assert answer.status_code == (503 if fails else 201)
    # Only the last extent's range, which the commit usually follows at once.
    assert len({after[:2] for _, after, _ in listings}) == 1
    assert fails or len(await rows(cluster, schema.strays)) == 2
    await (cluster.collect_everything() if fails else cluster.services.sweeper.sweep())
    assert await rows(cluster, schema.strays) == []
    assert len(cluster.pieces()) == (0 if fails else 2 * 20)


@pytest.mark.slow
async def test_a_large_range_that_seldom_agrees_is_compared_many_times(
    launch, listings, monkeypatch
):
    cluster = await launch(1)
    digests, calls = NodeClient.range_digests, []

    async def busy(self):
        calls.append(answer := await digests(self))
        if len(calls) < 16:
            answer.pieces[7] = 10**7, 0
        return answer

    monkeypatch.setattr(NodeClient, "range_digests", busy)
    await cluster.services.sweeper.sweep()
    assert (len(calls), listings) == (16, [])


@pytest.mark.slow
async def test_a_wrong_total_holds_up_the_quarantine_only_until_it_is_corrected(
    launch, monkeypatch
):
    monkeypatch.setattr(catalog_check, "QUIET_SECONDS", 0)
    cluster = await launch(1, heal_interval=0.05, scrub_interval=0, quarantine=0)
    await cluster.put("file", b"data", "rep-1")
    stray, deltas = await plant_stray(cluster.nodes[0]), Deltas()
    deltas.add(Kind.PIECE_RANGE, range_key(cluster.nodes[0].id, 0xAB), 1, 0, 1)
    await cluster.catalog.write(ledger.append, deltas)
    with suppress(CatalogDamagedError):
        await cluster.services.sweeper.sweep()
    assert cluster.catalog.damage.sightings
    await eventually(lambda: not cluster.catalog.damage.cause)
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    assert stray not in cluster.pieces()


@pytest.mark.slow
async def test_a_holder_that_damage_hid_from_a_delete_does_not_bring_the_file_back(
    launch, monkeypatch
):
    """The digest of that holder goes on counting the old record, and so agrees with the node."""
    monkeypatch.setattr(catalog_check, "QUIET_SECONDS", 0)
    cluster = await launch(6, heal_interval=0.05, scrub_interval=0)
    await cluster.put("file", b"data", "rep-2")
    await cluster.catalog.write(
        lambda x: x.execute(text("UPDATE records SET holders = 'x' || holders"))
    )
    await delete(cluster, "file")
    for _ in range(3):
        with suppress(CatalogDamagedError):
            await cluster.services.sweeper.sweep()
        await eventually(lambda: not cluster.catalog.damage.cause)
    assert records_on(cluster.nodes) == {}
