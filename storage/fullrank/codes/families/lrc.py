"""`lrc-K-L-G`: a locally repairable code with k data pieces, L groups and G global parities.

The k + G data and global pieces are dealt to the groups in order, as evenly as possible, and
each group gains a local parity. Member i of group g has the label a = 2^g·w_i, where w lists
the subfield GF(16). A codeword c sums to zero over each group, and satisfies the first G of
the checks Σ a·c = 0 and Σ a²·c = 0.

The code is maximally recoverable: it decodes every loss that any code with these groups
could. That needs G ≤ 2, at most 17 groups, and at most 16 pieces in a group. It survives any
G + 1 losses, and one lost piece is the XOR of the rest of its group.

The labels are Fullrank's own. Three losses in one group leave a Vandermonde matrix. Two in each
of two groups leave the determinant uv(u + v), where u and v are the differences of each pair's
labels. That is not zero, because u and v lie in different multiples of GF(16).

With G ≥ 3 the name means the Gabidulin code with the same groups, which keeps those promises.
"""

from collections.abc import Sequence

import numpy as np

from fullrank.codes.construction import Builder, Construction, GeneratorConstruction, check_size
from fullrank.codes.families.gabidulin import two_layers
from fullrank.codes.groups import Groups
from fullrank.errors import InvalidCodeError
from fullrank.kernel import Value, field
from fullrank.kernel.field import Matrix

# The multiples 2^g·GF(16) meet only in 0 for g < 17, and GF(16) has 16 labels to give.
MAX_GROUPS = 17
MAX_GROUP_PIECES = 16
MAX_CHECKS = 2


class LocalConstruction(GeneratorConstruction):
    """A maximally recoverable code whose groups each hold one local parity."""

    def __init__(self, name: str, parity_rows: Matrix, groups: Groups) -> None:
        super().__init__(name, parity_rows)
        self.groups: Groups = groups

    def shortcut(self, builder: Builder, lost: int, available: Sequence[int]) -> list[Value] | None:
        group = self.groups.of(lost)
        return self.solve(builder, [lost], [piece for piece in available if piece in group])

    def margin(self, available: frozenset[int]) -> int:
        return self.groups.margin(available)


def lrc(k: int, group_count: int, global_parities: int) -> Construction:
    name = f"lrc-{k}-{group_count}-{global_parities}"
    if global_parities > MAX_CHECKS:
        return two_layers(name, k, group_count, global_parities)
    n = k + group_count + global_parities
    check_size(name, n=n, k=k)
    most_groups = min(MAX_GROUPS, k + global_parities)
    if not 1 <= group_count <= most_groups:
        raise InvalidCodeError(f"{name} has {group_count} groups. It can have 1 to {most_groups}.")
    groups = Groups.deal(k, group_count, global_parities)
    if len(groups.members[0]) > MAX_GROUP_PIECES:
        raise InvalidCodeError(
            f"{name} has {len(groups.members[0])} pieces in a group, and the limit is "
            f"{MAX_GROUP_PIECES}. Use more groups."
        )
    checks = _checks(groups.members, n)[: group_count + global_parities]
    # With the parity columns first, reducing the checks leaves [I | parity rows].
    reduced, _ = field.reduce(np.roll(checks, -k, axis=1), n - k)
    return LocalConstruction(name, reduced[:, n - k :], groups)


def _checks(groups: Sequence[Sequence[int]], n: int) -> Matrix:
    checks = np.zeros((len(groups) + MAX_CHECKS, n), dtype=np.uint8)
    for g, group in enumerate(groups):
        for i, piece in enumerate(group):
            label = field.power_of_two(g + 17 * (i - 1)) if i else 0
            checks[g, piece] = 1
            checks[len(groups) :, piece] = label, field.multiply(label, label)
    return checks
