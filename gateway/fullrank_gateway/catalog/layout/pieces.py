"""An extent's pieces, as they are packed into the extent's row."""

import struct
from collections.abc import Iterable, Sequence
from enum import StrEnum
from functools import lru_cache

from msgspec import Struct

from fullrank_gateway.catalog.engine.statement import Row
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_node.protocol.wire import PieceId

_NO_NODE = "-"


class PieceState(StrEnum):
    OK = "ok"
    UNPLACED = "unplaced"
    MISSING = "missing"
    DAMAGED = "damaged"


# The states in which a piece's node is taken to have it.
HELD = (PieceState.OK, PieceState.DAMAGED)

# A piece's node and state.
Slot = tuple[str | None, PieceState]


class Piece(Struct, frozen=True, gc=False):
    id: PieceId
    digest: bytes
    node: str | None
    state: PieceState


def word_of(node: str | None, state: PieceState) -> str:
    """Write a slot as "NODE", as "NODE:STATE" if the piece is bad, or as "-" if it has no node."""
    if node is None:
        return _NO_NODE
    return node if state == PieceState.OK else f"{node}:{state}"


def text_of(pieces: Iterable[Piece]) -> str:
    return " ".join(word_of(piece.node, piece.state) for piece in pieces)


def slots_in(text: str) -> tuple[Slot, ...]:
    return tuple(map(_slot_of, text.split(" ")))


def columns_of(pieces: Sequence[Piece]) -> dict[str, object]:
    """Return the columns that say where the pieces are."""
    return {"nodes": text_of(pieces), "copies": packed_copies([x.id.copy for x in pieces])}


def packed_copies(copies: Sequence[int]) -> bytes | None:
    return struct.pack(f">{len(copies)}I", *copies) if any(copies) else None


def pieces_in(row: Row) -> tuple[Piece, ...]:
    """Their places have no hash, as a wrong one only makes a read go round the piece."""
    slots, extent = slots_in(row.nodes), row.id
    digests = split_digests(row.piece_digests, len(slots))
    return tuple(
        Piece(PieceId(extent, index, copy), digests[index], *slots[index])
        for index, copy in enumerate(_copies_in(row.copies, len(slots)))
    )


def placed_in(row: Row) -> Iterable[tuple[str, str, PieceState]]:
    """Return the node, the name and the state of each piece that has a node."""
    slots, extent = slots_in(row.nodes), row.id
    copies = _copies_in(row.copies, len(slots))
    return [
        (node, PieceId(extent, index, copies[index]).name, state)
        for index, (node, state) in enumerate(slots)
        if node is not None
    ]


def split_digests(joined: bytes, count: int) -> tuple[bytes, ...]:
    size, rest = divmod(len(joined), count)
    if rest or not size:
        raise CatalogDamagedError("the pieces of an extent cannot be decoded")
    return tuple(joined[at : at + size] for at in range(0, len(joined), size))


def _copies_in(packed: bytes | None, count: int) -> Sequence[int]:
    if packed is None:
        return (0,) * count
    if len(packed) != 4 * count:
        raise CatalogDamagedError("the pieces of an extent cannot be decoded")
    return struct.unpack(f">{count}I", packed)


@lru_cache(maxsize=4096)
def _slot_of(word: str) -> Slot:
    if word == _NO_NODE:
        return None, PieceState.UNPLACED
    node, _, state = word.partition(":")
    return node, PieceState(state) if state else PieceState.OK
