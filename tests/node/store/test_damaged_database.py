import errno
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from fullrank_node.protocol.wire import Put, Record, Stamp
from fullrank_node.store.database import salvage
from fullrank_node.store.database.pages import Pages
from fullrank_node.store.database.salvage import SpentPages
from tests.node.support import CLUSTER, SMALL, Extent, recovered
from tests.sick_disks import DAMAGES, PAGE, damage_database, failing, unwritable

STAMP = Stamp(70_000, "the-run")
RECORDS = [Record(b"%016d" % number, number, b"body" * number * 20) for number in range(1, 80)]
SMALL_ONES = [Extent(SMALL * (1 + number % 12)) for number in range(40)]
FILE = Extent(200_000)


@pytest.fixture
async def stocked(node):
    puts = [Put(x.name(), x.descriptors[0], memoryview(x.payloads[0])) for x in SMALL_ONES]
    assert not any(await node.api.put_many(puts))
    await FILE.put(node)
    await node.api.put_records(RECORDS, STAMP)
    return node


async def holdings(node):
    """Count the small pieces and records, and insist that all which is listed is sound."""
    names = await node.api.piece_names()
    listed = [x for x in (FILE, *SMALL_ONES) if x.name() in names]
    assert len(listed) == len(names) and FILE in listed
    assert not any(
        await node.api.verify([(x.name(), x.descriptors[0].piece_digest) for x in listed])
    )
    records = await node.api.records(bodies=True)
    assert set(records) <= set(RECORDS)
    return len(listed) - 1 + len(records)


EVERYTHING = len(SMALL_ONES) + len(RECORDS)


@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize("kind", DAMAGES)
async def test_damage_is_found_and_what_is_sound_is_kept(stocked, kind, is_running):
    node = stocked
    if not is_running:
        await node.stop()
    damage_database(node, kind)
    if not is_running:
        await node.start()
    await node.api.check_database()
    info = await node.api.info()
    assert (info.cluster, info.problem, bool(info.losses)) == (CLUSTER, "", True)
    assert "store.db was salvaged" in info.damage
    assert info.stamp in (STAMP, Stamp())
    kept = await holdings(node)
    if kind == "bad header" or (kind == "deleted" and is_running):
        assert kept == EVERYTHING
    elif kind not in ("deleted", "emptied"):
        assert EVERYTHING // 8 < kept < EVERYTHING
    await node.api.put_records(RECORDS, STAMP)
    await node.stop()
    await node.start()
    await node.api.check_database()
    assert (await node.api.info()).losses == info.losses
    assert await node.api.records(bodies=True) == RECORDS
    assert [path.name for path in node.directory.glob("store.db.*")] == []


async def test_a_sound_database_is_left_alone(stocked):
    await stocked.api.check_database()
    await stocked.stop()
    await stocked.start()
    await stocked.api.check_database()
    info = await stocked.api.info()
    assert (info.losses, info.damage, await holdings(stocked)) == ("", "", EVERYTHING)


async def test_a_listing_that_meets_damage_waits_for_the_salvage(stocked):
    await stocked.stop()
    (root,) = stocked.query("SELECT rootpage FROM sqlite_master WHERE name LIKE '%index_pieces%'")
    with (stocked.directory / "store.db").open("r+b") as file:
        file.seek((root - 1) * PAGE)
        file.write(bytes(PAGE))
    await stocked.start()
    assert not (await stocked.api.info()).losses
    assert await holdings(stocked) == EVERYTHING
    assert (await stocked.api.info()).losses


@pytest.mark.parametrize("change", ["number = number | 1 << 40", "cluster = 'the-clustes'"])
@pytest.mark.parametrize("is_running", [False, True])
async def test_a_damaged_stamp_or_cluster_is_never_believed(stocked, change, is_running):
    if not is_running:
        await stocked.stop()
    stocked.query(f"UPDATE state SET {change}")
    if is_running:
        await stocked.api.put_records([], STAMP)
        await stocked.stop()
    await stocked.start()
    info = await stocked.api.info()
    assert (info.cluster, info.stamp, bool(info.losses)) == (CLUSTER, STAMP, True)


async def test_a_stamp_that_an_older_release_wrote_is_no_damage(stocked):
    await stocked.stop()
    stocked.query("UPDATE state SET number = 80000, run = 'a-later-run'")
    await stocked.start()
    info = await stocked.api.info()
    assert (info.stamp, info.losses) == (Stamp(80_000, "a-later-run"), "")


async def crash(node):
    """Stop it, and leave its files as they were while it ran."""
    copy = shutil.copytree(node.directory, node.directory.with_name("crashed"))
    await node.stop()
    shutil.rmtree(node.directory)
    copy.rename(node.directory)
    return node.directory / "store.db-wal"


@pytest.mark.parametrize("offset", [None, 0, 17, 32 + 24 + 100], ids=str)
async def test_a_damaged_journal_loses_no_later_commit(stocked, offset):
    journal = await crash(stocked)
    if offset is not None:
        content = bytearray(journal.read_bytes())
        content[offset] ^= 4
        journal.write_bytes(content)
    await stocked.start()
    assert bool((await stocked.api.info()).losses) == (offset is not None)
    assert await holdings(stocked) == EVERYTHING


async def test_a_journal_that_is_deleted_under_a_running_node_loses_nothing(stocked):
    (stocked.directory / "store.db-wal").unlink()
    await stocked.api.put_records([], STAMP)
    await crash(stocked)
    await stocked.start()
    assert await holdings(stocked) == EVERYTHING


async def test_a_salvage_that_a_crash_cut_off_is_finished(stocked, monkeypatch):
    await stocked.stop()
    damage_database(stocked, "bad header")
    with monkeypatch.context() as patch:
        patch.setattr(salvage, "finish", lambda _: None)
        await stocked.start()
        await stocked.stop()
    assert (stocked.directory / "store.db.salvaged").exists()
    await stocked.start()
    assert await holdings(stocked) == EVERYTHING
    assert not (stocked.directory / "store.db.salvaged").exists()


@pytest.mark.parametrize("is_cut_off", [False, True])
async def test_a_salvage_on_a_full_disk_needs_no_room_for_a_copy(stocked, monkeypatch, is_cut_off):
    def taken():
        return sum(path.stat().st_blocks * 512 for path in stocked.directory.glob("store.db*"))

    def add(spent, numbers):
        sizes.append(taken())
        if is_cut_off and len(sizes) >= 20:
            raise OSError(errno.EIO, "Input/output error")
        sound_add(spent, numbers)

    await stocked.stop()
    damage_database(stocked, "bad header")
    sizes, sound_add = [taken()], SpentPages.add
    monkeypatch.setattr(salvage, "has_room", lambda *_: False)
    monkeypatch.setattr(salvage, "MOVED_AT_ONCE", 2)
    with monkeypatch.context() as patch:
        patch.setattr(SpentPages, "add", add)
        await stocked.start()
        assert (stocked.directory / "store.db.moving").exists() == is_cut_off
        assert await holdings(stocked) == EVERYTHING
        await stocked.stop()
    assert len(sizes) >= 20 and max(sizes) < 1.5 * sizes[0]
    await stocked.start()
    info = await stocked.api.info()
    assert (info.stamp, info.problem, await holdings(stocked)) == (STAMP, "", EVERYTHING)
    await stocked.api.delete([SMALL_ONES[0].name()])
    assert await holdings(stocked) == EVERYTHING - 1
    assert [path.name for path in stocked.directory.glob("store.db.*")] == []


async def test_a_damaged_database_on_a_read_only_disk_is_read_and_salvaged_later(
    quick_probes, stocked
):
    await stocked.stop()
    damage_database(stocked, "bad header")
    with unwritable(stocked):
        await stocked.start()
        before = await stocked.api.info()
        assert "cannot be salvaged: Read-only" in before.problem
        assert await holdings(stocked) == EVERYTHING
    await recovered(stocked)
    assert (await stocked.api.info()).losses == before.losses != ""
    assert await holdings(stocked) == EVERYTHING


async def test_a_database_with_the_wrong_owner_is_named_and_not_replaced(quick_probes, stocked):
    await stocked.stop()
    with failing(stocked.directory / "store.db", errno.EACCES):
        await stocked.start()
        assert "cannot be opened: Permission denied" in (await stocked.api.info()).problem
        assert await holdings(stocked) == 0
    await recovered(stocked)
    assert await holdings(stocked) == EVERYTHING


@pytest.mark.parametrize("content", [None, b"", b'{"format": 1, "id": "0123456789abcdef"}'])
async def test_a_damaged_identity_is_restored_from_its_copy(stocked, content):
    path, known = stocked.directory / "node.json", stocked.id
    sound = path.read_bytes()
    await stocked.stop()
    path.unlink() if content is None else path.write_bytes(content)
    await stocked.start()
    assert (stocked.id, path.read_bytes()) == (known, sound)


@pytest.mark.parametrize("seed", range(3))
def test_the_pages_hold_the_rows_that_sqlite_finds(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "any.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(
            "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;"
            "PRAGMA wal_autocheckpoint = 100; CREATE TABLE things (name TEXT PRIMARY KEY, a, b);"
        )
        for _ in range(400):
            size = rng.choice(
                [rng.randrange(100), rng.randrange(4000, 4100), rng.randrange(30_000)]
            )
            row = f"é{rng.randrange(150)}", rng.getrandbits(rng.randrange(64)), rng.randbytes(size)
            connection.execute("REPLACE INTO things VALUES (?, ?, ?)", row)
            connection.execute("DELETE FROM things WHERE name = ?", [f"é{rng.randrange(300)}"])
        with path.open("rb") as database, path.with_name("any.db-wal").open("rb") as journal:
            pages = Pages(database.fileno(), journal.fileno())
            assert os.fstat(journal.fileno()).st_size and not pages.has_damaged_wal()
            found = sorted(map(tuple, pages.rows()))
        assert found == sorted(connection.execute("SELECT * FROM things"))
