"""The digests of one table, kept up by its writes. No I/O.

They are in memory only, so that neither a crash nor another program can leave them wrong on the
disk. A count goes through the table a page at a time, while the writes go on. A write changes the
sums only if the count has passed its row: any other row is counted when its page is read.
"""

from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from fullrank_node.protocol.ranges import NOTHING, RANGES, Digest, with_term

# What the rows are counted in the order of.
Position = TypeVar("Position", str, int)


class Page(NamedTuple, Generic[Position]):
    """Each row's range and term, and where the next page starts, if there is one."""

    terms: Iterable[tuple[int, int]]
    reached: Position | None


class Tally(Generic[Position]):
    """Only the database's writer thread calls its methods. Any thread may read its fields."""

    def __init__(self, start: Position) -> None:
        self._start: Position = start
        self._sums = [NOTHING] * RANGES
        self._staged: list[tuple[Position, int, int, int]] = []
        # The rows up to here are counted. None stands for them all.
        self.reached: Position | None = start
        # Rises with each change, so that a count can tell whether its page has met one.
        self.version = 0
        self.resets = self.pages = 0
        # None until the count has ended. The list is never changed.
        self.digests: list[Digest] | None = None

    def begin(self) -> None:
        """Forget the notes of a transaction that was rolled back."""
        self._staged.clear()

    def note(self, position: Position, index: int, term: int, sign: int) -> None:
        """`sign` is 1 for a row that the transaction adds, and -1 for one that it removes."""
        self._staged.append((position, index, term, sign))

    def commit(self) -> None:
        for position, index, term, sign in self._staged:
            if self.reached is None or position <= self.reached:
                self._sums[index] = with_term(self._sums[index], term, sign)
        if self._staged:
            self._publish()

    def add(self, page: Page[Position]) -> None:
        """Count the page that follows `reached`."""
        for index, term in page.terms:
            self._sums[index] = with_term(self._sums[index], term)
        self.reached = page.reached
        self.pages += 1
        self._publish()

    def reset(self) -> None:
        """Have the table counted again. It may be called within a transaction."""
        self._sums, self.reached, self.pages = [NOTHING] * RANGES, self._start, 0
        self.resets += 1
        self._publish()

    def _publish(self) -> None:
        self.version += 1
        self.digests = self._sums.copy() if self.reached is None else None
