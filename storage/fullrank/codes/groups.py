"""The groups of a locally repairable code, and the losses that any code with them can survive.

A group of r *first-layer* pieces and P local parities spans at most r pieces' worth of the
data. A code is *maximally recoverable* if that is the only bound on what its pieces span.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice


@dataclass(frozen=True)
class Groups:
    k: int
    # Each group's pieces, with its local parities last.
    members: tuple[tuple[int, ...], ...]
    local_parities: int

    @classmethod
    def deal(cls, k: int, count: int, global_parities: int, local_parities: int = 1) -> "Groups":
        """Cut the data and the global parities as evenly as possible, longer groups first."""
        share, longer = divmod(k + global_parities, count)
        return cls.cut(k, [share + (group < longer) for group in range(count)], local_parities)

    @classmethod
    def cut(cls, k: int, sizes: Sequence[int], local_parities: int) -> "Groups":
        """Cut the data and then the global parities into runs of these sizes.

        Data pieces are numbered first, and then the parities in the order of the groups.
        """
        data = iter(range(k))
        parities = iter(range(k, sum(sizes) + len(sizes) * local_parities))
        members = []
        for size in sizes:
            own = list(islice(data, size))
            members.append((*own, *islice(parities, size + local_parities - len(own))))
        return cls(k, tuple(members), local_parities)

    def of(self, piece: int) -> tuple[int, ...]:
        return next(group for group in self.members if piece in group)

    def first_layer(self, group: tuple[int, ...]) -> tuple[int, ...]:
        return group[: -self.local_parities]

    def independent(self, pieces: Iterable[int]) -> list[int]:
        """Keep, in order, the pieces that add to the rank of a maximally recoverable code."""
        room = [len(group) - self.local_parities for group in self.members]
        places = {piece: place for place, group in enumerate(self.members) for piece in group}
        chosen = []
        for piece in pieces:
            room[places[piece]] -= 1
            if room[places[piece]] >= 0:
                chosen.append(piece)
        return chosen[: self.k]

    def margin(self, available: Collection[int]) -> int:
        """Return how many more of these pieces, which have full rank, can always be lost."""
        # The largest set of short rank has k - 1 independent pieces, and the spare pieces of
        # the groups that those complete. Choosing the groups is a knapsack problem.
        least_rank = {0: 0}
        for group in self.members:
            dimension = len(group) - self.local_parities
            spare = sum(piece in available for piece in group) - dimension
            if spare <= 0:
                continue
            for spares, rank in list(least_rank.items()):
                if rank + dimension < least_rank.get(spares + spare, self.k):
                    least_rank[spares + spare] = rank + dimension
        return len(available) - self.k - max(least_rank)
