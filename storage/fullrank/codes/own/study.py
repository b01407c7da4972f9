"""What `fullrank codes check` reports. Pieces have the numbers that the user's file gives them."""

import math
from dataclasses import dataclass

from fullrank.codes.own.code import OwnCode
from fullrank.codes.own.losses import pieces_of
from fullrank.codes.own.schemes import Scheme
from fullrank.errors import NotDecodableError


@dataclass(frozen=True)
class Decodable:
    lost: int
    decodable: int
    patterns: int
    fraction: float


@dataclass(frozen=True)
class PieceRepair:
    piece: int
    helpers: list[int]
    # Bytes sent and bytes read from disks, for each lost byte.
    traffic: float
    reads: float
    # "given", "found", or "decoding" where neither does better.
    source: str


@dataclass(frozen=True)
class Study:
    name: str
    family: str
    n: int
    k: int
    alpha: int
    overhead: float
    survives: int
    # These four are for the dearest piece, and None if some piece cannot be repaired.
    repair_traffic: float | None
    repair_helpers: int | None
    repair_reads: float | None
    locality: int | None
    distance: int
    # The greatest distance of any code with this n, k and locality.
    distance_bound: int
    # One of the smallest sets of pieces whose loss cannot be recovered.
    fatal_loss: list[int]
    decodable: list[Decodable]
    # Pieces that the others do not determine are left out.
    repairs: list[PieceRepair]
    # The file's own, whether or not they are the cheapest.
    given_repairs: list[PieceRepair]
    # The file's pieces in the order in which a cluster numbers them.
    order: list[int]
    digest: str
    label_bytes: int


def study(code: OwnCode) -> Study:
    n, k, losses = code.n, code.k, code.construction.losses
    found = [each for piece in range(n) if (each := _repair(code, piece))]
    repairs = sorted((repair for repair, _ in found), key=lambda repair: repair.piece)
    whole = len(found) == n
    locality = max(fewest for _, fewest in found) if whole else None
    fatal = pieces_of(int(losses.fatal[0])) if len(losses.fatal) else range(n - k + 1)
    return Study(
        name=code.name,
        family=code.family,
        n=n,
        k=k,
        alpha=code.alpha,
        overhead=code.overhead,
        survives=code.survives(),
        repair_traffic=max(repair.traffic for repair in repairs) if whole else None,
        repair_helpers=max(len(repair.helpers) for repair in repairs) if whole else None,
        repair_reads=max(repair.reads for repair in repairs) if whole else None,
        locality=locality,
        distance=code.survives() + 1,
        distance_bound=n - k + 2 - math.ceil(k / (locality or k)),
        fatal_loss=sorted(code.order[piece] for piece in fatal),
        decodable=[
            Decodable(lost, count, math.comb(n, lost), count / math.comb(n, lost))
            for lost, count in enumerate(losses.recoverable)
            if lost
        ],
        repairs=repairs,
        given_repairs=[_given(code, x) for x in code.construction.schemes if x.given],
        order=list(code.order),
        digest=code.digest,
        label_bytes=len(code.label),
    )


def _given(code: OwnCode, scheme: Scheme) -> PieceRepair:
    sent, read, _ = scheme.cost
    helpers = sorted(code.order[helper] for helper in scheme.helpers)
    piece = code.order[scheme.lost]
    return PieceRepair(piece, helpers, sent / code.alpha, read / code.alpha, "given")


def _repair(code: OwnCode, piece: int) -> tuple[PieceRepair, int] | None:
    """Describe the plan that a cluster would carry out, and count the fewest helpers of any."""
    try:
        plan = code.plan_repair([piece])
    except NotDecodableError:
        return None
    helpers = tuple(helper.index for helper in plan.helpers)
    schemes = [scheme for scheme in code.construction.schemes if scheme.lost == piece]
    same = [x for x in schemes if x.helpers == helpers and x.cost[0] == plan.combiner.inputs]
    repair = PieceRepair(
        piece=code.order[piece],
        helpers=sorted(code.order[helper] for helper in helpers),
        traffic=plan.traffic,
        reads=sum(len(helper.rows) for helper in plan.helpers) / code.alpha,
        source="decoding" if not same else "given" if same[0].given else "found",
    )
    # With α > 1, the repair that moves least may have more helpers than a decoding needs.
    fewest = min(map(len, [helpers, *(scheme.helpers for scheme in schemes)]))
    if fewest > code.k and code.construction.losses.dispensable >> piece & 1:
        fewest = code.k
    return repair, fewest
