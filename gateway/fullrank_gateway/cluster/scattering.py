"""Giving each of several things to a node of its own, with spares for the nodes that fail."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence

from msgspec import Struct, field

from fullrank_gateway.cluster.member import Member
from fullrank_gateway.cluster.placement import spread
from fullrank_node.errors import NodeError
from fullrank_node.tasks import stop


class Scattered(Struct):
    holders: dict[int, Member] = field(default_factory=dict)
    failures: list[NodeError] = field(default_factory=list)


class Demand(Struct, frozen=True):
    """What nodes are chosen for. With the same demand, the same ones are chosen again."""

    seed: str
    # The bytes that each node has to spare. With none given, all nodes are alike.
    room: Mapping[str, int] = field(default_factory=dict)
    size: int = 0


def choose(
    candidates: Sequence[Member], count: int, demand: Demand, holders: Iterable[Member] = ()
) -> list[Member]:
    """Like `spread`, weighing free space. A node with too little is a last resort."""
    holders, room = list(holders), demand.room
    roomy = [member for member in candidates if room.get(member.id, 0) >= demand.size]
    chosen = spread(roomy, count, demand.seed, holders, room)
    if len(chosen) < count:
        chosen += spread(candidates, count - len(chosen), demand.seed, [*holders, *chosen], room)
    return chosen


async def scatter(
    candidates: Sequence[Member],
    slots: Sequence[int],
    give: Callable[[int, Member], Awaitable[None]],
    demand: Demand,
) -> Scattered:
    """Call `give` for all the slots at once. A slot stays empty when the nodes run out."""
    result = Scattered()
    holders = result.holders
    under_way: dict[asyncio.Future[None], int] = {}
    failed: list[Member] = []

    def start(slot: int, member: Member) -> None:
        holders[slot] = member
        # No task is needed if `give` returns a future.
        under_way[asyncio.ensure_future(give(slot, member))] = slot

    try:
        for slot, member in zip(slots, choose(candidates, len(slots), demand), strict=False):
            start(slot, member)
        while under_way:
            await asyncio.wait(under_way, return_when=asyncio.FIRST_EXCEPTION)
            for giving in [each for each in under_way if each.done()]:
                slot = under_way.pop(giving)
                try:
                    giving.result()
                except NodeError as failure:
                    result.failures.append(failure)
                    failed.append(holders.pop(slot))
                    spares = [member for member in candidates if member not in failed]
                    for spare in choose(spares, 1, demand, holders.values()):
                        start(slot, spare)
    except BaseException:
        await stop(under_way)
        raise
    return result
