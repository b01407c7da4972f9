"""Pieces go bad on disk in silence, and a scrub has to find every one.

The drill reaches a running node's pieces behind its back, as a failing disk does.
"""

import random
import sqlite3
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

from fullrank.errors import FullrankError
from fullrank_cli.client import Document
from fullrank_cli.output.units import counted
from fullrank_cli.sandbox.drills.stage import Stage

_LOCK_SECONDS = 30


@dataclass(frozen=True)
class StoredPiece:
    """A large piece is a file, and a small one is a row of the node's database."""

    node_directory: Path
    name: str
    is_file: bool
    # As it was found.
    content: bytes

    def overwrite(self, content: bytes) -> None:
        if self.is_file:
            self._path.write_bytes(content)
        else:
            update = "UPDATE pieces SET stored = ? WHERE name = ?"
            _execute(self.node_directory, update, content, self.name)

    def delete(self) -> None:
        if self.is_file:
            self._path.unlink()
        else:
            _execute(self.node_directory, "DELETE FROM pieces WHERE name = ?", self.name)

    @property
    def _path(self) -> Path:
        return self.node_directory / "pieces" / self.name[:2] / self.name


def copies_of(node_directory: Path, extent: str, index: int) -> list[StoredPiece]:
    """A node has several for a while after a repair, until the old one is collected."""
    pattern = f"{extent}-{index:03}-*"
    rows = _execute(node_directory, "SELECT name, stored FROM pieces WHERE name GLOB ?", pattern)
    copies = [StoredPiece(node_directory, name, False, bytes(stored)) for name, stored in rows]
    for path in (node_directory / "pieces" / extent[:2]).glob(pattern):
        with suppress(FileNotFoundError):
            copies.append(StoredPiece(node_directory, path.name, True, path.read_bytes()))
    return copies


def _execute(node_directory: Path, statement: str, *parameters: object) -> list[Any]:
    path = node_directory / "store.db"
    try:
        with closing(sqlite3.connect(path, _LOCK_SECONDS, isolation_level=None)) as database:
            return database.execute(statement, parameters).fetchall()
    except sqlite3.Error as error:
        raise FullrankError(f"The drill cannot reach into {path}: {error}.") from None


@dataclass(frozen=True)
class _Victim:
    key: str
    index: int
    stored: StoredPiece


def _flip(piece: StoredPiece) -> None:
    content = bytearray(piece.content)
    content[random.randrange(len(content))] ^= 1 << random.randrange(8)
    piece.overwrite(bytes(content))


def _truncate(piece: StoredPiece) -> None:
    piece.overwrite(piece.content[: random.randrange(len(piece.content))])


def _swap(one: StoredPiece, other: StoredPiece) -> None:
    one.overwrite(other.content)
    other.overwrite(one.content)


# What the pieces are afterwards, how many it takes, and the deed.
_WAYS: tuple[tuple[str, int, Callable[..., None]], ...] = (
    ("flipped", 1, _flip),
    ("truncated", 1, _truncate),
    ("deleted", 1, StoredPiece.delete),
    ("swapped", 2, _swap),
)


class BitRot:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._victims: list[_Victim] = []

    async def inflict(self) -> int:
        """One file loses all that its code allows, and the others one piece each.

        The traffic then shows the repair of single pieces, in which the families differ.
        """
        first, *others = self._stage.stock
        chosen = await self._choose(first, max(1, self._stage.tolerance))
        for key in others:
            chosen += await self._choose(key, 1)
        done: Counter[str] = Counter()
        for is_file in (True, False):
            waiting = [victim for victim in chosen if victim.stored.is_file == is_file]
            ways = cycle(_WAYS)
            while waiting:
                outcome, count, deed = next(ways)
                if count <= len(waiting):
                    deed(*(waiting.pop().stored for _ in range(count)))
                    done[outcome] += count
        self._victims = chosen
        tally = ", ".join(f"{count} {outcome}" for outcome, count in done.items())
        self._stage.narrate(f"  Harmed {counted(len(chosen), 'piece')} on disk: {tally}.")
        return len(chosen)

    async def respond(self) -> None:
        client = self._stage.client
        job = await client.wait(await client.start_scrub())
        found = job["damaged_pieces"] + job["missing_pieces"]
        rest = (
            " Those that a read meets are repaired without it."
            if found < len(self._victims)
            else ""
        )
        self._stage.narrate(f"  A scrub found {found}.{rest}")

    async def audit(self, jobs: list[Document]) -> list[str]:
        """Look at the disks, since a scrub that is blind would also call them clean."""
        unhealed = 0
        for victim in self._victims:
            copies = await self._copies(victim.key, victim.index)
            unhealed += victim.stored.content not in [copy.content for copy in copies]
        if unhealed:
            return [f"{unhealed} of {len(self._victims)} harmed pieces are still wrong on disk."]
        if (rebuilt := sum(job["rebuilt_pieces"] for job in jobs)) < len(self._victims):
            return [f"The jobs rebuilt only {rebuilt} of {len(self._victims)} harmed pieces."]
        return []

    async def _choose(self, key: str, count: int) -> list[_Victim]:
        pieces = (await self._stage.layout(key))["extents"][0]["pieces"]
        victims = []
        for index in random.sample(range(len(pieces)), count):
            if not (copies := await self._copies(key, index)):
                raise FullrankError(f"Piece {index} of {key} is not on its node's disk.")
            victims.append(_Victim(key, index, copies[0]))
        return victims

    async def _copies(self, key: str, index: int) -> list[StoredPiece]:
        extent = (await self._stage.layout(key))["extents"][0]
        if (node := extent["pieces"][index]["node"]) is None:
            return []
        return copies_of(self._stage.cluster.node(node).directory, extent["id"], index)
