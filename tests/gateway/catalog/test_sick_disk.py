"""A gateway whose own disk is full, cannot be written, or hangs. None of this needs root."""

import asyncio
import errno
import os
import shutil
import sqlite3
import threading

import pytest
from sqlalchemy import text

from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.engine import disk
from fullrank_gateway.errors import CatalogFullError, CatalogStalledError
from fullrank_gateway.settings import Tuning
from fullrank_runtime import disk_room
from tests.harness import KIB, eventually, noise, path_of, running_cluster

DATA = noise(KIB)


HURRIED = {"disk_test_interval": 0.02, "disk_look_interval": 0.02}


@pytest.fixture
async def cluster(tmp_path):
    async with running_cluster(tmp_path, 3, **HURRIED) as running:
        for key in ("kept", "spare"):
            await running.put(key, DATA, "mds-2-1")
        yield running


async def problems(cluster):
    return " ".join((await cluster.json("/v1/status"))["problems"])


async def test_a_full_disk_refuses_growth_and_serves_reads_and_deletes(cluster, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", no_space)
        await eventually(cluster.catalog.problem)
        assert "catalog is full" in await problems(cluster)
        assert "fullrank_catalog_writable 0" in (await cluster.http.get("/metrics")).text
        before = cluster.pieces()
        for request in (
            cluster.http.put(path_of("new"), content=DATA),
            cluster.http.put("/v1/buckets/new"),
            cluster.http.get("/v1/catalog"),
        ):
            response = await request
            assert (response.status_code, "catalog is full" in response.text) == (507, True)
        assert cluster.pieces() == before
        assert await cluster.get("kept") == DATA
        assert (await cluster.http.delete(path_of("spare"))).status_code == 204
        assert (await cluster.http.get("/readyz")).status_code == 200
    await eventually(lambda: not cluster.catalog.problem())
    await cluster.put("new", DATA)


def held_in(directory):
    return sum(path.stat().st_size for path in directory.glob("reserve/*"))


def leave_free(monkeypatch, directory, size):
    """The disk has room for so many bytes, the reserve's among them."""
    usage, has_room = shutil.disk_usage(directory), disk_room.has_room
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=size - held_in(directory))
    )
    monkeypatch.setattr(disk_room, "has_room", lambda at, more: more < size and has_room(at, more))


async def test_a_write_that_finds_no_room_gets_a_little_of_the_reserve(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_room, "FILE_BYTES", 64 * KIB)
    journal, sizes = tmp_path / "catalog.db-wal", []

    def grow(connection, needed):
        """SQLite's own limit on the file stands in for the disk's."""
        sizes.append(journal.stat().st_size)
        is_freed = whole - held_in(tmp_path) >= needed
        connection.execute(text(f"PRAGMA max_page_count = {1 << 20 if is_freed else 1}"))
        connection.execute(text(f"CREATE TABLE large{needed} AS SELECT zeroblob(100000)"))

    async with open_catalog(
        tmp_path / "catalog.db", serving=Tuning(disk_look_interval=3600)
    ) as catalog:
        await eventually((tmp_path / disk_room.PROBE_NAME).exists)
        whole = held_in(tmp_path)
        await catalog.write(grow, 20 * KIB)
        assert whole - held_in(tmp_path) == 24 * KIB <= sizes[-1] - sizes[0]
        with pytest.raises(CatalogFullError):
            await catalog.write(grow, whole + 1)


@pytest.mark.parametrize(
    ("free", "held"), [(64 * KIB, 16 * KIB), (disk.MARGIN_BYTES + 64 * KIB, 64 * KIB)]
)
def test_a_nearly_full_disk_gives_a_part_of_the_reserve(tmp_path, monkeypatch, free, held):
    leave_free(monkeypatch, tmp_path, free)
    disk.Reserve(tmp_path).fill()
    assert held_in(tmp_path) == held


async def test_the_journal_takes_no_page_for_which_the_file_has_no_room(tmp_path, monkeypatch):
    def grow(connection):
        connection.execute(text("CREATE TABLE large AS SELECT zeroblob(2000000)"))

    async with open_catalog(tmp_path / "catalog.db", serving=Tuning(**HURRIED)) as catalog:
        with monkeypatch.context() as patch:
            leave_free(patch, tmp_path, 64 * KIB)
            await eventually(catalog.problem)
            with pytest.raises(CatalogFullError):
                await catalog.write(grow)
        await eventually(lambda: not catalog.problem())
        await catalog.write(grow)


async def test_a_backup_that_does_not_fit_is_refused_before_it_takes_any_room(cluster, monkeypatch):
    usage = shutil.disk_usage(cluster.data)._replace(free=disk.MARGIN_BYTES + KIB)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    response = await cluster.http.get("/v1/catalog")
    assert (response.status_code, "no room for a copy" in response.text) == (507, True)
    assert not any(cluster.data.glob("outgoing/*"))
    assert cluster.catalog.problem() == ""


@pytest.mark.parametrize("has_crashed", [False, True])
async def test_a_gateway_starts_on_a_disk_that_takes_no_writes(cluster, monkeypatch, has_crashed):
    left = {path: path.read_bytes() for path in cluster.data.glob("catalog.db*")}
    await cluster.stop_gateway()
    if has_crashed:
        assert len(left) == 2, "the latest changes are in the journal"
        for path, content in left.items():
            path.write_bytes(content)
    # The catalog cannot note this node's new start.
    await cluster.nodes[0].stop()
    await cluster.nodes[0].start()
    connect = sqlite3.connect

    def read_only(place, **options):
        if "catalog.db" in str(place) and "mode=ro" not in place:
            place = place.replace("vfs=unix-excl", "mode=ro&immutable=1")
        return connect(place, **options)

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", read_only)
        await cluster.start_gateway(sweep=False, probe_interval=0.05, collect_interval=0.05)
        assert "cannot be written" in await problems(cluster)
        assert len(cluster.cluster.usable()) == 3
        assert await cluster.get("kept") == DATA
        for method in ("PUT", "DELETE"):
            response = await cluster.http.request(method, path_of("spare"))
            assert (response.status_code, "cannot be written" in response.text) == (503, True)

    async def is_stored():
        return (await cluster.http.put(path_of("new"), content=DATA)).is_success

    await eventually(is_stored)
    await eventually(lambda: cluster.services.leadership.is_leader)
    await cluster.start_gateway()
    assert [await cluster.get(key) for key in ("kept", "spare", "new")] == [DATA] * 3
    assert await problems(cluster) == ""


@pytest.mark.parametrize("reads_hang", [False, True])
async def test_a_hung_disk_fails_requests_and_stops_nothing(cluster, monkeypatch, reads_hang):
    thawed, catalog = threading.Event(), cluster.catalog
    monkeypatch.setattr(disk, "STALL_SECONDS", 0.1)
    monkeypatch.setattr(disk, "write_probe", lambda _: thawed.wait() and "")
    calls = [catalog.write, *[catalog.look_up, *[catalog.read] * 4] * reads_hang]
    try:
        hung = asyncio.gather(*(x(lambda _: thawed.wait()) for x in calls), return_exceptions=True)
        assert {type(outcome) for outcome in await hung} == {CatalogStalledError}
        response = await cluster.http.put(path_of("new"), content=DATA)
        assert (response.status_code, "does not answer" in response.text) == (503, True)
        assert "does not answer" in await problems(cluster)
        for path, status in {"/healthz": 200, "/metrics": 200, "/readyz": 503}.items():
            assert (await cluster.http.get(path)).status_code == status
        if reads_hang:
            assert (await cluster.http.get(path_of("kept"))).status_code == 503
    finally:
        monkeypatch.undo()
        thawed.set()
    await eventually(lambda: not catalog.problem())
    await cluster.put("new", DATA)
    assert await cluster.get("kept") == DATA


@pytest.mark.slow
async def test_a_long_commit_is_no_stall_while_the_disk_answers(tmp_path, monkeypatch):
    """The commit that follows a backup of a large catalog copies a large journal into it."""
    monkeypatch.setattr(disk, "STALL_SECONDS", 1.5)
    ended = threading.Event()
    async with open_catalog(tmp_path / "catalog.db", serving=Tuning(**HURRIED)) as catalog:
        write = asyncio.create_task(catalog.write_grouped(lambda *_: [ended.wait()], None))
        try:
            await asyncio.wait([write], timeout=2)
            assert not write.done()
            monkeypatch.setattr(disk, "LONGEST_SECONDS", 0)
            with pytest.raises(CatalogStalledError):
                await write
        finally:
            ended.set()


@pytest.mark.parametrize("kind", ["look_up", "read", "write", "write_in_order"])
async def test_no_query_runs_on_the_event_loop(tmp_path, kind):
    async with open_catalog(tmp_path / "catalog.db") as catalog:
        assert (
            await getattr(catalog, kind)(lambda _: threading.get_ident()) != threading.get_ident()
        )
