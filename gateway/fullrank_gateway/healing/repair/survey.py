"""Filling the repair queue. Each node set is judged once, and the database queues its extents."""

from collections import defaultdict, deque
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import closing
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection

from fullrank_gateway.catalog.layout import affected, node_sets
from fullrank_gateway.catalog.layout.node_sets import NodeSet
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.totals.ledger import Total
from fullrank_gateway.catalog.upkeep import repair_queue, repair_sharing
from fullrank_gateway.catalog.upkeep.repair_queue import AUTOMATIC, PAGE, Page
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing.repair.urgency import Outlook

_SETS_PER_READ = 5_000
_SETS_PER_PAGE = 500


class _Due(NamedTuple):
    page: Page
    # How many pieces of each extent are due.
    pieces: int


async def survey(
    cluster: Cluster, nodes: Collection[str], owner: str, *, or_bad: bool, only_new: bool = False
) -> AsyncIterator[int]:
    """Queue what is due of the extents on these nodes. Yield each page's number of pieces.

    An extent that moves to another node set meanwhile may be missed. So callers look again later
    with `only_new`, which leaves the queue's entries and their back-offs alone.
    """
    catalog = cluster.catalog

    def enter(connection: Connection, page: Page, outlook: str) -> tuple[int, Page | None]:
        if outlook:
            # A follower with an older outlook would find nothing due, and remove the entries.
            repair_sharing.set_outlook(connection, outlook)
        return repair_queue.add_page(connection, page, owner, only_new=only_new)

    after: bytes | None = b""
    while after is not None:
        judge = partial(_pages, outlook=Outlook.of(cluster.members.values()), owner=owner)
        sets, after = await catalog.read(_next_sets, nodes, after, or_bad)
        # A page of each set in turn, so that the repair can begin on all of them.
        waiting = deque(await catalog.read(judge, sets) if sets else ())
        while waiting:
            page, pieces = waiting.popleft()
            outlook = Outlook.of(cluster.members.values()).publish() if catalog.shared else ""
            extents, following = await catalog.write_upkeep(enter, page, outlook)
            if following:
                waiting.append(_Due(following, pieces))
            yield extents * pieces
            await reach(FaultPoint.AFTER_SURVEY_PAGE)


def _next_sets(
    connection: Connection, nodes: Collection[str], after: bytes, or_bad: bool
) -> tuple[list[tuple[NodeSet, Total]], bytes | None]:
    """Also returns where to go on, if at all."""
    # Putting the sets in order may read them all, so that is left out where one read will do.
    for start in (after,) if after else (None, after):
        with closing(affected.sets_touching(connection, nodes, or_bad=or_bad, after=start)) as sets:
            found = list(islice(sets, _SETS_PER_READ))
        if len(found) < _SETS_PER_READ:
            return found, None
    return found, found[-1][1].id


def _pages(
    connection: Connection, sets: Iterable[tuple[NodeSet, Total]], outlook: Outlook, owner: str
) -> list[_Due]:
    """Put the sets that have pieces due on pages, with the most endangered first."""
    named = cache(partial(codes.named, connection))
    groups: dict[tuple[int, int], list[Total]] = defaultdict(list)
    for found, total in sets:
        code = named(found.code, found.code_version)
        if due := outlook.due(code, found.slots, at_once=owner != AUTOMATIC):
            groups[outlook.margin(code, found.slots), len(due)].append(total)
    pages = []
    for (margin, pieces), totals in sorted(groups.items()):
        numbers: list[int] = []
        size = 0
        for total in totals:
            size += total.amounts.items
            if not numbers or size > PAGE or len(numbers) == _SETS_PER_PAGE:
                numbers, size = [], total.amounts.items
                pages.append(_Due(Page(numbers, margin), pieces))
            numbers.append(node_sets.number_in(total.id))
    return pages
