"""How often the nearest codeword is not the one that was sent.

Xie, *Advanced Error Control Scheme for Noncoherent Random Linear Network Coding*, §3.5. Codewords
have dimension n in an ambient space of dimension N over GF(q), and the received space is uniform
among those with ρ erasures and t errors, as `operator_channel` makes it.
"""

from collections import Counter
from fractions import Fraction
from itertools import product
from math import prod

from fullrank.subspace.algebra.extension import Elements, subfield
from fullrank.subspace.mahdavifar_vardy import MVCode, OneDimensionalKKCode

# The distance distribution takes an encoding and a rank for each codeword: minutes at this size.
MOST_CODEWORDS = 1 << 16


def decoding_error_bound(
    code: MVCode | OneDimensionalKKCode, message: Elements, *, erasures: int = 0, errors: int = 0
) -> Fraction:
    """Return a bound on the chance that `decode` does not give the message back (Xie, (3.8)).

    The channel is `operator_channel` in `code.ambient`, within the radius, and a tie counts as a
    failure. The bound is the mean number of other codewords that are at least as near as the one
    sent, or 1 if that is less. It visits all q^k codewords, of which there may be 65,536.
    """
    if not 0 <= errors <= code.radius(erasures):
        raise ValueError(
            f"{erasures} erasures and {errors} errors are not in the radius of {code}."
        )
    q, n, room = code.q, code.n, code.ambient.dimension
    if errors > room - n:
        raise ValueError(f"Errors must be from 0 to {room - n} in this ambient space.")
    shared = n - erasures
    rivals = sum(
        count * spaces_meeting_both(q, room, n, w, shared + errors, (shared, other))
        for w, count in distance_distribution(code, message).items()
        for other in range(shared, n + 1)
    )
    sphere = gaussian(q, n, shared) * gaussian(q, room - n, errors) * q ** (erasures * errors)
    return min(Fraction(rivals, sphere), Fraction(1))


def closed_form_bound(code: MVCode, errors: int, d: int) -> Fraction:
    """Return Xie's (3.7) as printed, for a code of distance 2d and no erasures.

    It is not exported because it is no bound at t = d: it gives 0 there, where ties do occur.
    """
    m = code._over.m // code.n
    exponent = code.list_size * (m * d - code.k) - (code.n + d) * d
    return (errors - d) * Fraction(code.q) ** -exponent


def distance_distribution(code: MVCode | OneDimensionalKKCode, message: Elements) -> Counter[int]:
    """Return, for each w > 0, how many codewords are at distance 2w from the message's."""
    if not isinstance(code, MVCode | OneDimensionalKKCode):
        raise TypeError(f"Expected an MVCode or a OneDimensionalKKCode, and got {code}.")
    if code.q**code.k > MOST_CODEWORDS:
        raise ValueError(f"{code} has more than {MOST_CODEWORDS} codewords to visit.")
    sent = code.encode(message)
    messages = product(subfield(code.field, code.q), repeat=code.k)
    counts = Counter(sent.distance(code.encode(other)) // 2 for other in messages)
    del counts[0]
    return counts


def gaussian(q: int, n: int, k: int) -> int:
    """Return the number of k-dimensional subspaces of GF(q)^n."""
    return _frames(q, n, k) // _frames(q, k, k) if 0 <= k <= n else 0


def spaces_meeting_both(
    q: int, room: int, n: int, w: int, size: int, meets: tuple[int, int]
) -> int:
    """Count the U of dimension `size` that meet two n-spaces in the dimensions `meets`.

    The two spaces V and V' are at distance 2w in a space of dimension `room`. U is built in
    layers: its part in V ∩ V', its parts in V and in V' modulo that, a part of V + V' that is the
    graph of a bijection between pieces of the two, and the rest, outside V + V'.
    """
    count = 0
    for common, graph in product(range(min(n - w, *meets) + 1), range(w + 1)):
        first, second = meets[0] - common, meets[1] - common
        above = first + second + graph
        outside = size - common - above
        if outside < 0 or max(first, second) + graph > w:
            continue
        count += prod(
            (
                gaussian(q, n - w, common) * q ** ((n - w - common) * above),
                gaussian(q, w, first) * gaussian(q, w, second),
                gaussian(q, w - first, graph) * _frames(q, w - second, graph),
                gaussian(q, room - n - w, outside) * q ** (outside * (n + w - common - above)),
            )
        )
    return count


def _frames(q: int, n: int, k: int) -> int:
    """Return the number of sequences of k independent vectors in GF(q)^n."""
    return prod(q**n - q**i for i in range(k))
