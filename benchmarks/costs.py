"""What a gateway and its catalog spend, in time and in space."""

import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psycopg

from benchmarks import processes
from fullrank_cli.launcher import LocalCluster
from tests.postgresql import Server

# Without the reserve, which fills bit by bit while the files are being stored, and without the
# tables that hold only the last seconds' changes.
_POSTGRESQL_BYTES = """
SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables
WHERE NOT starts_with(relname, 'fullrank_reserve_')
    AND relname <> ALL ('{total_deltas, unrecorded}')
"""


class Spent(NamedTuple):
    """In seconds. The CPU time is that of the gateway and the database together."""

    elapsed: float
    cpu: float


def spent(cluster: LocalCluster, server: Server | None, work: Callable[[], object]) -> Spent:
    before, began = cpu_seconds(cluster, server), time.perf_counter()
    work()
    return Spent(time.perf_counter() - began, cpu_seconds(cluster, server) - before)


def cpu_seconds(cluster: LocalCluster, server: Server | None) -> float:
    return processes.own_cpu_seconds(cluster.gateway.pid) + database_seconds(server)


def database_seconds(server: Server | None) -> float:
    """Sessions that have ended count too, in ticks of 10 ms."""
    if server is None:
        return 0
    *children, parent = server.processes()
    seconds = processes.cpu_seconds(parent)
    for pid in children:
        with suppress(OSError):
            seconds += processes.own_cpu_seconds(pid)
    return seconds


def catalog_bytes(place: Path | str) -> int:
    if isinstance(place, Path):
        return sqlite_bytes(place)
    with psycopg.connect(place) as connection:
        return int(connection.execute(_POSTGRESQL_BYTES).fetchone()[0])


def sqlite_bytes(path: Path) -> int:
    """Measure a copy, since a running server lets no other process open its database."""
    with TemporaryDirectory() as scratch:
        for part in (path, path.with_name(f"{path.name}-wal")):
            shutil.copy(part, scratch)
        with closing(sqlite3.connect(Path(scratch, path.name))) as connection:
            query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            return int(connection.execute(query).fetchone()[0])
