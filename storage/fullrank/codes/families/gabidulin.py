"""`glrc-K-L-G[-pP][-rR]`: the two-layer locally repairable code over a Gabidulin code.

After section 5.5 of H. Xie, *Advanced Error Control Scheme for Noncoherent Random Linear
Network Coding*. A piece is one element of F = GF(256)[y]/(y^m + 2), so α = m. The first layer
has N = k + G ≤ m pieces: the values at 1, y, .., y^(N-1) of a linearized polynomial with k
coefficients, the first k values being the data. The second layer deals them to L groups, and
gives each group P local parities with coefficients in GF(256). The groups are as even as can be,
or with -rR each has R and the last takes what is left, as in the thesis.

Every piece is thus the polynomial's value at a GF(256)-combination of its group's points, and
any k independent points determine the polynomial. So the code is maximally recoverable for any
G and P. It survives any G + P losses, and a group repairs any P of its own, row by row.

As m divides 255, y^256 = ζ·y with ζ = 2^(255/m). So piece j divided by y^j is the value at ζ^j
of an ordinary polynomial, and a global parity costs one term for each byte of data.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from fullrank.codes.arrays import Piece, ScheduledConstruction, flatten
from fullrank.codes.construction import Builder, Construction, check_size
from fullrank.codes.families.mds import parity_rows
from fullrank.codes.groups import Groups
from fullrank.errors import InvalidCodeError
from fullrank.kernel import Value, field
from fullrank.kernel.field import Matrix

# Divisors of 255, for which y^m + 2 is irreducible. Larger ones would make planning slow.
DEGREES = (3, 5, 15, 17, 51)


class GabidulinConstruction(ScheduledConstruction):
    def __init__(self, name: str, groups: Groups) -> None:
        self.groups: Groups = groups
        self._first_layer = [p for group in groups.members for p in groups.first_layer(group)]
        size = len(self._first_layer)
        if size > DEGREES[-1]:
            raise InvalidCodeError(
                f"{name} has {size} data and global pieces, and the limit is {DEGREES[-1]}."
            )
        m = next(degree for degree in DEGREES if degree >= size)
        super().__init__(name, n=sum(map(len, groups.members)), k=groups.k, alpha=m)

    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        pieces = dict(zip(self._first_layer, [*data, *self._globals(builder, data)], strict=True))
        for group in self.groups.members:
            members = self.groups.first_layer(group)
            matrix = self._local_generator(group)[len(members) :]
            rows = zip(*(pieces[piece] for piece in members), strict=True)
            local = zip(*(builder.multiply(matrix, row) for row in rows), strict=True)
            pieces.update(zip(group[len(members) :], map(list, local), strict=True))
        return [pieces[piece] for piece in range(self.k, self.n)]

    def shortcut(self, builder: Builder, lost: int, available: Sequence[int]) -> list[Value] | None:
        group = self.groups.of(lost)
        local = dict(zip(group, self._local_generator(group), strict=True))
        helpers = [piece for piece in available if piece in local]
        helpers = helpers[: len(local[lost])]
        if len(helpers) < len(local[lost]):
            return None
        factors = field.express(local[lost][None], np.array([local[p] for p in helpers]))
        assert factors is not None, "the local code is MDS"
        matrix = np.kron(factors, np.eye(self.alpha, dtype=np.uint8)).astype(np.uint8)
        return builder.multiply(matrix, flatten(self.stored(builder, p) for p in helpers))

    def solve(
        self, builder: Builder, lost: Sequence[int], available: Sequence[int]
    ) -> list[Value] | None:
        if (rows := super().solve(builder, lost, available)) is not None:
            return rows
        # Fewer than k independent points determine only their own combinations.
        local = [self.shortcut(builder, piece, available) for piece in lost]
        return None if None in local else flatten(filter(None, local))

    def basis(self, available: Iterable[int]) -> list[int]:
        return self.groups.independent(available)

    def margin(self, available: frozenset[int]) -> int:
        return self.groups.margin(available)

    def _globals(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        """Run one Reed-Solomon code along each diagonal: row d + j of piece j, for all j."""
        m, k, size = self.alpha, self.k, len(self._first_layer)
        powers = np.array(
            [[field.power_of_two(255 // m * i * j) for i in range(k)] for j in range(size)],
            dtype=np.uint8,
        )
        extension = field.express(powers[k:], powers[:k])
        assert extension is not None, "the points ζ^j differ"
        pieces: list[Piece] = [[None] * m for _ in range(k, size)]
        for d in range(m):
            # Multiplying by y^j doubles the rows that wrap round, since y^m = 2.
            wraps = d + np.arange(size) >= m
            factors = np.where(wraps[k:, None] & ~wraps[:k], 2, 1)
            sources = [piece[(d + j) % m] for j, piece in enumerate(data)]
            for j, row in enumerate(builder.multiply(field.PRODUCTS[extension, factors], sources)):
                pieces[j][(d + k + j) % m] = row
        return pieces

    def _local_generator(self, group: tuple[int, ...]) -> Matrix:
        r = len(self.groups.first_layer(group))
        return np.concatenate([np.eye(r, dtype=np.uint8), parity_rows(len(group), r)])


def glrc(
    k: int,
    group_count: int,
    global_parities: int,
    local_parities: int | None = None,
    r: int | None = None,
) -> Construction:
    local_parities = 1 if local_parities is None else local_parities
    name = f"glrc-{k}-{group_count}-{global_parities}"
    name += "" if local_parities == 1 else f"-p{local_parities}"
    even = two_layers(name, k, group_count, global_parities, local_parities)
    if r is None:
        return even
    name, size = f"{name}-r{r}", k + global_parities
    if not (group_count - 1) * r < size <= group_count * r:
        raise InvalidCodeError(
            f"{name} has {size} data and global pieces, which do not make {group_count} groups "
            f"of {r} with only the last one short. L must be (K+G)/R, rounded up."
        )
    sizes = [min(r, size - start) for start in range(0, size, r)]
    groups = Groups.cut(k, sizes, local_parities)
    return even if groups == even.groups else GabidulinConstruction(name, groups)


def two_layers(
    name: str, k: int, group_count: int, global_parities: int, local_parities: int = 1
) -> GabidulinConstruction:
    if local_parities < 1:
        raise InvalidCodeError(f"{name} has no local parity. A group needs at least 1.")
    check_size(name, n=k + global_parities + group_count * local_parities, k=k)
    most = k + global_parities
    if not 1 <= group_count <= most:
        raise InvalidCodeError(f"{name} has {group_count} groups. It can have 1 to {most}.")
    return GabidulinConstruction(name, Groups.deal(k, group_count, global_parities, local_parities))
