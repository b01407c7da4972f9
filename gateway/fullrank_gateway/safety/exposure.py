"""What would be survived: the loss of more nodes, of a machine or of a zone.

Each answer holds even if the catalog is lost too. So a loss is survived only if
every file keeps pieces of full rank, and every commit record keeps a holder.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import groupby

from sqlalchemy import Connection

from fullrank.codes import Code, assignment
from fullrank.codes.topology import Kind
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import placed_extents, statistics
from fullrank_gateway.catalog.layout.endangered import Endangered, endangered_extents
from fullrank_gateway.catalog.layout.placed_extents import PieceState
from fullrank_gateway.safety.domains import NodeGroup

MAX_NAMED = 20


@dataclass
class Risk:
    """What a loss would take."""

    # Files, and parts of unfinished uploads, that would be left with too little rank.
    files: int = 0
    parts: int = 0
    # By bucket and code: those that can be read now, and those that no repair would save.
    readable: Counter[tuple[str, Code]] = field(default_factory=Counter)
    crowded: Counter[tuple[str, Code]] = field(default_factory=Counter)
    # Those of the `readable` that are parts.
    readable_parts: Counter[tuple[str, Code]] = field(default_factory=Counter)
    # Commit records that would be left with no holder.
    records: int = 0
    # Of the first few.
    names: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.files or self.parts or self.records)

    def __add__(self, other: "Risk") -> "Risk":
        return Risk(
            self.files + other.files,
            self.parts + other.parts,
            self.readable + other.readable,
            self.crowded + other.crowded,
            self.readable_parts + other.readable_parts,
            self.records + other.records,
            sorted({*self.names, *other.names})[:MAX_NAMED],
        )


@dataclass
class Exposure:
    files: int
    bytes: int
    loads: dict[str, statistics.Load]
    # How many more nodes every file and every record can lose, or None if there is no file.
    survives: int | None
    # The files' codes, the one with the most bytes first.
    codes: list[str]
    # Files by how many more nodes their pieces can lose: those with every piece, and the others.
    whole: Counter[int] = field(default_factory=Counter)
    degraded: Counter[int] = field(default_factory=Counter)
    degraded_pieces: int = 0
    # Of unfinished multipart uploads.
    degraded_parts: int = 0
    # The nodes with a piece or a record of something that would be lost without them.
    needed: set[str] = field(default_factory=set)
    # Records whose holders are not known until a sweep has looked for them.
    unlocated_records: int = 0
    # What is out of reach as things are.
    unreachable: Risk = field(default_factory=Risk)
    # What else each domain's loss would take, and that of one or another domain of a kind.
    risks: dict[NodeGroup, Risk] = field(default_factory=dict)
    risks_by_kind: dict[Kind, Risk] = field(default_factory=dict)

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
    connection: Connection, gone: Collection[str], domains: Sequence[NodeGroup] = ()
) -> Exposure:
    """`gone` are the nodes whose pieces and records do not count."""
    in_use = statistics.codes_in_use(connection)
    stocks = statistics.files_by_code(connection)
    found = Exposure(
        files=sum(stock.files for stock in stocks.values()),
        bytes=sum(stock.bytes for stock in stocks.values()),
        loads=statistics.loads(connection),
        survives=min((code.survives() for code in in_use), default=None),
        codes=[code.name for code in sorted(stocks, key=lambda code: -stocks[code].bytes)],
        risks={domain: Risk() for domain in domains},
        risks_by_kind={domain.kind: Risk() for domain in domains},
    )
    for code, stock in stocks.items():
        found.whole[code.survives()] += stock.files
    if in_use:
        _PieceSurvey(connection, frozenset(gone), found).run(in_use)
    with closing(records.holder_sets(connection)) as sets:
        examples = _count_records(sets, frozenset(gone), found)
    for nodes, names in records.names_held_by(connection, examples, MAX_NAMED).items():
        for risk in examples[nodes]:
            risk.names = list(dict.fromkeys([*risk.names, *names]))[:MAX_NAMED]
    return found


class _PieceSurvey:
    def __init__(self, connection: Connection, gone: frozenset[str], found: Exposure) -> None:
        self._connection = connection
        self._gone = gone
        self._found = found
        counts = Counter(domain.kind for domain in found.risks)
        # The loss of the only machine takes everything, which needs no survey.
        self._sole = [domain for domain in found.risks if counts[domain.kind] == 1]
        self._compared = [domain for domain in found.risks if counts[domain.kind] > 1]
        self._domains_of = _by_node(self._compared)

    def run(self, in_use: Sequence[Code]) -> None:
        found, strongest_first = self._found, sorted(in_use, key=lambda code: -code.survives())
        tolerances = {code.name: code.survives() for code in strongest_first}
        least = min(tolerances.values())
        # A node holds one piece of an extent, so a domain of few nodes cannot be crowded.
        kinds = {domain.kind for domain in self._compared if len(domain.nodes) > least}
        with closing(endangered_extents(self._connection, self._gone, tolerances, kinds)) as rows:
            for _, extents in groupby(rows, key=lambda extent: extent.version):
                self._count_file(extents)
        for name, tolerance in tolerances.items():
            if not tolerance:
                found.needed |= statistics.holders_of(self._connection, name)
        for domain in self._sole:
            found.risks[domain].files = found.files - found.unreadable_files

    def _count_file(self, extents: Iterable[Endangered]) -> None:
        found, margins, lacking = self._found, set(), 0
        # The domains that the file needs, and whether it would with every piece in its place.
        fatal: dict[NodeGroup, bool] = defaultdict(bool)
        for extent in extents:
            sound = {
                index: node
                for index, state, node in extent.pieces
                if state == PieceState.OK and node not in self._gone
            }
            lacking += extent.code.n - len(sound)
            margins.add(margin := assignment.margin(extent.code, frozenset(sound)))
            if margin <= 0:
                found.needed.update(self._needed_nodes(extent, sound, margin))
            if margin >= 0:
                for domain, is_crowded in self._fatal_domains(extent, sound, margin):
                    fatal[domain] |= is_crowded
        least = min(margins)
        if lacking and extent.in_part:
            found.degraded_parts += 1
        elif lacking:
            found.survives = min(least, found.survives or 0)
            found.degraded_pieces += lacking
            found.whole[extent.code.survives()] -= 1
            found.degraded[least] += 1
        if least < 0:
            self._add(found.unreachable, extent, is_crowded=False)
            return
        for domain, is_crowded in fatal.items():
            self._add(found.risks[domain], extent, is_crowded=is_crowded)
        for kind in {domain.kind for domain in fatal}:
            is_crowded = any(fatal[domain] for domain in fatal if domain.kind == kind)
            self._add(found.risks_by_kind[kind], extent, is_crowded=is_crowded)

    def _needed_nodes(self, extent: Endangered, sound: dict[int, str], margin: int) -> list[str]:
        if margin < 0:
            # A read may still make do with damaged pieces, or with those of a written-off node.
            return [node for _, state, node in extent.pieces if state != PieceState.MISSING]
        indices = frozenset(sound)
        return [
            node
            for index, node in sound.items()
            if node not in self._found.needed
            and not assignment.can_decode(extent.code, indices - {index})
        ]

    def _fatal_domains(
        self, extent: Endangered, sound: dict[int, str], margin: int
    ) -> Iterator[tuple[NodeGroup, bool]]:
        shares = Counter(each for node in sound.values() for each in self._domains_of[node])
        for domain in (domain for domain, share in shares.items() if share > margin):
            outside = frozenset(x for x, _, node in extent.pieces if node not in domain.nodes)
            if not assignment.can_decode(extent.code, outside.intersection(sound)):
                yield domain, not assignment.can_decode(extent.code, outside)

    def _add(self, risk: Risk, extent: Endangered, *, is_crowded: bool) -> None:
        risk.files += not extent.in_part
        risk.parts += extent.in_part
        if risk is not self._found.unreachable:
            risk.readable[extent.bucket, extent.code] += 1
            risk.readable_parts[extent.bucket, extent.code] += extent.in_part
        if is_crowded:
            risk.crowded[extent.bucket, extent.code] += 1
        if len(risk.names) < MAX_NAMED:
            risk.names += filter(None, [placed_extents.file_name(self._connection, extent.version)])


def _count_records(
    sets: Iterable[tuple[frozenset[str], int]], gone: frozenset[str], found: Exposure
) -> dict[frozenset[str], list[Risk]]:
    """Return enough of the endangered sets of holders to fill each risk's list of names."""
    domains_of = _by_node(found.risks)
    examples: dict[frozenset[str], list[Risk]] = defaultdict(list)
    sets_by_risk: Counter[int] = Counter()
    for nodes, count in sets:
        counted = nodes - gone
        if found.files:
            margin = len(counted) - 1
            found.survives = margin if found.survives is None else min(margin, found.survives)
        if len(counted) <= 1:
            found.needed |= counted or nodes
        if not nodes:
            found.unlocated_records += count
        fatal = [x for x in domains_of[min(counted)] if counted <= x.nodes] if counted else []
        risks = [found.risks[domain] for domain in fatal] if counted else [found.unreachable]
        for risk in [*risks, *(found.risks_by_kind[domain.kind] for domain in fatal)]:
            risk.records += count
        for risk in risks:
            if len(risk.names) + sets_by_risk[id(risk)] < MAX_NAMED:
                sets_by_risk[id(risk)] += 1
                examples[nodes].append(risk)
    return examples


def _by_node(domains: Iterable[NodeGroup]) -> dict[str, list[NodeGroup]]:
    by_node = defaultdict(list)
    for domain in domains:
        for node in domain.nodes:
            by_node[node].append(domain)
    return by_node
