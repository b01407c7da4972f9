"""How safe a file is right now."""

from collections.abc import Mapping

from fullrank.codes import assignment
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Member


def state_of(piece: Piece, members: Mapping[str, Member]) -> str:
    """Return the piece's own state, or its node's if that is worse."""
    member = members.get(piece.node or "")
    return piece.state if member is None or member.usable else member.state


def sound_pieces(extent: PlacedExtent, members: Mapping[str, Member]) -> list[Piece]:
    return [piece for piece in extent.pieces if state_of(piece, members) == PieceState.OK]


def margin(extent: PlacedExtent, members: Mapping[str, Member]) -> int:
    """Return how many more nodes the extent can lose, or -1 if its sound pieces are too few."""
    sound = frozenset(piece.id.index for piece in sound_pieces(extent, members))
    return assignment.margin(extent.shape[0], sound)
