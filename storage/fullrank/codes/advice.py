"""Ranking the codes that fit a cluster. A bare family name means that family's first."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice

from fullrank.codes.code import Code
from fullrank.codes.durability import Assumptions, decodable_fractions, yearly_loss
from fullrank.codes.families import FAMILIES, names_for
from fullrank.codes.registry import bare_family, best_fit, get_code, usual_codes

# The exponents of a code's cost, beside 1 for its overhead. Halving the repair traffic is worth
# 7% more storage, halving the disk reads 3.5%, and a tenth of the chance of loss 4.7%.
TRAFFIC_WEIGHT, READS_WEIGHT, LOSS_WEIGHT = 0.1, 0.05, 0.02
# Below this, the model's chance says nothing about a real cluster, so it earns nothing more.
NEGLIGIBLE_LOSS = 1e-15
# With fewer, a bad block that a repair meets is already a loss.
_SAFE_LOSSES = 2
# Where none of its usual codes will do, these families offer their best few of other sizes.
_SIZED_TO_ORDER, _OTHER_SIZES = ("mds", "lrc", "msr", "rep"), 2
_USUAL_WIDTH, _MOST_WIDTH, _USUAL_LOSSES = 16, 32, 4
# A code that must survive more is sought at a width that keeps its overhead near 1.5.
_PIECES_PER_LOSS = 3


@dataclass(frozen=True)
class Needs:
    nodes: int
    # With two or more, a code must survive the loss of any one.
    zones: int = 1
    survive: int = 0
    max_overhead: float = math.inf

    def zone_pieces(self, n: int) -> int:
        """Return how many of n pieces the loss of a zone can take, if that must be survived."""
        return -(-n // self.zones) if self.zones > 1 else 0

    def unmet_by(self, code: Code) -> str | None:
        """Say why the code does not fit, if it does not."""
        if code.n > self.nodes:
            return f"it needs {code.n} nodes"
        # As it is printed, so that 1.33 admits 4/3.
        if min(code.overhead, round(code.overhead, 2)) > self.max_overhead:
            return f"its overhead is {code.overhead:.2f}"
        if code.survives() < self.survive:
            return f"it survives the loss of {code.survives()} nodes"
        if code.survives() < (crowd := self.zone_pieces(code.n)):
            return f"a zone would hold {crowd} pieces, and it survives losing {code.survives()}"
        return None


@dataclass(frozen=True)
class Rating:
    name: str
    family: str
    n: int
    k: int
    alpha: int
    overhead: float
    survives: int
    spare_nodes: int
    # Bytes for each lost byte of the dearest piece. None for a code that survives no loss.
    repair_traffic: float | None
    repair_reads: float | None
    yearly_loss: float
    cost: float


def advise(
    needs: Needs, assumptions: Assumptions | None = None, also: Iterable[Code] = ()
) -> list[Rating]:
    """Rank the codes that meet the needs, best first: every family's, and those in `also`."""
    assumed = assumptions or Assumptions()
    codes = [code for family in FAMILIES for code in _candidates(family, needs, assumed)]
    codes += [code for code in also if not needs.unmet_by(code)]
    return _ranked(dict.fromkeys(codes), needs.nodes, assumed)


def explain_none(needs: Needs) -> str:
    """Say which of the needs to give up, when `advise` finds nothing."""
    if needs.survive >= needs.nodes:
        return f"Surviving {needs.survive} losses takes {needs.survive + 1} nodes or more."
    codes = (
        get_code(name)
        for n in range(2, min(needs.nodes, _MOST_WIDTH) + 1)
        for name in names_for("mds", n)
    )
    roomy = replace(needs, max_overhead=math.inf)
    best = min((x for x in codes if not roomy.unmet_by(x)), key=lambda x: x.overhead, default=None)
    if best is None:
        return f"No code of up to {_MOST_WIDTH} pieces survives that much on {needs.nodes} nodes."
    least = f"The least overhead that survives as much is {best.overhead:.2f}, with {best.name}."
    if needs.nodes > _MOST_WIDTH:
        return f"No code of up to {_MOST_WIDTH} pieces fits. {least} Try wider ones with --include."
    return f"No code fits. {least}"


def resolve_code(name: str, nodes: int) -> Code:
    """Like `get_code`, but a bare family name means the family's first for this many nodes.

    On a cluster too small for the family it is the narrowest code, which will not fit.
    """
    family = bare_family(name)
    return get_code(name) if family is None else _first_of(family, nodes)


def default_code(nodes: int) -> Code:
    """Return the code of an upload that names none. On one node it does not fit."""
    return _first_of("msr" if best_fit("msr", nodes) else "mds", nodes)


@lru_cache(maxsize=256)
def _first_of(family: str, nodes: int) -> Code:
    ranked = _ranked(_candidates(family, Needs(nodes), Assumptions()), nodes, Assumptions())
    return get_code(ranked[0].name) if ranked else usual_codes(family)[-1]


def _candidates(family: str, needs: Needs, assumed: Assumptions) -> list[Code]:
    usual = [code for code in usual_codes(family) if not needs.unmet_by(code)]
    if usual or needs == Needs(needs.nodes) or family not in _SIZED_TO_ORDER:
        return usual
    safe = replace(needs, survive=max(needs.survive, _SAFE_LOSSES))
    others = chain.from_iterable(islice(_other_sizes(family, safe), _OTHER_SIZES))
    ranked = _ranked(others, needs.nodes, assumed)
    if not ranked and safe != needs:
        ranked = _ranked(next(_other_sizes(family, needs), []), needs.nodes, assumed)
    return [get_code(x.name) for x in ranked[:_OTHER_SIZES]]


def _other_sizes(family: str, needs: Needs) -> Iterator[list[Code]]:
    """Yield the codes that will do at each width, beginning near the usual width."""

    def shape(name: str) -> list[str]:
        """An LRC's groups. It also tells a Clay code with fewer helpers from the usual ones."""
        return name.split("-")[2:-1]

    shapes = [shape(code.name) for code in usual_codes(family)]
    aim = min(needs.nodes - 1, max(_USUAL_WIDTH, _PIECES_PER_LOSS * needs.survive))
    for n in sorted(range(1, min(needs.nodes, _MOST_WIDTH) + 1), key=lambda n: abs(n - aim)):
        codes = (get_code(name) for name in names_for(family, n) if shape(name) in shapes)
        # Copies go by one name.
        codes = (code for code in codes if code.k > 1 or family == "rep")
        enough = max(_USUAL_LOSSES, needs.survive, needs.zone_pieces(n))
        if fitting := [x for x in codes if not needs.unmet_by(x) and x.survives() <= enough]:
            yield fitting


def _ranked(codes: Iterable[Code], nodes: int, assumptions: Assumptions) -> list[Rating]:
    def place(x: Rating) -> tuple[int, bool, float]:
        roomy = x.spare_nodes > 0 and x.survives >= _SAFE_LOSSES
        return -min(x.survives, _SAFE_LOSSES), not roomy, round(x.cost, 6)

    return sorted((rate(code, nodes, assumptions) for code in codes), key=place)


def rate(code: Code, nodes: int, assumptions: Assumptions) -> Rating:
    traffic, reads, fractions = _measures(code)
    # With several pieces lost, count on no cheap repair.
    years = [assumptions.repair_years(x, spare=nodes > code.n) for x in (traffic or code.k, code.k)]
    loss = yearly_loss(code.n, fractions, years, assumptions.failure_rate)
    cost = code.overhead * (traffic or code.k) ** TRAFFIC_WEIGHT * (reads or code.k) ** READS_WEIGHT
    return Rating(
        name=code.name,
        family=code.family,
        n=code.n,
        k=code.k,
        alpha=code.alpha,
        overhead=code.overhead,
        survives=code.survives(),
        spare_nodes=nodes - code.n,
        repair_traffic=traffic,
        repair_reads=reads,
        yearly_loss=loss,
        cost=cost * max(loss, NEGLIGIBLE_LOSS) ** LOSS_WEIGHT,
    )


@lru_cache(maxsize=256)
def _measures(code: Code) -> tuple[float | None, float | None, list[float]]:
    if not code.survives():
        return None, None, decodable_fractions(code)
    # In the other families no piece is dearer than the first, and planning all would take seconds.
    uneven = code.family in ("own", "spread")
    plans = [code.plan_repair([x]) for x in range(code.n if uneven else 1)]
    rows_read = max(sum(len(helper.rows) for helper in plan.helpers) for plan in plans)
    return max(plan.traffic for plan in plans), rows_read / code.alpha, decodable_fractions(code)
