import asyncio
import errno
import os
import random
import shutil
import threading

import pytest

from fullrank_node.protocol import ranges
from fullrank_node.protocol.errors import NodeFullError
from fullrank_node.protocol.wire import Put, RangeDigests, Record, Stamp
from fullrank_node.store import digests, piece_folder
from fullrank_node.store.database.database import Database
from fullrank_node.store.database.schema import record_checksum
from tests.harness import eventually
from tests.node.support import SMALL, Extent
from tests.sick_disks import DAMAGES, damage_database, failing, frozen, full

FILE = 140_000
RECORDS = [Record(bytes([number % 5, number]), number, b"body" * 200) for number in range(1, 80)]


def extent_in(shard, number, size=FILE):
    return Extent(size, extent=f"{shard}{number:030x}")


def name_in(shard, number):
    return f"{shard}{number:030x}-000-00000000"


async def listed(node, limit=2_000):
    names = []
    while page := await node.api.piece_names(names[-1] if names else "", limit=limit):
        names += page
    return names


async def answered(node):
    """A busy machine may not have finished its count at the first answer."""

    async def whole():
        found = await node.api.range_digests()
        is_whole = None not in found.pieces + found.records
        return is_whole and RangeDigests(found.pieces, found.records)

    return await eventually(whole)


async def assert_as_listed(node):
    """The digests are asked for first, since a listing would bring them up to date."""
    found, records = await answered(node), []
    while page := await node.api.records(records[-1].subject if records else b""):
        records += page
    pieces = [[] for _ in range(256)]
    subjects = [[] for _ in range(256)]
    for name in await listed(node):
        pieces[int(name[:2], 16)].append(ranges.piece_term(name))
    for record in records:
        subjects[record.subject[0]].append(ranges.record_term(record.subject, record.number))
    sums = ([(len(terms), sum(terms)) for terms in kind] for kind in (pieces, subjects))
    assert found == RangeDigests(*sums)
    return found


@pytest.fixture
async def stocked(node):
    """Its digests are counted, and its last act was a change of the folder `ab`."""
    small = [extent_in("ab", 100 + number, SMALL * 6) for number in range(30)]
    await node.api.put_many([Put(x.name(), x.descriptors[0], x.payloads[0]) for x in small])
    await node.api.put_records(RECORDS, Stamp())
    await extent_in("ab", 0).put(node)
    await assert_as_listed(node)
    await extent_in("ab", 1).put(node)
    return node


def fill_table(node, rows):
    """Far quicker than requests, for pieces that are only listed."""
    numbers = f"WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})"
    name = "printf('%02x%030x-001-00000000', i % 256, i)"
    node.query(f"INSERT INTO pieces {numbers} SELECT {name}, x'00' FROM n")


def fill_folder(node, shard, count):
    (folder := node.directory / "pieces" / shard).mkdir(parents=True, exist_ok=True)
    names = [name_in(shard, 1_000 + 2 * number) for number in range(count)]
    for name in names:
        (folder / name).touch()
    os.utime(folder, (1e9, 1e9))
    return names


@pytest.fixture
def scans(monkeypatch):
    """The names of the shards that are read."""
    seen, scandir = [], os.scandir

    def noting(path):
        if len(name := os.path.basename(path)) == 2:  # noqa: PTH119
            seen.append(name)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", noting)
    return seen


@pytest.mark.parametrize("seed", range(2))
async def test_digests_follow_writes_that_race_with_the_count(node, seed):
    rng = random.Random(seed)
    extents = [extent_in(rng.choice(["00", "ab"]), x, rng.choice([SMALL, FILE])) for x in range(12)]
    subjects = [rng.randbytes(16) for _ in range(2_500)]
    await node.api.put_records([Record(subject, 5, b"") for subject in subjects], Stamp())
    fill_table(node, 4_500)
    fill_folder(node, "ab", 300)

    def write():
        extent, some = rng.choice(extents), rng.sample(subjects, 20)
        records = [Record(subject, rng.randrange(10), rng.randbytes(3)) for subject in some]
        match rng.randrange(6):
            case 0 | 1:
                return extent.put(node)
            case 2:
                return node.api.delete([extent.name(), name_in("ab", rng.randrange(1_000, 1_600))])
            case 3:
                return node.api.put_records(records, Stamp())
            case 4:
                return node.api.replace_records(records, Stamp())
        return node.api.drop_records([(x.subject, x.number) for x in records])

    async def keep_writing():
        for _ in range(15):
            await write()

    for _ in range(2):
        await node.stop()
        await node.start()
        await asyncio.gather(node.api.range_digests(), *(keep_writing() for _ in range(4)))
        await assert_as_listed(node)


async def test_an_answer_reads_no_folder_and_no_table_after_the_nodes_own_writes(
    stocked, scans, monkeypatch
):
    queries, query = [], Database.query
    before = await answered(stocked)
    await extent_in("ab", 2).put(stocked)
    await extent_in("cd", 3, SMALL).put(stocked)
    await stocked.api.delete([name_in("ab", 0), name_in("ab", 100)])
    await stocked.api.put_records([Record(RECORDS[0].subject, 99, b"")], Stamp())
    await stocked.api.drop_records([(RECORDS[1].subject, 99)])
    monkeypatch.setattr(Database, "query", lambda *x: queries.append(x[1]) or query(*x))
    scans.clear()
    after = await answered(stocked)
    assert (scans, queries) == ([], [])
    assert before != after == await assert_as_listed(stocked)


async def test_a_long_count_is_not_waited_for_and_shows_its_progress(node, monkeypatch):
    fill_table(node, 4_500)
    fill_folder(node, "ab", 3)
    monkeypatch.setattr(digests, "PATIENCE_SECONDS", 0.05)
    proceed, entries = threading.Event(), piece_folder.PieceFolder.entries

    def slow(folder):
        if folder.path.name == "ab":
            proceed.wait()
        return entries(folder)

    async def past_the_tables():
        return None not in (found := await node.api.range_digests()).records and found

    monkeypatch.setattr(piece_folder.PieceFolder, "entries", slow)
    try:
        midway = await eventually(past_the_tables)
    finally:
        proceed.set()
    assert midway.pieces[0xAB] is None and midway.progress > 3
    await assert_as_listed(node)


def add_record(node):
    row = b"\x07", 3, record_checksum(b"\x07", 3, b""), b""
    node.query("INSERT INTO records VALUES (?, ?, ?, ?)", *row)


def displace(node):
    (node.directory / "displaced").mkdir()
    (node.directory / "displaced" / name_in("cd", 7)).touch()


def swap_and_keep_the_time(node):
    status = (folder := node.directory / "pieces/ab").stat()
    shutil.copytree(folder, node.directory / "copy")
    shutil.rmtree(folder)
    (node.directory / "copy" / name_in("ab", 0)).unlink()
    (node.directory / "copy").rename(folder)
    os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))


MEDDLING = {
    "a file removed": lambda node: (node.directory / "pieces/ab" / name_in("ab", 1)).unlink(),
    "a file added": lambda node: (node.directory / "pieces/ab" / name_in("ab", 9)).touch(),
    "a file displaced": displace,
    "a folder removed": lambda node: shutil.rmtree(node.directory / "pieces/ab"),
    "a folder added": lambda node: fill_folder(node, "cd", 1),
    "a folder swapped": swap_and_keep_the_time,
    "a small piece removed": lambda node: node.remove(name_in("ab", 100)),
    "a record removed": lambda node: node.query("DELETE FROM records WHERE number = 8"),
    "a record added": add_record,
    "a record damaged": lambda node: node.query("UPDATE records SET body = x'00' WHERE number = 7"),
}


@pytest.mark.parametrize("then", ["nothing", "own writes", "a restart"])
async def test_changes_behind_the_nodes_back_are_noticed(stocked, then):
    for number, (what, meddle) in enumerate(reversed(MEDDLING.items())):
        for each in range(2):
            await extent_in("ab", each).put(stocked)
        before = await answered(stocked)
        if then == "a restart":
            await stocked.stop()
        meddle(stocked)
        if then == "a restart":
            await stocked.start()
        elif then == "own writes":
            await extent_in("ab", 50 + number).put(stocked)
            await stocked.api.delete([name_in("ab", 50 + number)])
            await stocked.api.put_records(RECORDS[:1], Stamp())
        assert await assert_as_listed(stocked) != before, what


async def test_a_change_within_one_tick_of_a_coarse_clock_is_noticed(stocked, monkeypatch):
    def coarse(descriptor):
        status = fstat(descriptor)
        seconds = {f"st_{x}time_ns": getattr(status, f"st_{x}time_ns") for x in "mc"}
        return os.stat_result(status, {x: time - time % 10**9 for x, time in seconds.items()})

    fstat = os.fstat
    monkeypatch.setattr(os, "fstat", coarse)
    await extent_in("ab", 2).put(stocked)
    for number in range(3):
        before = await answered(stocked)
        (stocked.directory / "pieces/ab" / name_in("ab", number)).unlink()
        assert (await answered(stocked)).pieces[0xAB][0] == before.pieces[0xAB][0] - 1


@pytest.mark.parametrize("folder", ["pieces/ab", "pieces"])
async def test_an_unlistable_folder_counts_as_empty_until_it_is_back(stocked, folder):
    before = await answered(stocked)
    with failing(stocked.directory / folder, errno.EIO):
        await extent_in("ab", 2).put(stocked)
        assert (await assert_as_listed(stocked)).pieces[0xAB][0] == before.pieces[0xAB][0] - 1
    assert (await answered(stocked)).pieces[0xAB][0] == before.pieces[0xAB][0] + 1
    assert not (await stocked.api.info()).damage


@pytest.mark.parametrize("kind", DAMAGES)
async def test_digests_follow_a_salvage(stocked, kind):
    damage_database(stocked, kind)
    await stocked.api.check_database()
    assert (await stocked.api.info()).losses
    await assert_as_listed(stocked)


async def test_a_write_that_is_refused_is_not_counted(stocked):
    before = await answered(stocked)
    with full(stocked):
        for write in (
            extent_in("ab", 7, SMALL).put(stocked),
            stocked.api.put_records([Record(b"new", 1, b"body")], Stamp()),
        ):
            with pytest.raises(NodeFullError):
                await write
    assert await assert_as_listed(stocked) == before


async def test_a_deletion_that_hangs_holds_up_no_listing(stocked):
    before = await listed(stocked)
    with frozen(stocked) as held:
        deletion = asyncio.create_task(stocked.api.delete(before[:1]))
        await eventually(lambda: held)
        assert await stocked.api.piece_names() == before
    await deletion
    await assert_as_listed(stocked)


@pytest.mark.parametrize(("window", "expected"), [(1_000, 1), (100, 3)])
async def test_a_listing_scans_a_folder_once_for_each_window(
    node, scans, monkeypatch, window, expected
):
    monkeypatch.setattr(piece_folder, "WINDOW_NAMES", window)
    names = fill_folder(node, "ab", 250)
    assert await listed(node, limit=10) == names
    assert scans == ["ab"] * expected


async def test_a_page_shows_the_changes_since_the_page_before(node, scans):
    names = fill_folder(node, "ab", 20)
    assert await node.api.piece_names(limit=2) == names[:2]
    await extent_in("ab", 1_005).put(node)
    await node.api.delete([names[3]])
    expected = [names[2], name_in("ab", 1_005), names[4]]
    assert (await node.api.piece_names(names[1], limit=3), scans) == (expected, ["ab"])
    (node.directory / "pieces/ab" / names[5]).unlink()
    assert await node.api.piece_names(names[4], limit=2) == names[6:8]
