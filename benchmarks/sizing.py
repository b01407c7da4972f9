"""What a node, a file and a piece cost a gateway and its catalog, and so what large clusters need.

It needs PostgreSQL's programs. Times are CPU time, but for the write lock's.
"""

import asyncio
import secrets
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace
from sqlalchemy import Connection

from benchmarks.figures import Figure
from benchmarks.processes import cpu_seconds
from benchmarks.traffic import BUCKET, MIB, throwaway_cluster, upload
from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.engine.database import FILE_NAME
from fullrank_gateway.catalog.journal import history, records
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.namespace import changes, entries
from fullrank_gateway.catalog.upkeep.gateways import Gateway, check_in
from tests.blocking import BlockingClient
from tests.postgresql import Server, running_postgresql

CODE, PIECES, OVERHEAD = "msr-6-3", 9, 1.5
FEW, MANY = 10, 40
FILES, SMALL_BYTES = 5_000, 4 << 10
# Their pieces are too large to be rebuilt in batches.
REPAIRED_FILES, REPAIRED_BYTES = 200, MIB
STREAM_BYTES = 1 << 30
IDLE_SECONDS, ROUNDS, COMMITS = 10, 20, 1_000

# The clusters of the estimate.
SIZES = (10, 100, 1_000)
BYTES_PER_NODE, BYTES_PER_FILE = 10e12, 16 * MIB

# Without the reserve, which fills bit by bit while the files are being stored.
_POSTGRESQL_BYTES = """
SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables
WHERE NOT starts_with(relname, 'fullrank_reserve_')
"""


@dataclass
class Costs:
    """Seconds of the gateway and the database together, unless the name says otherwise."""

    idle_per_second: float = 0
    per_gigabyte_uploaded: float = 0
    per_small_upload: float = 0
    write_lock_per_upload: float = 0
    per_rebuilt_piece: float = 0
    status_per_file: float = 0
    sweep_per_file: float = 0
    catalog_bytes_per_file: float = 0
    node_bytes_per_piece: float = 0


def run() -> list[Figure]:
    measured = {f"SQLite, {FEW} nodes": _measure(FEW, None, None)}
    with running_postgresql(durable=True) as server:
        for count in (FEW, MANY):
            with server.database() as url:
                measured[f"PostgreSQL, {count} nodes"] = _measure(count, server, url)
    _, few, many = measured.values()
    costs = [
        (name, "; ".join(f"{key}: {getattr(each, name):.3g}" for key, each in measured.items()))
        for name in (each.name for each in fields(Costs))
    ]
    estimates = [(f"Estimate for {size} nodes", _estimate(size, few, many)) for size in SIZES]
    return [Figure(what, text) for what, text in costs + estimates]


def _estimate(size: int, few: Costs, many: Costs) -> str:
    def line(name: str) -> float:
        """For the costs that have a part for each node."""
        low, high = getattr(few, name), getattr(many, name)
        return low + (high - low) * (size - FEW) / (MANY - FEW)

    files = size * BYTES_PER_NODE / OVERHEAD / BYTES_PER_FILE
    return (
        f"{files:,.0f} files; catalog {files * few.catalog_bytes_per_file / 1e9:.3g} GB; "
        f"idle {line('idle_per_second'):.0%} of a core; "
        f"status {files * few.status_per_file:,.0f} s; "
        f"sweep {files * line('sweep_per_file') / 3600:.3g} h; "
        f"a node's repair {files * PIECES / size * few.per_rebuilt_piece / 3600:.3g} h; "
        f"{1 / few.write_lock_per_upload:,.0f} uploads a second"
    )


def _measure(count: int, server: Server | None, url: str | None) -> Costs:
    costs = Costs()
    with throwaway_cluster(count, url) as (cluster, client):
        spent, place = partial(_spent, cluster, server), cluster.gateway_directory / FILE_NAME

        def whole_passes() -> Iterator[float]:
            # With nothing to rebuild, a repair is a sweep and a survey.
            for work in (client.status, client.repair):
                work()
                yield spent(lambda work=work: [work() for _ in range(ROUNDS)]) / ROUNDS

        def sizes() -> Iterator[int]:
            yield _catalog_bytes(place, server, url)
            yield sum(_sqlite_bytes(node.directory / "store.db") for node in cluster.nodes)

        costs.idle_per_second = spent(partial(time.sleep, IDLE_SECONDS)) / IDLE_SECONDS
        spent = partial(spent, idle=costs.idle_per_second)
        empty = [*whole_passes(), *sizes()]
        costs.per_small_upload = spent(partial(_put, client, "small", FILES, SMALL_BYTES)) / FILES
        costs.status_per_file, costs.sweep_per_file, costs.catalog_bytes_per_file, on_nodes = (
            (full - before) / FILES
            for full, before in zip([*whole_passes(), *sizes()], empty, strict=True)
        )
        costs.node_bytes_per_piece = (on_nodes - SMALL_BYTES * OVERHEAD) / PIECES
        cluster.kill_gateway()
        costs.write_lock_per_upload = asyncio.run(_time_commits(url or place))
    if server and url:
        server.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public", url.rpartition("/")[2])
    with throwaway_cluster(count, url) as (cluster, client):
        spent = partial(_spent, cluster, server, idle=costs.idle_per_second)
        _put(client, "large", REPAIRED_FILES, REPAIRED_BYTES)
        cluster.kill_node(cluster.nodes[0])
        sweep, jobs = empty[1], []
        seconds = spent(lambda: jobs.append(client.repair()))
        costs.per_rebuilt_piece = (seconds - sweep) / jobs[0]["rebuilt_pieces"]
        seconds = spent(partial(upload, client, CODE, STREAM_BYTES))
        costs.per_gigabyte_uploaded = seconds / STREAM_BYTES * 1e9
    return costs


def _spent(
    cluster: LocalCluster, server: Server | None, work: Callable[[], object], idle: float = 0
) -> float:
    """Return the CPU time of the gateway and the database, less what they use when idle."""

    def total() -> float:
        assert cluster.gateway
        seconds = cpu_seconds(cluster.gateway.pid)
        for pid in server.processes() if server else ():
            with suppress(FileNotFoundError, ProcessLookupError):
                seconds += cpu_seconds(pid)
        return seconds

    before, began = total(), time.monotonic()
    work()
    return total() - before - idle * (time.monotonic() - began)


def _put(client: BlockingClient, prefix: str, count: int, size: int) -> None:
    def put(number: int) -> None:
        key = f"{prefix}/{number:040}"
        client.put(BUCKET, key, [secrets.token_bytes(size)], size, code=CODE)

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(put, range(count)))


def _catalog_bytes(place: Path, server: Server | None, url: str | None) -> int:
    if server and url:
        name = url.rpartition("/")[2]
        server.execute("ANALYZE", name)
        return int(server.execute(_POSTGRESQL_BYTES, name)[0][0])
    return _sqlite_bytes(place)


def _sqlite_bytes(path: Path) -> int:
    """Measure a copy, since a running server lets no other process open its database."""
    with TemporaryDirectory() as scratch:
        for part in (path, path.with_name(f"{path.name}-wal")):
            shutil.copy(part, scratch)
        with closing(sqlite3.connect(Path(scratch, path.name))) as connection:
            query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            return int(connection.execute(query).fetchone()[0])


async def _time_commits(place: Path | str) -> float:
    """Time the catalog's part of uploads that arrive together. Only one gateway does it at once."""
    async with open_catalog(place) as catalog:
        _, stamp = await catalog.write(history.begin_run)
        await catalog.write(check_in, Gateway(stamp.run, "", "", 0, 0, ""))
        holders = [node.id for node in await catalog.read(nodes.all_nodes)][:PIECES]
        (placed,) = await catalog.read(records.page, b"", 1)
        model = entries.decode(placed.record.body)
        assert isinstance(model, entries.File)

        def commit(connection: Connection, name: str) -> None:
            version = replace(model.version, id=name, key=name)
            file = entries.File(version, (replace(model.extents[0], id=name),))
            proposal = changes.Proposal(file, placed.copies, {name: dict(enumerate(holders))})
            changes.commit(
                connection, proposal, changes.CommitContext(stamp, 0, lambda *_: placed.holders)
            )

        began = time.perf_counter()
        await asyncio.gather(
            *(catalog.write(commit, secrets.token_hex(16)) for _ in range(COMMITS))
        )
        return (time.perf_counter() - began) / COMMITS
