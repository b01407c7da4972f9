"""`evenodd-K-M` and `rdp-K-M`: binary MDS array codes made of circular shifts, for M = 2 or 3.

After Jin, Zhai, Sun and Li, *Circular-shift-based Vector Linear Network Coding and Its
Application to Array Codes*. The equations were derived to fit that paper's prose, and may differ
from its own by a change of basis or of order.

L is an odd prime and α = L - 1. A piece is a polynomial whose coefficient of x^c is its row c, so
multiplying by x modulo x^L + 1 rotates L rows. Data piece i has a *label* a_i(x). Parity 0 is the
sum of the data, and parity e is Σ a_i^e·u_i, brought back from L rows to α in the family's way.
The labels are nonzero and distinct modulo each factor of 1 + x + .. + x^(L-1), so any k pieces
determine the data.

The labels are the binary digits of 1 to k, which allows k < 2^m when 2 has order m modulo L. With
`-classic` they are single powers of x, as in the original EVENODD and RDP, so L must grow with k.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count

from fullrank.codes.arrays import Piece, ScheduledConstruction, add, add_pieces
from fullrank.codes.construction import Builder, Construction, check_size
from fullrank.errors import InvalidCodeError
from fullrank.kernel import Value

PARITIES = (2, 3)
# Each L with the most data pieces that it has labels for. L = 7 has fewer than L = 5.
_LABELS = {3: 3, 5: 15, 11: 1023}

# L rows, each as the rows that are still to be added up for it.
Diagonals = list[list[Value]]
Fold = Callable[[Builder, Diagonals], Piece]


class BinaryLabelConstruction(ScheduledConstruction):
    """The EVENODD-like and RDP-like codes, with the schedule of the paper's Algorithm 19."""

    def __init__(self, name: str, fold: Fold, *, n: int, k: int) -> None:
        length = next(length for length, labels in _LABELS.items() if k <= labels)
        super().__init__(name, n=n, k=k, alpha=length - 1)
        self._fold = fold

    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        # Adding neighbours in rounds gives parity 0. In round j the odd entries cover the labels
        # with bit j set, so their sum is all that the other parities need of that bit. An even
        # entry is read only once, so its terms wait and are added in one pass.
        entries: list[list[Piece]] = [[], *([piece] for piece in data)]
        bits = []
        while len(entries) > 1:
            odd = [add_pieces(builder, entry) for entry in entries[1::2]]
            bits.append(add_pieces(builder, odd))
            entries = [[*even, *odd[i : i + 1]] for i, even in enumerate(entries[::2])]
        # Squaring a label doubles its exponents.
        slopes = range(1, self.n - self.k)
        rotated = (
            diagonals(((e * j, s) for j, s in enumerate(bits)), self.alpha + 1) for e in slopes
        )
        return [add_pieces(builder, entries[0]), *(self._fold(builder, rows) for rows in rotated)]


class ClassicEvenodd(ScheduledConstruction):
    """Blaum, Brady, Bruck and Menon's code: data piece j is rotated by e·j for parity e."""

    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        rotated = (
            diagonals(((e * j, piece) for j, piece in enumerate(data)), self.alpha + 1)
            for e in range(1, self.n - self.k)
        )
        return [add_pieces(builder, data), *(_add_last_row(builder, rows) for rows in rotated)]


class ClassicRdp(ScheduledConstruction):
    """Row-diagonal parity: parity 0 is rotated too, as piece L - 1, and row L - 1 is dropped."""

    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        first = add_pieces(builder, data)
        columns = [*enumerate(data), (self.alpha, first)]
        rotated = (
            diagonals(((e * j, piece) for j, piece in columns), self.alpha + 1)
            for e in range(1, self.n - self.k)
        )
        return [first, *([add(builder, row) for row in rows[:-1]] for rows in rotated)]


def diagonals(shifted: Iterable[tuple[int, Piece]], length: int) -> Diagonals:
    """Pad each piece with zeros to `length` rows, rotate it by its shift, and line them up."""
    rows: Diagonals = [[] for _ in range(length)]
    for shift, piece in shifted:
        for c, row in enumerate(piece):
            rows[(c + shift) % length].append(row)
    return rows


def _add_last_row(builder: Builder, rows: Diagonals) -> Piece:
    """Reduce modulo 1 + x + .. + x^(L-1)."""
    last = add(builder, rows[-1])
    return [add(builder, [*row, last]) for row in rows[:-1]]


def _add_previous_row(builder: Builder, rows: Diagonals) -> Piece:
    """Multiply by 1 + x, and drop the last row: it is then the sum of the others."""
    sums = [add(builder, row) for row in rows]
    return [add(builder, [sums[c], sums[c - 1]]) for c in range(len(rows) - 1)]


def evenodd(k: int, parities: int, classic: int | None = None) -> Construction:
    name = _checked_name("evenodd", k, parities, classic)
    if classic:
        return ClassicEvenodd(name, n=k + parities, k=k, alpha=_odd_prime_from(k) - 1)
    return BinaryLabelConstruction(name, _add_last_row, n=k + parities, k=k)


def rdp(k: int, parities: int, classic: int | None = None) -> Construction:
    name = _checked_name("rdp", k, parities, classic)
    if classic:
        return ClassicRdp(name, n=k + parities, k=k, alpha=_odd_prime_from(k + 1) - 1)
    return BinaryLabelConstruction(name, _add_previous_row, n=k + parities, k=k)


def _checked_name(family: str, k: int, parities: int, classic: int | None) -> str:
    name = f"{family}-{k}-{parities}" + ("-classic" if classic else "")
    check_size(name, n=k + parities, k=k)
    if parities not in PARITIES:
        raise InvalidCodeError(
            f"There is no code {name}: {family} has 2 or 3 parity pieces. "
            "An array code has any number, and uses only XOR too."
        )
    return name


def _odd_prime_from(least: int) -> int:
    return next(p for p in count(max(least, 3)) if all(p % factor for factor in range(2, p)))
