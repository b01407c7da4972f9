"""What would be survived: the loss of more nodes, of a machine or of a zone.

Each answer holds even if the catalog is lost too. So a loss is survived only if
every file keeps pieces of full rank, and every commit record keeps a holder.

No file is read for this. The kept totals count files by their node sets and records by their
holders, and only the sets that have a flag or a node that is gone are judged.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection, select

from fullrank.codes import Code, assignment
from fullrank.codes.topology import Kind
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import affected, footprints, placed_extents, statistics
from fullrank_gateway.catalog.layout.node_sets import NodeSet
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.usage import Usage, by_bucket
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.schema import nodes
from fullrank_gateway.catalog.totals import deltas, ledger
from fullrank_gateway.catalog.totals.ledger import Flag
from fullrank_gateway.safety.domains import NodeGroup

MAX_NAMED = 20
_FLAGS: dict[Kind, Flag] = {"machine": Flag.MACHINE, "zone": Flag.ZONE}
_REMEMBERED_VERDICTS = 20_000
_REMEMBERED_NAMES = 1_000
# So many of a set's extents or records are looked at for names.
_EXAMPLES = 5 * MAX_NAMED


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
    # Of all the buckets.
    usage: Usage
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
    def files(self) -> int:
        return self.usage.files.count

    @property
    def bytes(self) -> int:
        return self.usage.files.bytes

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
        usage=sum(by_bucket(connection).values(), Usage()),
        loads=statistics.loads(connection),
        survives=min((code.survives() for code in in_use), default=None),
        codes=[code.name for code in sorted(stocks, key=lambda code: -stocks[code].bytes)],
        risks={domain: Risk() for domain in domains},
        risks_by_kind={domain.kind: Risk() for domain in domains},
    )
    for code, stock in stocks.items():
        found.whole[code.survives()] += stock.files
    if in_use:
        _PieceSurvey(connection, frozenset(gone), found).run()
    # A node may have been forgotten before its records had found other holders.
    holders = ledger.all_of(connection, deltas.Kind.NODE_RECORDS).keys()
    forgotten = holders - set(connection.scalars(select(nodes.c.id)))
    _RecordSurvey(connection, frozenset({*gone, *forgotten}), found).run()
    return found


class _Survey:
    def __init__(self, connection: Connection, gone: frozenset[str], found: Exposure) -> None:
        self._connection = connection
        self._gone = gone
        self._found = found
        counts = Counter(domain.kind for domain in found.risks)
        # The loss of the only machine takes everything, which needs no survey.
        self._sole = [domain for domain in found.risks if counts[domain.kind] == 1]
        compared = [domain for domain in found.risks if counts[domain.kind] > 1]
        self._flags = Flag.WEAK
        self._domains_of: dict[str, list[NodeGroup]] = defaultdict(list)
        for domain in compared:
            self._flags |= _FLAGS[domain.kind]
            for node in domain.nodes:
                self._domains_of[node].append(domain)

    def _endangered(self, kind: deltas.Kind, by_node: deltas.Kind) -> Iterator[ledger.Total]:
        # A node that was written off long ago holds nothing, and so costs no search.
        holding = ledger.find(self._connection, by_node, self._gone).keys()
        where = ledger.selecting(self._flags, holding)
        with closing(ledger.scan(self._connection, kind, where)) as totals:
            yield from totals


class _Verdict(NamedTuple):
    """What holds for each extent of one node set."""

    code: Code
    margin: int
    is_lacking: bool
    # The domains that it needs, and whether it would with every piece in its place.
    fatal: dict[NodeGroup, bool]


class _PieceSurvey(_Survey):
    def __init__(self, connection: Connection, gone: frozenset[str], found: Exposure) -> None:
        super().__init__(connection, gone, found)
        self._code = cache(partial(codes.named, connection))
        self._verdict = lru_cache(_REMEMBERED_VERDICTS)(self._judge)
        # A set may lie in the layouts of many large files, and be at risk in many domains.
        self._names = lru_cache(_REMEMBERED_NAMES)(
            lambda text, readable: list(islice(self._file_names(text, readable), MAX_NAMED))
        )

    def run(self) -> None:
        found = self._found
        for total in self._endangered(deltas.Kind.LAYOUT, deltas.Kind.NODE_PIECES):
            self._count_files(*deltas.parse_layout(total.key), total.amounts.items)
        with closing(affected.sets_touching(self._connection, self._gone, or_bad=True)) as sets:
            for node_set, (_, _, (extents, _, of_parts)) in sets:
                lacking = len(node_set.slots) - len(self._sound(node_set))
                found.degraded_pieces += lacking * (extents - of_parts)
        for domain in self._sole:
            found.risks[domain].files = found.files - found.unreadable_files

    def _count_files(self, bucket: str, is_part: bool, sets: list[str], files: int) -> None:
        found, verdicts = self._found, {text: self._verdict(text) for text in sets}
        weakest = min(sets, key=lambda text: verdicts[text].margin)
        code, least = verdicts[weakest].code, verdicts[weakest].margin
        is_lacking = any(verdict.is_lacking for verdict in verdicts.values())
        if is_lacking and is_part:
            found.degraded_parts += files
        elif is_lacking:
            found.survives = min(least, found.survives or 0)
            found.whole[code.survives()] -= files
            found.degraded[least] += files

        def add(risk: Risk, culprit: str, *, is_crowded: bool) -> None:
            risk.files += files * (not is_part)
            risk.parts += files * is_part
            if least >= 0:
                risk.readable[bucket, code] += files
                risk.readable_parts[bucket, code] += files * is_part
            if is_crowded:
                risk.crowded[bucket, code] += files
            if len(risk.names) < MAX_NAMED:
                _name(risk, self._names(culprit, least >= 0))

        if least < 0:
            return add(found.unreachable, weakest, is_crowded=False)
        # For each domain or kind of domain, the sets that need it.
        by_domain: dict[NodeGroup, dict[str, bool]] = defaultdict(dict)
        by_kind: dict[Kind, dict[str, bool]] = defaultdict(lambda: defaultdict(bool))
        for text, verdict in verdicts.items():
            for domain, is_crowded in verdict.fatal.items():
                by_domain[domain][text] = is_crowded
                by_kind[domain.kind][text] |= is_crowded
        for domain, culprits in by_domain.items():
            add(found.risks[domain], min(culprits), is_crowded=any(culprits.values()))
        for kind, culprits in by_kind.items():
            add(found.risks_by_kind[kind], min(culprits), is_crowded=any(culprits.values()))
        return None

    def _sound(self, node_set: NodeSet) -> dict[int, str]:
        return {
            index: node
            for index, (node, state) in enumerate(node_set.slots)
            if node and state == PieceState.OK and node not in self._gone
        }

    def _judge(self, text: str) -> _Verdict:
        node_set = NodeSet.parse(text)
        code, sound = self._code(node_set.code, node_set.code_version), self._sound(node_set)
        margin = assignment.margin(code, frozenset(sound))
        if margin <= 0:
            self._found.needed.update(self._needed_nodes(code, node_set, sound, margin))
        fatal = dict(self._fatal_domains(code, node_set, sound, margin)) if margin >= 0 else {}
        return _Verdict(code, margin, len(sound) < code.n, fatal)

    def _needed_nodes(
        self, code: Code, node_set: NodeSet, sound: dict[int, str], margin: int
    ) -> list[str]:
        if margin < 0:
            # A read may still make do with damaged pieces, or with those of a written-off node.
            return [node for node, state in node_set.slots if node and state != PieceState.MISSING]
        indices = frozenset(sound)
        return [
            node
            for index, node in sound.items()
            if node not in self._found.needed and not assignment.can_decode(code, indices - {index})
        ]

    def _fatal_domains(
        self, code: Code, node_set: NodeSet, sound: dict[int, str], margin: int
    ) -> Iterator[tuple[NodeGroup, bool]]:
        shares = Counter(each for node in sound.values() for each in self._domains_of[node])
        for domain in (domain for domain, share in shares.items() if share > margin):
            outside = frozenset(
                index for index, (node, _) in enumerate(node_set.slots) if node not in domain.nodes
            )
            if not assignment.can_decode(code, outside.intersection(sound)):
                yield domain, not assignment.can_decode(code, outside)

    def _file_names(self, node_set: str, readable: bool) -> Iterator[str]:
        """Name files with an extent in this set. Another set may have made one unreadable."""
        extents = placed_extents.in_node_set(self._connection, node_set, "", _EXAMPLES)
        versions = footprints.of_current(self._connection, {extent.version for extent in extents})
        for version, footprint in sorted(versions.items()):
            if readable == all(self._verdict(text).margin >= 0 for text in footprint.layout):
                yield from filter(None, [placed_extents.file_name(self._connection, version)])


class _RecordSurvey(_Survey):
    def run(self) -> None:
        found = self._found
        by_holders = ledger.all_of(self._connection, deltas.Kind.HOLDER_COUNT)
        needed = {int(holders): x.extra for holders, x in by_holders.items() if x.extra}
        if needed:
            self._note_holders(min(needed))
        for total in self._endangered(deltas.Kind.HOLDER_SET, deltas.Kind.NODE_RECORDS):
            if total.amounts.extra:
                self._count_records(total.key, total.amounts.extra)
        for domain in self._sole:
            reachable = sum(needed.values()) - found.unreachable.records
            found.risks[domain].records = found.risks_by_kind[domain.kind].records = reachable
            _name(found.risks[domain], self._any_names())

    def _note_holders(self, holders: int) -> None:
        found = self._found
        if found.files:
            margin = holders - 1
            found.survives = margin if found.survives is None else min(margin, found.survives)

    def _count_records(self, holder_set: str, count: int) -> None:
        found, holders = self._found, frozenset(deltas.holders_in(holder_set))
        counted = holders - self._gone
        self._note_holders(len(counted))
        if len(counted) <= 1:
            found.needed |= counted or holders
        if not holders:
            found.unlocated_records += count
        fatal = [x for x in self._domains_of[min(counted)] if counted <= x.nodes] if counted else []
        risks = [found.risks[domain] for domain in fatal] if counted else [found.unreachable]
        for risk in [*risks, *(found.risks_by_kind[domain.kind] for domain in fatal)]:
            risk.records += count
        for risk in risks:
            if len(risk.names) < MAX_NAMED:
                heads = records.held_by(self._connection, holder_set, b"", _EXAMPLES)
                _name(risk, (records.describe(self._connection, x) for x in heads if x.is_needed))

    def _any_names(self) -> Iterator[str]:
        for head in records.heads_after(self._connection, b"", _EXAMPLES):
            if head.is_needed and head.holders - self._gone:
                yield records.describe(self._connection, head)


def _name(risk: Risk, names: Iterable[str]) -> None:
    """Fill the risk's list of names, and read no more of `names` than that takes."""
    new = (name for name in names if name not in risk.names)
    risk.names += list(islice(new, MAX_NAMED - len(risk.names)))
