"""What the files would survive: more losses, the stop of one node, the loss of a zone."""

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field

from sqlalchemy import Connection

from fullrank_gateway.catalog import census, files, garbage, layout
from fullrank_gateway.catalog.census import Gap
from fullrank_gateway.catalog.layout import PieceState
from fullrank_gateway.objects.health import survives

_EXTENTS_PER_QUERY = 500


@dataclass
class Exposure:
    files: int
    bytes: int
    loads: dict[str, census.Load]
    stray_pieces: int
    # How many more nodes every file can lose, or None if there is no file.
    survives: int | None
    degraded_files: int = 0
    degraded_pieces: int = 0
    unreadable_files: int = 0
    # Of unfinished multipart uploads.
    degraded_parts: int = 0
    unreadable_parts: int = 0
    # The nodes without which a file that can be read now could not be.
    needed: set[str] = field(default_factory=set)
    # For each zone, whether the files that can be read now could be without it.
    zones: dict[str, bool] = field(default_factory=dict)


def assess(
    connection: Connection,
    gone: Collection[str],
    zones: Mapping[str, Collection[str]],
    lingering: Collection[str] = (),
) -> Exposure:
    """`gone` are the nodes whose pieces do not count, and `zones` the nodes of each zone.

    `lingering` are those of `gone` that still answer.
    """
    tolerances = {code: code.survives() for code in census.codes_in_use(connection)}
    least = min(tolerances.values(), default=None)
    found = Exposure(
        *files.totals(connection), census.loads(connection), garbage.count_strays(connection), least
    )
    if least is None:
        found.zones = dict.fromkeys(zones, True)
        return found
    _count_gaps(connection, gone, found)
    if found.unreadable_files or found.unreadable_parts:
        found.needed |= _last_resorts(connection, gone, lingering)
    for code, tolerance in tolerances.items():
        if not tolerance:
            found.needed |= census.holders_of(connection, code.name)
    for zone, nodes in zones.items():
        found.zones[zone] = _loses_no_more(connection, [*gone, *nodes], least + 1, found)
    return found


def _count_gaps(connection: Connection, gone: Collection[str], found: Exposure) -> None:
    degraded = unreadable = ""
    critical: list[Gap] = []
    for gap in census.gaps(connection, gone):
        margin = _margin(gap)
        is_newly_unreadable = margin < 0 and gap.version != unreadable
        if gap.in_part:
            found.degraded_parts += gap.version != degraded
            found.unreadable_parts += is_newly_unreadable
        else:
            found.survives = min(margin, found.survives or 0)
            found.degraded_pieces += len(gap.lacking)
            found.degraded_files += gap.version != degraded
            found.unreadable_files += is_newly_unreadable
        degraded = gap.version
        if margin < 0:
            unreadable = gap.version
        elif margin == 0 and not found.needed >= found.loads.keys() - gone:
            critical.append(gap)
            if len(critical) == _EXTENTS_PER_QUERY:
                found.needed |= _needed_by(connection, critical)
                critical.clear()
    found.needed |= _needed_by(connection, critical)


def _needed_by(connection: Connection, gaps: Collection[Gap]) -> set[str]:
    extents = layout.current_extents(connection, [gap.extent for gap in gaps])
    return {
        piece.node
        for gap in gaps
        for piece in extents[gap.extent].pieces
        if piece.node
        and piece.id.index not in gap.lacking
        and _margin(gap._replace(lacking=gap.lacking | {piece.id.index})) < 0
    }


def _last_resorts(
    connection: Connection, gone: Collection[str], lingering: Collection[str]
) -> set[str]:
    """Name the holders of extents that a read can decode only with pieces that do not count."""
    silent, needed, after = {None, *gone}.difference(lingering), set[str](), ""
    while page := layout.touching_after(
        connection, lingering, after, _EXTENTS_PER_QUERY, or_bad=True
    ):
        for extent in layout.current_extents(connection, page).values():
            code = extent.shape[0]
            held = [
                x for x in extent.pieces if x.node not in silent and x.state != PieceState.MISSING
            ]
            sound = (x.id.index for x in held if x.state == PieceState.OK and x.node not in gone)
            present = (x.id.index for x in held)
            if survives(code, frozenset(sound)) < 0 <= survives(code, frozenset(present)):
                needed.update(x.node for x in held if x.node)
        after = page[-1]
    return needed


def _loses_no_more(
    connection: Connection, gone: Collection[str], at_least: int, found: Exposure
) -> bool:
    unreadable, last = 0, ""
    with closing(census.gaps(connection, gone, at_least)) as gaps:
        for gap in gaps:
            if gap.version != last and _margin(gap) < 0:
                unreadable, last = unreadable + 1, gap.version
                if unreadable > found.unreadable_files + found.unreadable_parts:
                    return False
    return True


def _margin(gap: Gap) -> int:
    return survives(gap.code, frozenset(range(gap.code.n)) - gap.lacking)
