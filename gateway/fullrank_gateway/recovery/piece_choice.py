"""Choosing which of an extent's found pieces a rebuilt catalog lists. No I/O.

Usually each position has one piece, which is taken by its name alone. After a repair or a move it
may have *rivals*, and one of those may be the damaged piece that another replaced.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.recovery.found_pieces import Found

_PREFERENCE = (Role.MEMBER, Role.DRAINING, Role.DRAINED)


def candidates(found: Sequence[Found], width: int, roles: Mapping[str, Role]) -> list[Found]:
    """Leave out what an extent of `width` pieces cannot use."""
    return [x for x in found if x.position < width and roles.get(x.node) in _PREFERENCE]


def rivals_among(found: Sequence[Found]) -> list[Found]:
    if len({piece.position for piece in found}) == len(found):
        return []
    claims = Counter(piece.position for piece in found)
    return [piece for piece in found if claims[piece.position] > 1]


def choose(sound: Sequence[Found], roles: Mapping[str, Role]) -> Collection[Found]:
    """Fill the most positions, with one piece on a node at most. Prefer nodes that stay."""
    if len(sound) == len({x.position for x in sound}) == len({x.node for x in sound}):
        return sound
    by_position = defaultdict(list)
    for piece in sorted(sound, key=lambda x: (_PREFERENCE.index(roles[x.node]), x)):
        by_position[piece.position].append(piece)
    by_node: dict[str, Found] = {}

    def fill(position: int, tried: set[str]) -> bool:
        """Take a free node, or else one whose piece has a rival that can take its place."""
        for piece in sorted(by_position[position], key=lambda each: each.node in by_node):
            if piece.node not in tried:
                tried.add(piece.node)
                if piece.node not in by_node or fill(by_node[piece.node].position, tried):
                    by_node[piece.node] = piece
                    return True
        return False

    for position in sorted(by_position):
        fill(position, set())
    return by_node.values()
