"""Checking that other nodes hold every commit record, by asking them and not the catalog."""

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import suppress

from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.journal.records import PlacedRecord
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.healing.report import Report
from fullrank_node.protocol.errors import NodeError
from fullrank_runtime.tasks import together


async def lost_with(
    cluster: Cluster, victims: Collection[str], report: Report
) -> AsyncIterator[entries.Entry]:
    """Yield what a rebuild of the catalog without these nodes would miss, or would bring back."""
    catalog, after = cluster.catalog, b""
    while page := await catalog.read(records.page, after, cluster.tuning.record_page):
        until = page[-1].record.subject
        if suspects := await _unheld(cluster, victims, page, after, until):
            await asyncio.sleep(cluster.tuning.second_look_delay)
            suspects = await _unheld(cluster, victims, suspects, after, until)
            latest = await catalog.read(records.numbers_of, [x.record.subject for x in suspects])
            for record in (placed.record for placed in suspects):
                if latest.get(record.subject) == record.number:
                    yield entries.decode(record.body)
        report.checked_records += len(page)
        after = until


async def _unheld(
    cluster: Cluster,
    victims: Collection[str],
    page: Sequence[PlacedRecord],
    after: bytes,
    until: bytes,
) -> list[PlacedRecord]:
    newest: dict[bytes, int] = {}
    heard = set(victims)

    async def ask(member: Member) -> None:
        last = after
        with suppress(NodeError):
            while held := await member.list_records(last, until):
                for record in held:
                    newest[record.subject] = max(record.number, newest.get(record.subject, 0))
                last = held[-1].subject
            heard.add(member.id)

    def is_lost(placed: PlacedRecord) -> bool:
        record = placed.record
        if record.subject in newest:
            return newest[record.subject] < record.number
        # A deletion needs no record unless some node may still have what it deleted.
        return not (record.is_deletion and placed.outdated <= heard)

    await together(ask(member) for member in cluster.usable() if member.id not in victims)
    return list(filter(is_lost, page))
