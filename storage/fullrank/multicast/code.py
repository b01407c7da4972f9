"""A multicast solution whose nodes only rotate and add rows.

Every irreducible factor of the modulus gives a copy of one field, GF(2^m). A scalar solution over
it is *lifted* by the Chinese remainder theorem: each coefficient becomes the polynomial that equals
it in every copy. Lifting keeps sums and products, so the scalar decoders lift to decoders too.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from fullrank import kernel
from fullrank.codes.arrays import Piece
from fullrank.codes.construction import Builder
from fullrank.codes.plans import Bytes, as_rows
from fullrank.errors import InvalidCodeError, NotDecodableError
from fullrank.kernel import Program, ProgramBuilder
from fullrank.multicast import polynomials, scalar
from fullrank.multicast.kernels import ShiftKernels, combine
from fullrank.multicast.network import Network
from fullrank.multicast.polynomials import Ring
from fullrank.multicast.scalar import Combination


class MulticastCode:
    """Brings `network.capacity` units to every receiver, with one unit on each edge.

    A unit is bytes that divide into `kernels.rows` equal rows. The kernels' modulus must divide the
    cyclotomic polynomial, as the default does. A solution is always found if 2^`kernels.order` is
    more than the number of receivers. Otherwise this may raise InvalidCodeError.
    """

    def __init__(self, network: Network, kernels: ShiftKernels) -> None:
        self.network = network
        self.kernels = kernels
        cyclotomic = polynomials.cyclotomic(kernels.length)
        if polynomials.divide(cyclotomic, kernels.modulus)[1]:
            raise InvalidCodeError(
                f"{kernels} cannot multicast: its modulus must divide the cyclotomic polynomial "
                f"{cyclotomic:#b}, so that all its factors give the same field."
            )
        factors = polynomials.factors(kernels.modulus, kernels.length)
        self._ring = Ring(kernels.modulus, kernels.order)
        self._lifted_x = _lift_x(self._ring, factors, kernels.length)
        solution = scalar.solve(network, Ring(factors[0], kernels.order))
        self._edges = {edge: self._lift(terms) for edge, terms in solution.edges.items()}
        self._decoders = {
            receiver: list(map(self._lift, units)) for receiver, units in solution.decoders.items()
        }

    def coefficients(self, edge: int) -> dict[int, int]:
        """Return the polynomial of the kernel by which the edge takes each input that it uses.

        The inputs are edges into its tail, or at the source the units, by number.
        """
        if edge not in self._edges:
            raise ValueError(f"The network has edges 0 to {len(self._edges) - 1}, not {edge!r}.")
        return {max(source, ~source): a for source, a in self._edges[edge].items()}

    def send(self, units: Sequence[Bytes]) -> dict[int, bytes]:
        """Return what each edge carries. A node computes from its incoming edges alone."""
        if len(units) != self.network.capacity:
            raise ValueError(f"The source sends {self.network.capacity} units, not {len(units)}.")
        known: dict[int, Bytes] = {~i: unit for i, unit in enumerate(units)}
        size = self._size(known)
        carried = {}
        for edge, terms in self._edges.items():
            known[edge] = carried[edge] = self._compute(terms, known, size)
        return dict(sorted(carried.items()))

    def receive(self, receiver: Hashable, carried: Mapping[int, Bytes]) -> list[bytes]:
        """Return the source's units, from what the receiver's own edges carry.

        Raises NotDecodableError if an edge that it needs is missing. Nothing detects damage.
        """
        if receiver not in self._decoders:
            raise ValueError(f"{receiver!r} is not a receiver of this network.")
        needed = {edge for terms in self._decoders[receiver] for edge in terms}
        if missing := sorted(needed - set(carried)):
            raise NotDecodableError(f"{receiver!r} needs what the edges {missing} carry.")
        size = self._size({edge: carried[edge] for edge in needed})
        return [self._compute(terms, carried, size) for terms in self._decoders[receiver]]

    def _lift(self, terms: Combination) -> Combination:
        lifted = {source: self._ring.evaluate(a, self._lifted_x) for source, a in terms.items()}
        # The sum of all L rotations is a multiple of the modulus, so it may be added to save some.
        every = (1 << self.kernels.length) - 1
        return {source: min(a, a ^ every, key=int.bit_count) for source, a in lifted.items() if a}

    def _size(self, units: Mapping[int, Bytes]) -> int:
        sizes = {as_rows(unit, self.kernels.rows).size for unit in units.values()}
        if len(sizes) > 1:
            raise ValueError(f"The units must have one size, and these have {sorted(sizes)} bytes.")
        return sizes.pop()

    def _compute(self, terms: Combination, known: Mapping[int, Bytes], size: int) -> bytes:
        rows = self.kernels.rows
        result = np.empty((rows, size // rows), dtype=np.uint8)
        program = _program(self.kernels, list(terms.values()))
        kernel.run(program, [as_rows(known[source], rows) for source in terms], [result])
        return result.tobytes()


def _program(kernels: ShiftKernels, factors: Sequence[int]) -> Program:
    builder: Builder = ProgramBuilder()
    labels = [[(i, row) for row in range(kernels.rows)] for i in range(len(factors))]
    units: list[Piece] = [[builder.input(label) for label in unit] for unit in labels]
    rows = combine(kernels, builder, zip(factors, units, strict=True))
    return builder.finish(rows, keep=[label for unit in labels for label in unit])[0]


def _lift_x(ring: Ring, factors: Sequence[int], length: int) -> int:
    """Return the polynomial that is a root of the first factor modulo each of them."""
    lifted = 0
    for factor in factors:
        # The roots of all the factors have order L, so each is a power of any other.
        copy = Ring(factor, ring.order)
        root = next(1 << e for e in range(length) if not copy.evaluate(factors[0], 1 << e))
        others = polynomials.divide(ring.modulus, factor)[0]
        lifted ^= ring.multiply(root, polynomials.product(others, copy.inverse(others)))
    return lifted
