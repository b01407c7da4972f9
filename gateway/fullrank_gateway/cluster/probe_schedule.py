"""When each node is probed. No I/O.

To probe hundreds of nodes every interval would be most of an idle gateway's work. So in a large
cluster the nodes at rest take turns. A request finds out for itself that its node has died, and
`status` asks every node. Only a probe shows a frozen disk, so a node that is being written to, or
whose disk is slow, is still probed every interval. So is one that shares its machine with a node
that is down, since the whole machine may have gone.
"""

import math
from collections.abc import Collection

from fullrank_gateway.cluster.member import Member

# More at once would hold up the requests under way.
_PROBES_AT_ONCE = 50
# A node's `joining` takes a longer silence for a sign that its gateway has gone.
_MOST_INTERVALS = 4


def period(nodes: int) -> int:
    """Return within how many intervals every node is probed."""
    return max(1, min(_MOST_INTERVALS, math.ceil(nodes / _PROBES_AT_ONCE)))


def due(tick: int, addresses: Collection[str], members: Collection[Member]) -> list[list[str]]:
    """Return the addresses to probe in this interval, in groups that are spread over it."""
    intervals = period(len(addresses))
    ailing = {member.host for member in members if not (member.up or member.node.retired)}
    busy = {x.node.url for x in members if x.up and (x.host in ailing or _is_busy(x))}
    chosen = [url for url in addresses if url in busy or not (hash(url) + tick) % intervals]
    groups = max(1, round(len(chosen) / _PROBES_AT_ONCE))
    return [chosen[first::groups] for first in range(groups)]


def _is_busy(member: Member) -> bool:
    return bool(member.uploads or (member.info and member.info.disk_wait))
