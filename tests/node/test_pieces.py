import asyncio
import errno
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fullrank_node.client import upload
from fullrank_node.client.framing import PieceFramer
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import (
    NodeError,
    NodeFullError,
    PieceDamagedError,
    PieceMissingError,
)
from fullrank_node.repair.combinations import blocks_of
from fullrank_node.store import identity, pieces, reserve
from fullrank_node.store.database.database import Database
from tests.harness import MIB, eventually
from tests.node.support import LARGE, SMALL, Extent, stream_frames

both_sizes = pytest.mark.parametrize("size", [SMALL, LARGE])
both_ways = pytest.mark.parametrize("store", [Extent.put, Extent.stream])


@both_ways
async def test_pieces_survive_a_restart(node, store):
    # The middle two lie either side of the largest piece of the embedded store.
    extents = [Extent(size) for size in (1, SMALL, 127 << 10, 128 << 10, LARGE)]
    for extent in extents:
        await store(extent, node)
    assert len(node.query("SELECT name FROM pieces")) == 3
    await node.stop()
    await node.start()
    for extent in extents:
        assert await extent.read(node) == extent.payloads[0]
        assert await node.api.verify([(extent.name(), extent.descriptors[0].piece_digest)]) == [
            None
        ]


@both_sizes
async def test_a_put_and_a_deletion_may_be_repeated(node, size):
    extent = Extent(size)
    for _ in range(2):
        await extent.put(node)
        assert node.pieces() == [extent.name()]
    for _ in range(2):
        await node.api.delete([extent.name()])
        assert node.pieces() == []
    with pytest.raises(PieceMissingError) as caught:
        await extent.read(node)
    assert caught.value.node == node.id


@both_sizes
@both_ways
async def test_a_piece_with_a_wrong_digest_leaves_nothing(node, store, size):
    extent = Extent(size)
    extent.payloads[0] = extent.payloads[1]
    with pytest.raises(PieceDamagedError, match="digest"):
        await store(extent, node)
    assert node.pieces() == []


async def framed(extent, parity=0):
    """Return the parts of a piece as a gateway sends it: with checksums, and in two batches."""
    payload, row_bytes = extent.payloads[0], extent.geometry.row_bytes
    framer, cut = PieceFramer(extent.name(), 1, row_bytes, parity, encoded=True), row_bytes
    batches = [await framer.stripes(each) for each in (payload[:cut], payload[cut:]) if each]
    return [bytearray(x) for parts in (*batches, framer.end(extent.descriptors[0])) for x in parts]


@both_sizes
@pytest.mark.parametrize("parity", [0, 2])
async def test_a_piece_that_comes_with_checksums_matches_its_digest(node, size, parity):
    extent = Extent(size)
    await stream_frames(node, extent, await framed(extent, parity))
    assert await node.api.verify([(extent.name(), extent.descriptors[0].piece_digest)]) == [None]


@both_sizes
async def test_a_flipped_bit_in_checksums_stripes_or_descriptor_leaves_nothing(node, size):
    extent = Extent(size)
    for number in range(len(await framed(extent))):
        parts = await framed(extent)
        parts[number][5 if number % 2 == 0 and number < len(parts) - 1 else -1] ^= 1
        with pytest.raises(PieceDamagedError, match="arrived damaged"):
            await stream_frames(node, extent, parts)
    assert node.pieces() == []


async def test_stripes_that_come_without_checksums_are_not_covered_by_the_others(node):
    extent = Extent(LARGE)
    parts = await framed(extent)
    parts[2], parts[3][0] = parts[2][-5:], parts[3][0] ^ 1
    with pytest.raises(PieceDamagedError, match="digest"):
        await stream_frames(node, extent, parts)


async def test_a_cut_off_upload_leaves_nothing(node):
    extent = Extent(LARGE)
    sending = extent.upload(node)
    await sending.send(extent.payloads[0][:MIB])
    await eventually(node.pieces)
    await sending.close()
    assert await eventually(lambda: not node.pieces())


async def test_an_upload_does_not_resume_at_a_restarted_node(node):
    extent = Extent(LARGE)
    await node.api.info()
    sending = extent.upload(node)
    await sending.send(extent.payloads[0][:MIB])
    await eventually(node.pieces)
    await node.stop()
    await node.start()
    with pytest.raises(NodeError):
        await sending.send(extent.payloads[0][MIB:])
        await sending.finish(extent.descriptors[0])
    await sending.close()
    assert node.pieces() == []


async def test_what_a_crash_left_half_written_is_removed_at_the_start(node):
    await node.stop()
    (node.directory / "incoming").mkdir()
    (node.directory / "incoming" / "0123").write_bytes(b"half")
    await node.start()
    assert node.pieces() == []


async def test_a_waiting_sender_pings(node, monkeypatch):
    monkeypatch.setattr(wire, "PING_SECONDS", 0.001)
    extent, frames, frame = Extent(SMALL), [], upload.wire.frame
    monkeypatch.setattr(upload.wire, "frame", lambda *x: frames.append(x[0]) or frame(*x))
    sending = extent.upload(node)
    await eventually(lambda: frames.count(upload.Frame.PING) > 1)
    await sending.send(extent.payloads[0])
    await sending.finish(extent.descriptors[0])
    assert await extent.read(node) == extent.payloads[0]


async def test_a_file_and_its_directories_are_synced_before_the_answer(node, monkeypatch):
    extent, synced, fsync = Extent(LARGE), [], os.fsync
    path = node.directory / "pieces" / extent.id[:2] / extent.name()

    def record(descriptor):
        fsync(descriptor)
        synced.append((os.fstat(descriptor), path.exists()))

    await node.api.put_records([], wire.Stamp())
    monkeypatch.setattr(os, "fsync", record)
    await extent.put(node)
    steps = [(status.st_ino, named) for status, named in synced]
    order = [(path, False), (path.parents[2], False), (path.parents[1], False), (path.parent, True)]
    assert steps == [(each.stat().st_ino, named) for each, named in order]
    assert synced[0][0].st_size == path.stat().st_size


async def test_a_failed_sync_is_not_acknowledged(node, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(NodeError, match="Input/output"):
        await Extent(LARGE).put(node)
    assert node.pieces() == []


async def test_the_embedded_store_syncs_each_commit_and_keeps_failures_apart(tmp_path):
    database, seen = Database(tmp_path), []
    identity.load_or_create(tmp_path)
    await database.open()

    def insert(*row):
        return database.write(lambda own: own.execute("INSERT INTO pieces VALUES (?, ?)", row))

    await database.write(lambda own: seen.extend(own.execute("PRAGMA synchronous").fetchone()))
    writes = [insert("a", b""), insert("b", None), insert("c", b"")]
    outcomes = await asyncio.gather(*writes, return_exceptions=True)
    with closing(sqlite3.connect(tmp_path / "store.db")) as other:
        assert other.execute("SELECT name FROM pieces").fetchall() == [("a",), ("c",)]
    await database.close()
    assert seen == [2], "2 is FULL"
    assert [outcome is None for outcome in outcomes] == [True, False, True]


async def test_listing_merges_both_kinds_of_piece_in_order(node):
    starts = ["00", "00", "01", "7f", "7f", "7f", "7f", "80", "fe", "ff", "ff"]
    extents = [
        Extent(SMALL if number % 3 == 1 else 200_000, extent=f"{start}{number:030x}")
        for number, start in enumerate(starts)
    ]
    await asyncio.gather(*(extent.put(node) for extent in reversed(extents)))
    Path(node.directory, "pieces", "7f", "notes.txt").touch()
    names = [extent.name() for extent in extents]
    for limit in (1, 3, 100):
        for skipped, after in enumerate(["", *names]):
            assert await node.api.piece_names(after, limit=limit) == names[skipped:][:limit]
    assert await node.api.piece_names(names[3], names[5]) == names[4:6]


@both_sizes
@pytest.mark.parametrize("offset", [0, -1])
async def test_verify_finds_a_flipped_bit(node, size, offset):
    extent = Extent(size)
    await extent.put(node)
    node.flip(extent.name(), offset)
    (failure,) = await node.api.verify([(extent.name(), extent.descriptors[0].piece_digest)])
    assert failure.kind == PieceDamagedError.kind


async def test_a_small_piece_whose_type_has_changed_is_damaged(node):
    extent = Extent(SMALL)
    await extent.put(node)
    node.query("UPDATE pieces SET stored = 'text'")
    with pytest.raises(PieceDamagedError):
        await extent.read(node)


@both_sizes
@both_ways
async def test_a_full_node_keeps_nothing_and_still_reads_and_deletes(
    node, monkeypatch, store, size
):
    kept = Extent(size)
    await kept.put(node)
    monkeypatch.setattr(reserve, "RESERVE_BYTES", shutil.disk_usage(node.directory).total)
    with pytest.raises(NodeFullError):
        await store(Extent(size), node)
    assert (await node.api.info()).free_bytes == 0
    assert await kept.read(node) == kept.payloads[0]
    await node.api.delete([kept.name()])
    assert node.pieces() == []


async def test_a_disk_that_fills_during_an_upload_is_reported_as_full(node, monkeypatch):
    write = pieces.Spool.write

    def write_once(spool, data):
        if spool.is_file:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(spool, data)

    monkeypatch.setattr(pieces.Spool, "write", write_once)
    with pytest.raises(NodeFullError):
        await Extent(16 * MIB).stream(node)
    assert node.pieces() == []


def put_of(extent, reserve=0):
    return wire.Put(extent.name(), extent.descriptors[0], memoryview(extent.payloads[0]), reserve)


async def test_each_piece_of_a_batch_is_stored_or_refused_by_itself(node):
    good, wrong, large, roomless = Extent(SMALL), Extent(SMALL), Extent(70_000), Extent(SMALL)
    wrong.payloads[0] = wrong.payloads[1]
    batch = [put_of(wrong), put_of(large), put_of(roomless, 1 << 62), put_of(good)]
    errors = await node.api.put_many(batch)
    assert list(map(type, errors)) == [PieceDamagedError, NodeError, NodeFullError, type(None)]
    assert node.pieces() == [good.name()]
    stored = node.stored(good.name())
    await good.stream(node)
    assert node.stored(good.name()) == stored


async def test_each_piece_of_a_batch_is_read_or_missed_by_itself(node):
    good, damaged, missing = extents = [Extent(SMALL) for _ in range(3)]
    await node.api.put_many([put_of(good), put_of(damaged)])
    node.flip(damaged.name(), -1)
    reads = [wire.Read(x.name(), x.geometry, next(x.geometry.spans()), (0,)) for x in extents]
    blocks, *errors = await node.api.read_many(reads)
    assert blocks_of(reads[0], (0,)).verify(blocks).tobytes() == good.payloads[0]
    assert list(map(type, errors)) == [PieceDamagedError, PieceMissingError]
    assert missing.name() in str(errors[1])
