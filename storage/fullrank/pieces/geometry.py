"""How an extent's bytes map to stripes, rows and blocks.

A stripe is k·α rows of consecutive data, and piece i holds rows i·α to (i+1)·α - 1. The last
stripe has rows just wide enough for the bytes that are left.
"""

from collections.abc import Iterator

from msgspec import Struct

# Narrower rows would spend over 1.5% on checksums, so they share one for each piece and stripe.
MIN_BLOCK_BYTES = 512
# All n pieces of one stripe. This bounds the memory of every stream.
MAX_CODED_STRIPE_BYTES = 16 << 20

# A ranged read fetches at least a row, and a disk reads at least a page.
_WIDEST_ROW = 128 << 10
_NARROWEST_ROW = 4 << 10
_PIECE_STRIPE_BYTES = 256 << 10

# Stripes travel in batches, which spread the cost of a request or a thread switch.
_BATCH_PIECE_BYTES = 1 << 20
_BATCH_CODED_BYTES = 8 << 20


class Span(Struct, frozen=True, gc=False):
    """Consecutive stripes whose rows have one width."""

    first: int
    count: int
    width: int

    @property
    def rows_are_blocks(self) -> bool:
        """Whether each row has its own checksum, so that it can be fetched alone."""
        return self.width >= MIN_BLOCK_BYTES


class Window(Struct, frozen=True, gc=False):
    """Part of a read: the same data `rows` of each stripe in a span, cut to `keep`."""

    span: Span
    rows: range
    keep: slice


class Geometry(Struct, frozen=True, gc=False):
    """The shape of one extent of `size` bytes, whose full stripes have rows of `row_bytes`."""

    n: int
    k: int
    alpha: int
    row_bytes: int
    size: int

    def __post_init__(self) -> None:
        if not (1 <= self.k <= self.n and self.alpha >= 1 and self.size >= 0):
            raise ValueError(f"{self} is impossible")
        if not MIN_BLOCK_BYTES <= self.row_bytes <= MAX_CODED_STRIPE_BYTES // (self.n * self.alpha):
            raise ValueError(f"the rows of {self} are past the limits")

    @classmethod
    def choose(cls, *, n: int, k: int, alpha: int, size: int) -> "Geometry":
        """Return the geometry for a new extent. Its row width does not depend on `size`."""
        wanted = min(_WIDEST_ROW, max(_NARROWEST_ROW, _PIECE_STRIPE_BYTES // alpha))
        widest = min(wanted, MAX_CODED_STRIPE_BYTES // (n * alpha))
        return cls(n, k, alpha, 1 << widest.bit_length() - 1, size)

    def resized(self, size: int) -> "Geometry":
        return Geometry(self.n, self.k, self.alpha, self.row_bytes, size)

    @property
    def stripe_bytes(self) -> int:
        return self.k * self.alpha * self.row_bytes

    @property
    def batch_stripes(self) -> int:
        share = self.alpha * self.row_bytes
        return max(1, min(_BATCH_PIECE_BYTES // share, _BATCH_CODED_BYTES // (self.n * share)))

    @property
    def piece_bytes(self) -> int:
        """The payload of each piece."""
        full, tail_width = self._stripes()
        return self.alpha * (full * self.row_bytes + tail_width)

    @property
    def blocks(self) -> int:
        """The number of checksums in each piece."""
        full, tail_width = self._stripes()
        tail = self.alpha if tail_width >= MIN_BLOCK_BYTES else min(tail_width, 1)
        return full * self.alpha + tail

    def holds(self, span: Span) -> bool:
        full, tail_width = self._stripes()
        if span.first == full:
            return span.count == 1 and span.width == tail_width > 0
        return 0 <= span.first < span.first + span.count <= full and span.width == self.row_bytes

    def spans(self) -> Iterator[Span]:
        """Yield all the stripes, a batch at a time."""
        return (window.span for window in self.windows(0, self.size))

    def windows(self, start: int, stop: int) -> Iterator[Window]:
        """Cover the extent's bytes from `start` to `stop` with no row to spare."""
        if start < 0 or stop > self.size:
            raise ValueError(f"bytes {start} to {stop} are not inside {self}")
        full, tail_width = self._stripes()
        while start < stop:
            stripe, inside = divmod(start, self.stripe_bytes)
            whole = 0 if inside else min((stop - start) // self.stripe_bytes, self.batch_stripes)
            if whole:
                length = whole * self.stripe_bytes
                span = Span(stripe, whole, self.row_bytes)
                yield Window(span, range(self.k * self.alpha), slice(0, length))
            else:
                length = min(stop - start, self.stripe_bytes - inside)
                width = self.row_bytes if stripe < full else tail_width
                first_row, skip = divmod(inside, width)
                rows = range(first_row, -(-(inside + length) // width))
                yield Window(Span(stripe, 1, width), rows, slice(skip, skip + length))
            start += length

    def _stripes(self) -> tuple[int, int]:
        rows = self.k * self.alpha
        full, rest = divmod(self.size, rows * self.row_bytes)
        return full, -(-rest // rows)
