"""Finding where the nodes differ from the catalog, without listing what they hold.

Each node keeps a digest of each of 256 ranges of its pieces, and of its commit records. The catalog
keeps the digests of what each node should hold. A sweep lists only the *cells*, each a node and a
range, in which the two differ.

Two digests that are equal prove the cell, though they were read at different moments: the node held
just what the catalog listed a moment before. Two that differ prove nothing, since pieces reach a
node before the catalog, and records after it. So a cell that differs is compared again, for about
as long as it would take to list. A long upload enters its pieces as strays (see `uncommitted`).
"""

import asyncio
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby

from fullrank_gateway.catalog.layout.nodes import Check
from fullrank_gateway.catalog.totals import range_digests
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.ranges import RANGES, Digest
from fullrank_runtime.tasks import together

# The ranges to list on each node.
Cells = dict[Member, set[int]]

EVERY_RANGE = range(RANGES)

_KINDS = {Check.PIECES: Kind.PIECE_RANGE, Check.RECORDS: Kind.RECORD_RANGE}
_NODES_AT_ONCE = 32
_SECONDS_PER_LISTED_NAME = 5e-6
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.2
# If no cell has come to agree for this long, the rest really differ.
_SETTLING_SECONDS = 20.0
# A node whose count has got no further for this long is listed instead.
_COUNTING_SECONDS = 10.0
# To look for more nodes than this in a row takes the database longer than to return every row.
_MOST_NAMED = 16


async def cells_to_list(
    cluster: Cluster, members: Iterable[Member], check: Check, distrusted: Collection[int] = ()
) -> Cells:
    """Return the cells that differ, and each node's `distrusted` ranges whatever their digests.

    A node that differs in most ranges gets all. One that cannot list what it holds is left out.
    """
    asked = list(members)
    can_list = await together(_can_list(cluster, member, check) for member in asked)
    members = [member for member, can in zip(asked, can_list, strict=True) if can]
    # A node that has failed a listing has to pass a whole one.
    cells = {x: set(EVERY_RANGE if check in x.node.failed_checks else distrusted) for x in members}
    differing = {member: set(EVERY_RANGE) - listed for member, listed in cells.items()}
    if await _compare(cluster, check, differing, waits_for_counts=True):
        await _compare_again(cluster, check, differing)
    for member, indices in differing.items():
        # Where most differ, as after an upgrade, a request for each costs more than the rest would.
        cells[member].update(EVERY_RANGE if len(indices) > RANGES // 2 else indices)
    return cells


def spans(cells: Mapping[Member, Collection[int]]) -> Iterator[tuple[range, list[Member]]]:
    """Yield the ranges in order, each with its nodes. Neighbours with the same nodes are joined."""
    listed = {member: indices for member, indices in cells.items() if indices}
    for members, run in groupby(EVERY_RANGE, lambda at: [x for x in listed if at in listed[x]]):
        if members:
            indices = list(run)
            yield range(indices[0], indices[-1] + 1), members


def worth_naming(cluster: Cluster, members: Collection[Member]) -> list[str] | None:
    """Name the nodes whose rows the catalog is to pick out, or None if most rows are theirs."""
    is_few = len(members) <= min(_MOST_NAMED, len(cluster.members) // 2)
    return [member.id for member in members] if is_few else None


async def _can_list(cluster: Cluster, member: Member, check: Check) -> bool:
    """A rebuild of the catalog needs the listings, and a digest does not show that they work."""
    try:
        async with node_timeout(member):
            if check == Check.PIECES:
                await member.client.piece_names(limit=1)
            else:
                await member.client.records(limit=1)
    except NodeError as error:
        await node_checks.note_failure(cluster, member, check, error)
        return False
    return True


async def _compare_again(cluster: Cluster, check: Check, cells: Cells) -> None:
    """Try often: on a busy node, a cell agrees only in the moments between two uploads."""
    clock, pause = asyncio.get_running_loop().time, _FIRST_PAUSE
    began = agreed = clock()
    left = sum(map(len, cells.values()))
    while names := await _compare(cluster, check, cells):
        before, left = left, sum(map(len, cells.values()))
        if left < before:
            agreed = clock()
        deadline = min(began + names * _SECONDS_PER_LISTED_NAME, agreed + _SETTLING_SECONDS)
        if clock() + pause > deadline:
            return
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


async def _compare(
    cluster: Cluster, check: Check, cells: Cells, *, waits_for_counts: bool = False
) -> int:
    """Remove the cells whose digests are equal. Return how many names the others have."""
    members, names = [member for member, indices in cells.items() if indices], 0
    ask = _counted_digests if waits_for_counts else _digests
    for first in range(0, len(members), _NODES_AT_ONCE):
        group = members[first : first + _NODES_AT_ONCE]
        wanted = {member.id: tuple(cells[member]) for member in group}
        expected = await cluster.catalog.read(range_digests.expected, _KINDS[check], wanted)
        for member, found in zip(group, await together(ask(x, check) for x in group), strict=True):
            cells[member] = {
                x for x in cells[member] if not found or found[x] != expected[member.id, x]
            }
            for index in cells[member]:
                if found and (digest := found[index]):
                    names += max(digest[0], expected[member.id, index][0])
    return names


async def _counted_digests(member: Member, check: Check) -> Sequence[Digest | None]:
    """Wait while a node that has just started is counting, which is quicker than a listing."""
    clock = asyncio.get_running_loop().time
    furthest, deadline = 0, clock() + _COUNTING_SECONDS
    while True:
        found, progress = await _ask(member, check)
        if progress > furthest:
            furthest, deadline = progress, clock() + _COUNTING_SECONDS
        if None not in found or member.disk_problem or clock() > deadline:
            return found
        await asyncio.sleep(_FIRST_PAUSE)


async def _digests(member: Member, check: Check) -> Sequence[Digest | None]:
    return (await _ask(member, check))[0]


async def _ask(member: Member, check: Check) -> tuple[Sequence[Digest | None], int]:
    """Return none if the node fails. Its listing then tells whether anything is wrong with it."""
    try:
        async with node_timeout(member):
            answer = await member.client.range_digests()
    except NodeError:
        return [], 0
    return answer.pieces if check == Check.PIECES else answer.records, answer.progress
