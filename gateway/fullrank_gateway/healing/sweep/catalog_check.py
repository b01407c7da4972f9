"""Checking the whole catalog: its structure, its tables, its records, and the nodes' copies."""

import asyncio
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from sqlalchemy import Connection, func, literal_column, select

from fullrank_gateway.background import attempt, repeat
from fullrank_gateway.catalog import Catalog, schema
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.namespace import codes, files, keys
from fullrank_gateway.catalog.upkeep import checks, jobs, unchecked_rows
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_gateway.healing.job import Job
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.totals_check import TotalsCheck
from fullrank_node.protocol.errors import NodeError

Position = TypeVar("Position")

# A check that nobody waits for rests this many times as long as it works.
_REST_FACTOR = 3
# A start checks the whole of a catalog with so few rows, and leaves most of any other to the scrub.
_FEW_ROWS = 10_000
# What a request met is looked into once nothing more has been met for this long.
QUIET_SECONDS = 60.0
_JOBS = 1_000


async def check_catalog(
    cluster: Cluster, *, paced: bool = True, scrub: Report | None = None
) -> None:
    """Raises CatalogDamagedError. A check that finds nothing withdraws an earlier alarm.

    For a `scrub`, it also reads the commit records of the nodes, and proves the totals.
    """
    catalog, sightings = cluster.catalog, cluster.catalog.damage.sightings
    try:
        await _check_structure(catalog)
        await catalog.read(checks.check_small_tables)
        await catalog.read(_check_jobs)
        await _page_through(catalog, checks.check_records, b"", paced)
        await _page_through(catalog, checks.check_versions, "", paced)
        for member in cluster.usable() if scrub else ():
            with suppress(NodeError):
                await _check_copies(catalog, member)
        if scrub:
            await TotalsCheck(catalog, scrub, paced=paced).run()
    except CatalogDamagedError:
        catalog.damage.is_confirmed = True
        raise
    catalog.damage.clear(sightings)
    if await catalog.read(unchecked_rows.remain):
        await catalog.write_upkeep(unchecked_rows.note_sound)


async def check_converted_rows(cluster: Cluster) -> None:
    """Call before deleting something because no row names it. Raises CatalogDamagedError.

    It checks the whole catalog once after an upgrade from 0.1.0: see `unchecked_rows`.
    """
    cluster.catalog.damage.require_none()
    if await cluster.catalog.read(unchecked_rows.remain):
        await check_catalog(cluster)


async def recall_damage(catalog: Catalog) -> None:
    """Raise the alarm at a start, if the catalog's conversion has met damage."""
    # Such an error raises the alarm by itself.
    with suppress(CatalogDamagedError):
        if await catalog.read(unchecked_rows.are_damaged):
            catalog.damage.note("some of its rows from release 0.1.0 are wrong or missing")


class CatalogWatch:
    """Checks the catalog after a start, and again to confirm or withdraw a request's alarm."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._has_checked = False
        self._latest = 0, 0.0

    async def run(self) -> None:
        """Runs until it is cancelled."""
        # A new catalog has nothing to check.
        self._has_checked = not self._cluster.freshness.stamp.number
        await attempt(self._check_if_due)
        await repeat(self._check_if_due, self._cluster.tuning.heal_interval)

    async def _check_if_due(self) -> None:
        catalog, now = self._cluster.catalog, time.monotonic()
        damage = catalog.damage
        if catalog.problem() or damage.is_confirmed:
            return
        if self._latest[0] != damage.sightings:
            self._latest = damage.sightings, now
        if not self._has_checked:
            if await catalog.read(_has_few_rows):
                await check_catalog(self._cluster)
            else:
                await catalog.read(_check_sample)
            self._has_checked = True
        elif damage.cause and now > self._latest[1] + QUIET_SECONDS:
            # With the totals: they may be the only sign of a loss, or be wrong themselves.
            await check_catalog(self._cluster, scrub=Report())


def _has_few_rows(connection: Connection) -> bool:
    left = _FEW_ROWS
    for table in schema.metadata.sorted_tables:
        rows = select(literal_column("1")).select_from(table).limit(left).subquery()
        left -= connection.execute(select(func.count()).select_from(rows)).scalar_one()
        if not left:
            return False
    return True


def _check_sample(connection: Connection) -> None:
    """Check what most requests need, and a page of records and of files from anywhere."""
    for load in (
        history.current,
        nodes.all_nodes,
        files.all_buckets,
        codes.all_codes,
        keys.all_keys,
    ):
        load(connection)
    checks.check_records(connection, secrets.token_bytes(4))
    checks.check_versions(connection, secrets.token_hex(4))


async def _check_structure(catalog: Catalog) -> None:
    cancelled = threading.Event()
    try:
        await catalog.read(checks.check_structure, cancelled.is_set)
    except CatalogDamagedError:
        catalog.damage.hides_files = True
        raise
    finally:
        cancelled.set()


def _check_jobs(connection: Connection) -> None:
    for stored in jobs.latest(connection, _JOBS):
        Job.of(stored)


async def _page_through(
    catalog: Catalog,
    check: Callable[[Connection, Position], Position | None],
    start: Position,
    paced: bool,
) -> None:
    position: Position | None = start
    while position is not None:
        began = time.monotonic()
        position = await catalog.read(check, position)
        if paced and position is not None:
            await asyncio.sleep((time.monotonic() - began) * _REST_FACTOR)


async def _check_copies(catalog: Catalog, member: Member) -> None:
    after = b""
    while page := await member.list_records(after, bodies=True):
        await catalog.read(checks.check_copies, page)
        after = page[-1].subject
