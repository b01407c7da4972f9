"""A scratch file that says which pieces the nodes have listed, by extent.

Nodes list commit records by subject and pieces by extent, and the two orders have nothing in
common. With the pieces set down first, each file's rows are written once, with their places.
"""

import sqlite3
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from fullrank.errors import SetupError
from fullrank_gateway.catalog.engine.statement import in_lists
from fullrank_runtime.threads import in_thread

# Nothing needs the file after a crash, so it has no journal and is never synced.
_SET_UP = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA locking_mode = EXCLUSIVE;
CREATE TABLE found (extent TEXT PRIMARY KEY, pieces TEXT NOT NULL) WITHOUT ROWID;
"""
_ADD = (
    "INSERT INTO found VALUES (?, ?)"
    " ON CONFLICT (extent) DO UPDATE SET pieces = pieces || ' ' || excluded.pieces"
)
_AFTER = "SELECT extent FROM found WHERE extent > ? ORDER BY extent LIMIT ?"


class Found(NamedTuple):
    """A piece of some extent."""

    position: int
    copy: int
    node: str


class FoundPieces:
    """Every method blocks. Call one at a time."""

    def __init__(self, connection: sqlite3.Connection, nodes: Sequence[str]) -> None:
        self._connection = connection
        self._nodes = nodes
        self._numbers = {node: number for number, node in enumerate(nodes)}

    def add(self, listed: Mapping[str, Iterable[str]]) -> None:
        """Takes the names of some pieces, by node."""
        words = defaultdict(list)
        for node, names in listed.items():
            number = self._numbers[node]
            for name in names:
                extent, index, copy = name.split("-")
                words[extent].append(f"{number}-{index.lstrip('0')}-{copy.lstrip('0')}")
        with self._connection:
            self._connection.executemany(_ADD, ((x, " ".join(words[x])) for x in sorted(words)))

    def of(self, extents: Collection[str]) -> dict[str, list[Found]]:
        found = {}
        for some in in_lists(sorted(extents)):
            query = f"SELECT * FROM found WHERE extent IN ({', '.join('?' * len(some))})"
            for extent, words in self._connection.execute(query, some):
                found[extent] = list(map(self._found, words.split(" ")))
        return found

    def extents_after(self, after: str, limit: int) -> list[str]:
        return [extent for (extent,) in self._connection.execute(_AFTER, (after, limit))]

    def _found(self, word: str) -> Found:
        number, index, copy = word.split("-")
        return Found(int(index or "0"), int(copy or "0", 16), self._nodes[int(number)])


@asynccontextmanager
async def open_found_pieces(path: Path, nodes: Sequence[str]) -> AsyncIterator[FoundPieces]:
    """The file is gone afterwards. Raises SetupError if it cannot be written."""
    path.unlink(missing_ok=True)
    try:
        connection = sqlite3.connect(path, check_same_thread=False)
        try:
            await in_thread(connection.executescript, _SET_UP)
            yield FoundPieces(connection, nodes)
        finally:
            connection.close()
    except sqlite3.Error as error:
        raise SetupError(
            f"{path} cannot be used: {error}. See that its disk has room, and can be written."
        ) from None
    finally:
        path.unlink(missing_ok=True)
