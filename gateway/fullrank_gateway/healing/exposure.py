"""What the files would survive: more losses, the stop of one node, the loss of a zone."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby

from sqlalchemy import Connection

from fullrank.codes import Code
from fullrank_gateway.catalog import census, garbage, layout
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
    # The files' codes, the one with the most bytes first.
    codes: list[str]
    # Files by how many more nodes they can lose: those with every piece, and the others.
    whole: Counter[int] = field(default_factory=Counter)
    degraded: Counter[int] = field(default_factory=Counter)
    degraded_pieces: int = 0
    # Of unfinished multipart uploads.
    degraded_parts: int = 0
    unreadable_parts: int = 0
    # The nodes without which a file that can be read now could not be.
    needed: set[str] = field(default_factory=set)
    # For each zone, whether the files that can be read now could be without it.
    zones: dict[str, bool] = field(default_factory=dict)

    @property
    def degraded_files(self) -> int:
        return self.degraded.total()

    @property
    def unreadable_files(self) -> int:
        return self.degraded[-1]

    @property
    def files_by_margin(self) -> dict[int, int]:
        return dict(sorted((self.whole + self.degraded).items()))


def assess(
    connection: Connection,
    gone: Collection[str],
    zones: Mapping[str, Collection[str]],
    lingering: Collection[str] = (),
) -> Exposure:
    """`gone` are the nodes whose pieces do not count, and `zones` the nodes of each zone.

    `lingering` are those of `gone` that still answer.
    """
    tolerances = {code: _tolerance(code) for code in census.codes_in_use(connection)}
    least = min(tolerances.values(), default=None)
    stocks = census.files_by_code(connection)
    found = Exposure(
        files=sum(stock.files for stock in stocks.values()),
        bytes=sum(stock.bytes for stock in stocks.values()),
        loads=census.loads(connection),
        stray_pieces=garbage.count_strays(connection),
        survives=least,
        codes=[code.name for code in sorted(stocks, key=lambda code: -stocks[code].bytes)],
    )
    for code, stock in stocks.items():
        found.whole[_tolerance(code)] += stock.files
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
    critical: list[Gap] = []
    for _, gaps in groupby(census.gaps(connection, gone), key=lambda gap: gap.version):
        margins, lacking = set(), 0
        for gap in gaps:
            margins.add(margin := _margin(gap))
            lacking += len(gap.lacking)
            if margin == 0 and not found.needed >= found.loads.keys() - gone:
                critical.append(gap)
                if len(critical) == _EXTENTS_PER_QUERY:
                    found.needed |= _needed_by(connection, critical)
                    critical.clear()
        least = min(margins)
        if gap.in_part:
            found.degraded_parts += 1
            found.unreadable_parts += least < 0
        else:
            found.survives = min(least, found.survives or 0)
            found.degraded_pieces += lacking
            found.whole[_tolerance(gap.code)] -= 1
            found.degraded[least] += 1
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


@lru_cache(maxsize=1024)
def _tolerance(code: Code) -> int:
    return code.survives()
