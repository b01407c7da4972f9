"""Deciding whether enough of an extent's pieces are stored for the upload to be acknowledged.

To demand every piece would stop all uploads whenever one node is down. To accept a count of pieces
would be wrong too, because under some codes it matters which pieces are there. So the rules go by
rank:

- An extent has *enough* pieces if it has them all, or if it would survive one more loss.
- Uploads under the default code go on while any one machine or zone is down, and some layouts then
  leave just enough nodes for the data. Such an extent still counts as *safe*: it is no worse off
  than the files that were stored a moment before the outage.
- Full disks excuse nothing, because they do not pass by themselves as an outage does. The default
  code is refused if they keep it from surviving the loss of a machine or a zone.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

from fullrank.codes import Code
from fullrank.codes.assignment import margin, most_useful, survivable_kinds
from fullrank.codes.topology import KINDS, Kind, Topology
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_gateway.cluster.placement.pieces import crowded_kinds, fatal_kinds
from fullrank_gateway.cluster.placement.topology import searching, staying, topology_of
from fullrank_gateway.errors import ClusterFullError, UnavailableError
from fullrank_gateway.objects.code_choice import count, default_code, narrower
from fullrank_node.protocol.errors import DeposedError, NodeError, NodeFullError


def has_margin(code: Code, pieces: Iterable[int], losses: int | None) -> bool:
    """Whether these are all the pieces, or survive so many more `losses`. None asks for all."""
    pieces = frozenset(pieces)
    return len(pieces) == code.n or (losses is not None and margin(code, pieces) >= losses)


async def promised_kinds(cluster: Cluster, code: Code) -> tuple[Kind, ...]:
    """Return the kinds of failure domain whose loss the code survives, if it is the default."""
    topology = topology_of(cluster)
    if not topology.kinds or code != await default_code(cluster):
        return ()
    return await searching(code, partial(survivable_kinds, code, topology))


def is_one_outage(cluster: Cluster, kinds: Collection[Kind], failed: Collection[str] = ()) -> bool:
    """Whether the nodes that are out, or have just `failed`, lie in one domain of these kinds."""
    out = [site_of(x) for x in staying(cluster) if not x.writable or x.id in failed]
    return any(len({site.domain(kind) for site in out}) == 1 for kind in kinds)


class WriteQuorum:
    """The rules for one upload, and the failures that it has met. `whole` demands every piece."""

    def __init__(self, cluster: Cluster, code: Code, *, whole: bool) -> None:
        self._cluster = cluster
        self.code = code
        self._whole = whole
        # How many more losses an extent that lacks a piece must survive. None allows no lack.
        self.losses = None if whole else 1
        self._promised: tuple[Kind, ...] = ()
        # The nodes that have failed this upload, whether or not they count as down.
        self.failed_nodes: set[str] = set()
        # The failures of the latest extent, which explain a refusal.
        self.failures: list[NodeError] = []
        # Whether a node has refused a piece because it follows another catalog.
        self.met_later_epoch = False

    async def begin(self) -> int:
        """Look up what the code promises, and return how many nodes the upload needs at least."""
        code = self.code
        self._promised = await promised_kinds(self._cluster, code)
        spare = 0 if self._whole else margin(code, frozenset(range(code.n)))
        return code.n - max(0, spare - (0 if self._promised else 1))

    def candidates(self) -> list[Member]:
        """Return the writable nodes that have not failed this upload."""
        return [x for x in self._cluster.writable() if x.id not in self.failed_nodes]

    async def choose_pieces(self) -> list[int]:
        """Return the pieces to store: all, or the most useful ones if nodes are too few."""
        cluster, code = self._cluster, self.code
        if len(cluster.writable()) >= code.n:
            return list(range(code.n))
        await cluster.refresh_briefly(only_down=True)
        pieces = most_useful(code, range(code.n), len(cluster.writable()))
        if not self._is_safe(pieces):
            await cluster.refresh()
            pieces = most_useful(code, range(code.n), len(cluster.writable()))
            self.require_safe(pieces)
        return pieces

    def is_enough(self, pieces: Iterable[int]) -> bool:
        return has_margin(self.code, pieces, self.losses)

    def _is_safe(self, pieces: Iterable[int]) -> bool:
        if self.is_enough(pieces := frozenset(pieces)):
            return True
        is_readable = not self._whole and margin(self.code, pieces) == 0
        return is_readable and is_one_outage(self._cluster, self._promised, self.failed_nodes)

    def require_safe(self, pieces: Iterable[int], failures: Sequence[NodeError] = ()) -> None:
        """Raises ClusterFullError or UnavailableError."""
        code, cluster = self.code, self._cluster
        pieces, failures = frozenset(pieces), failures or self.failures
        full = sum(isinstance(failure, NodeFullError) for failure in failures)
        full += sum(x.is_full and x.id not in self.failed_nodes for x in staying(cluster))
        if self.is_enough(pieces) if full else self._is_safe(pieces):
            return
        if full:
            raise ClusterFullError(
                f"{code.name} needs room on {code.n} nodes, and {count(full, 'disk')} had none. "
                "Nothing was stored. Delete files, or add nodes."
            )
        cause = f" {failures[0]}" if failures else ""
        risk = "" if self._whole else ", which would not survive another loss"
        raise UnavailableError(
            f"{code.name} needs {code.n} nodes and {len(pieces)} of {cluster.size} can take a "
            f"piece{risk}.{cause} Nothing was stored. "
            f"Start the others{narrower(code, len(pieces))}."
        )

    async def require_spread(
        self,
        holders: Mapping[int, Member],
        failures: Sequence[NodeError],
        known_full: Iterable[str] = (),
    ) -> None:
        """Take note of new failures. Raises ClusterFullError if full disks crowd the pieces."""
        self.failed_nodes.update(failure.node for failure in failures)
        self.met_later_epoch |= any(isinstance(failure, DeposedError) for failure in failures)
        full = {failure.node for failure in failures if isinstance(failure, NodeFullError)}
        full.update(known_full)
        if not (full and self._promised):
            return
        if not await searching(
            self.code, partial(fatal_kinds, self.code, holders, topology_of(self._cluster))
        ):
            return
        # What an outage costs is repaired when it ends, so only the nodes that answer count.
        answering = [
            x
            for x in staying(self._cluster)
            if x.id in full or (x.writable and x.id not in self.failed_nodes)
        ]
        topology = Topology.of(map(site_of, answering))
        search = partial(crowded_kinds, self.code, holders, topology)
        if kinds := await searching(self.code, search):
            kind = min(kinds, key=KINDS.index)
            names = {str(site_of(x).domain(kind)) for x in answering if x.id in full}
            raise ClusterFullError(
                f"With no room on {count(len(full), 'disk')} of {' and '.join(sorted(names))}, "
                f"a file under {self.code.name} would not survive the loss of a {kind}. "
                "Nothing was stored. Delete files, or add nodes there."
            )
