"""How many bytes of files the cluster could still take under its default code.

That is seldom the sum of the nodes' room, less the code's overhead. A node holds one piece of an
extent at most, and a machine or a zone only as many as the code can lose. So what a large disk or
zone has beyond the others stays empty. Nodes may share a file system. And the reserve for repairs
grows as the nodes fill.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from fullrank.codes import Code
from fullrank.codes.topology import Kind, Site
from fullrank_gateway.catalog.layout.statistics import Load
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_gateway.objects.code_choice import default_code
from fullrank_gateway.objects.write.quorum import promised_kinds
from fullrank_runtime.threads import in_thread

# The rest is for the pieces' checksums and headers, and for commit records.
_PAYLOAD_SHARE = 0.99
# The search ends once it has the answer to within this share.
_PRECISION = 1e-4


class Disk(NamedTuple):
    """A node that takes pieces."""

    site: Site
    # Nodes with the same one all report the same free bytes.
    file_system: object
    free_bytes: int
    # The size of its pieces.
    load: int = 0


class Reserve(NamedTuple):
    """Each node keeps free its share of the fullest node, as `Scheduler.keep_up` works it out."""

    present: int
    # How many nodes would share the rebuilding of one.
    others: int


async def usable_free_bytes(cluster: Cluster, loads: Mapping[str, Load]) -> int:
    if (code := await default_code(cluster)) is None:
        return 0
    disks = [
        Disk(
            site_of(each), _file_system_of(each), each.free_bytes, loads.get(each.id, Load()).bytes
        )
        for each in (*cluster.snapshot.writable, *cluster.snapshot.full)
    ]
    reserve = Reserve(cluster.reserve, cluster.size - 1)
    return await in_thread(room_for, code, await promised_kinds(cluster, code), disks, reserve)


def room_for(code: Code, kinds: Collection[Kind], disks: Sequence[Disk], reserve: Reserve) -> int:
    """Return the bytes that fit so that the loss of any one domain of these kinds is survived.

    With fewer nodes than pieces, uploads store a piece on each, for as long as `WriteQuorum` lets
    them. A node that is only full excuses no piece.
    """
    pieces = min(code.n, len(disks))
    if pieces < code.n - max(0, code.survives() - (0 if kinds else 1)):
        return 0
    shares = {kind: _most_pieces(code, kind, disks, pieces) for kind in kinds}
    sharing = Counter(disk.file_system for disk in disks)
    free: dict[object, int] = {}
    for disk in disks:
        free[disk.file_system] = min(disk.free_bytes, free.get(disk.file_system, disk.free_bytes))
    rooms = [(disk, free[disk.file_system], sharing[disk.file_system]) for disk in disks]

    def fits(size: int) -> bool:
        """Whether there is room for pieces of this size in all, of each index."""
        kept = max(reserve.present, *(_reserve_for(*each, size, reserve.others) for each in rooms))
        taken = (
            (disk.site, min(size, max(0, room - kept) // count)) for disk, room, count in rooms
        )
        return _within(taken, {kind: most * size for kind, most in shares.items()}) >= pieces * size

    low, high = 0, sum(free.values()) + 1
    while high - low > max(1, low * _PRECISION):
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return int(low * code.k * _PAYLOAD_SHARE)


def _file_system_of(member: Member) -> object:
    """A node of release 0.1.0 names none. Those of a machine may share one, if the sizes agree."""
    assert member.info
    return member.info.file_system or (member.host, member.info.total_bytes)


def _most_pieces(code: Code, kind: Kind, disks: Sequence[Disk], pieces: int) -> int:
    """Return what one domain may hold. An LRC survives more than its margin, if it has to."""
    sizes = Counter(disk.site.domain(kind) for disk in disks).values()
    return next(
        most
        for most in range(code.survives(), code.n + 1)
        if sum(min(size, most) for size in sizes) >= pieces
    )


def _reserve_for(disk: Disk, room: int, sharing: int, size: int, others: int) -> int:
    """Return the reserve that this node calls for, once it has taken `size` more or is full."""
    if not others:
        return 0
    return min((disk.load + size) // others, (disk.load * sharing + room) // (others * sharing + 1))


def _within(taken: Iterable[tuple[Site, int]], limits: dict[Kind, int]) -> int:
    """Add up what the nodes can take, when no machine and no zone takes more than its limit."""
    by_site = Counter[Site]()
    for site, size in taken:
        by_site[site] += size
    total = by_site.total()
    # A machine may have nodes in several zones.
    left = defaultdict[object, int](lambda: limits.get("machine", total))
    by_zone = Counter[object]()
    for site, size in by_site.items():
        size = min(size, left[site.domain("machine")])
        left[site.domain("machine")] -= size
        by_zone[site.domain("zone")] += size
    return sum(min(size, limits.get("zone", total)) for size in by_zone.values())
