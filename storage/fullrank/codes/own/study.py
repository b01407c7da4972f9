"""What `fullrank codes check` reports. Pieces have the numbers that the user's file gives them."""

import math
from dataclasses import dataclass, field

from fullrank.codes.code import Code
from fullrank.codes.own.code import OwnCode
from fullrank.codes.own.sampling import draw_losses
from fullrank.codes.own.schemes import Scheme
from fullrank.errors import NotDecodableError

# The normal quantile of a 95% interval.
_Z = 1.959964


@dataclass(frozen=True)
class Decodable:
    lost: int = field(metadata={"description": "A number of lost pieces"})
    decodable: int = field(metadata={"description": "How many of the patterns can be recovered"})
    patterns: int = field(metadata={"description": "The number of ways to lose so many pieces"})
    fraction: float = field(metadata={"description": "`decodable` divided by `patterns`"})


@dataclass(frozen=True)
class Estimate:
    lost: int = field(metadata={"description": "A number of lost pieces"})
    samples: int = field(metadata={"description": "How many such losses were drawn"})
    decodable_samples: int = field(
        metadata={"description": "How many of the samples can be recovered"}
    )
    fraction: float = field(metadata={"description": "`decodable_samples` divided by `samples`"})
    low: float = field(
        metadata={"description": "The lower end of Wilson's 95% interval for the fraction"}
    )
    high: float = field(metadata={"description": "The upper end of that interval"})


@dataclass(frozen=True)
class PieceRepair:
    piece: int = field(metadata={"description": "The lost piece, by its number in the code's file"})
    helpers: list[int] = field(metadata={"description": "The pieces that the repair reads"})
    traffic: float = field(metadata={"description": "Bytes sent for each lost byte"})
    reads: float = field(metadata={"description": "Bytes read from disks for each lost byte"})
    source: str = field(
        metadata={"description": "`given` by the file, `found` by a search, or plain `decoding`"}
    )


@dataclass(frozen=True)
class Study:
    name: str
    family: str
    n: int
    k: int
    alpha: int
    overhead: float
    # Proved. Unless it is exact, the code may survive more, and `distance` is a lower bound too.
    survives: int
    survives_exact: bool
    # Whether the code is wide: some figures are then estimates, and cheaper repairs may exist.
    sampled: bool
    # These four are for the dearest piece, and None if some piece cannot be repaired.
    repair_traffic: float | None
    repair_helpers: int | None
    repair_reads: float | None
    locality: int | None
    distance: int
    # The greatest distance of any code with this n, k and locality.
    distance_bound: int
    # Pieces whose loss cannot be recovered. If `survives` is exact, no fewer will do.
    fatal_loss: list[int]
    # Exact counts, and for the larger losses of a wide code estimates.
    decodable: list[Decodable]
    estimates: list[Estimate]
    # Pieces that the others do not determine are left out.
    repairs: list[PieceRepair]
    # The file's own, whether or not they are the cheapest.
    given_repairs: list[PieceRepair]
    # The file's pieces in the order in which a cluster numbers them.
    order: list[int]
    digest: str
    label_bytes: int


def study(
    code: OwnCode, *, samples: int | None = None, seed: int = 0, built_in: Code | None = None
) -> Study:
    """If the matrix is that of a `built_in` code, its own repairs and tolerance count."""
    n, k = code.n, code.k
    found = [each for piece in range(n) if (each := _repair(code, piece, built_in or code))]
    repairs = sorted((repair for repair, _ in found), key=lambda repair: repair.piece)
    whole = len(found) == n
    locality = max(fewest for _, fewest in found) if whole else None
    fatal = code.construction.bounds.fatal
    return Study(
        name=code.name,
        family=code.family,
        n=n,
        k=k,
        alpha=code.alpha,
        overhead=code.overhead,
        survives=code.survives(),
        survives_exact=code.survives_exact or built_in is not None,
        sampled=code.is_wide,
        repair_traffic=max(repair.traffic for repair in repairs) if whole else None,
        repair_helpers=max(len(repair.helpers) for repair in repairs) if whole else None,
        repair_reads=max(repair.reads for repair in repairs) if whole else None,
        locality=locality,
        distance=code.survives() + 1,
        distance_bound=n - k + 2 - math.ceil(k / (locality or k)),
        fatal_loss=sorted(code.order[piece] for piece in fatal),
        decodable=counted_losses(code),
        estimates=estimated_losses(code, samples, seed),
        repairs=repairs,
        given_repairs=[_given(code, x) for x in code.construction.schemes if x.given],
        order=list(code.order),
        digest=code.digest,
        label_bytes=len(code.label),
    )


def counted_losses(code: OwnCode) -> list[Decodable]:
    """Describe the ways to lose 1, 2, ... pieces, as far as they are known exactly."""
    if code.is_wide:
        counts = tuple(math.comb(code.n, lost) for lost in range(code.survives() + 1))
    else:
        counts = code.construction.losses.recoverable
    return [
        Decodable(lost, count, math.comb(code.n, lost), count / math.comb(code.n, lost))
        for lost, count in enumerate(counts)
        if lost
    ]


def estimated_losses(code: OwnCode, samples: int | None = None, seed: int = 0) -> list[Estimate]:
    """Describe the rest, up to n - k pieces."""
    if not code.is_wide or not (sizes := range(code.survives() + 1, code.n - code.k + 1)):
        return []
    draws = draw_losses(code.construction.checks, code.alpha, samples, seed)
    return [_estimate(lost, draws.count, draws.recoverable[lost]) for lost in sizes]


def _estimate(lost: int, samples: int, good: int) -> Estimate:
    spread = _Z * math.sqrt(good * (samples - good) / samples + _Z**2 / 4)
    low, high = ((good + _Z**2 / 2 + x) / (samples + _Z**2) for x in (-spread, spread))
    return Estimate(
        lost, samples, good, good / samples, low * (good > 0), 1.0 if good == samples else high
    )


def _given(code: OwnCode, scheme: Scheme) -> PieceRepair:
    sent, read, _ = scheme.cost
    helpers = sorted(code.order[helper] for helper in scheme.helpers)
    piece = code.order[scheme.lost]
    return PieceRepair(piece, helpers, sent / code.alpha, read / code.alpha, "given")


def _repair(code: OwnCode, piece: int, planner: Code) -> tuple[PieceRepair, int] | None:
    """Describe the plan that a cluster would carry out, and count the fewest helpers of any."""
    try:
        plan = planner.plan_repair([piece])
    except NotDecodableError:
        return None
    helpers = tuple(helper.index for helper in plan.helpers)
    schemes = [scheme for scheme in code.construction.schemes if scheme.lost == piece]
    same = [x for x in schemes if x.helpers == helpers and x.cost[0] == plan.combiner.inputs]
    source = "decoding" if not same else "given" if same[0].given else "found"
    repair = PieceRepair(
        piece=code.order[piece],
        helpers=sorted(code.order[helper] for helper in helpers),
        traffic=plan.traffic,
        reads=sum(len(helper.rows) for helper in plan.helpers) / code.alpha,
        source="given" if planner is not code and plan.traffic < code.k else source,
    )
    # With α > 1, the repair that moves least may have more helpers than a decoding needs.
    fewest = min(map(len, [helpers, *(scheme.helpers for scheme in schemes)]))
    if fewest > code.k and not code.is_wide and code.construction.losses.dispensable >> piece & 1:
        fewest = code.k
    return repair, fewest
