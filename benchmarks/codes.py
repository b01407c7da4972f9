"""Every code of up to 20 nodes: its encoding beside its count of terms, and its cold plans.

Times are CPU time on one thread.
"""

import gc
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from benchmarks.figures import Figure, Spread
from benchmarks.turns import ROUNDS, take_turns
from fullrank import get_code, kernel
from fullrank.codes import FAMILIES, Code, usual_codes
from fullrank.codes.families.table import names_for
from fullrank.kernel import Program, Rows
from fullrank.pieces.coding import geometry_for
from fullrank.pieces.geometry import MAX_CODED_STRIPE_BYTES

MOST_NODES = 20
REFERENCE = "mds-10-4"

# There are thousands of codes, so each gets a glance.
GLANCE_ROUNDS = 3
# A plan's cost grows with n·α, so every kind of loss is tried only on codes near a family's most.
HEAVY_SHARE = 0.96

# Makes a plan for a code, and returns its programs.
Planning = Callable[[Code], Sequence[Program | None]]


def run() -> Iterator[Figure]:
    yield _usual_figure()
    for family in FAMILIES:
        yield from family_figures(family, MOST_NODES)


def family_figures(family: str, most_nodes: int) -> Iterator[Figure]:
    names = [name for n in range(1, most_nodes + 1) for name in names_for(family, n)]
    rows, ratios, seconds = {}, {}, {}
    for name in names:
        code = fresh(name)
        if code.n == code.k:
            continue
        rows[name] = code.n * code.alpha
        seconds[name, "the encoder"] = _seconds(code, _encoder)
        ratios[name] = encode_ratio(code, GLANCE_ROUNDS)
    yield _encode_figure(f"{family}: encode, all {len(ratios):,} codes", ratios)

    least = HEAVY_SHARE * max(rows.values())
    for name in (name for name in rows if rows[name] >= least):
        for what, planning in plannings(fresh(name)).items():
            gc.collect()
            seconds[name, what] = _seconds(fresh(name), planning)
    (name, what), slowest = max(seconds.items(), key=lambda item: item[1])
    yield Figure(
        f"{family}: the slowest of {len(seconds):,} cold plans",
        f"{slowest:.3f} s: {name}, {what}",
    )


def _usual_figure() -> Figure:
    codes = [code for family in FAMILIES for code in usual_codes(family) if code.n > code.k]
    ratios = {code.name: encode_ratio(code, ROUNDS) for code in codes}
    return _encode_figure(f"Encode, the {len(codes)} usual codes", ratios)


def _encode_figure(what: str, ratios: dict[str, float]) -> Figure:
    measured = f"the time for each term, beside that of {REFERENCE}"
    return Figure(what, measured, ratio=Spread.of(ratios.values()))


def encode_ratio(code: Code, rounds: int) -> float:
    """Return the time to encode one of the store's stripes, over what its terms predict.

    The reference works on the same bytes, so that both sides have the same cache.
    """
    stripe, data_rows = _stripe(code), code.k * code.alpha
    encode = partial(code.encode_rows, stripe[:data_rows], out=stripe[data_rows:])
    reference = get_code(REFERENCE)
    rows = _rows(reference.n, stripe.size // reference.n // 64 * 64)
    theirs = partial(reference.encode_rows, rows[: reference.k], out=rows[reference.k :])
    ours, other = take_turns(encode, theirs, rounds=rounds, clock=time.thread_time)
    predicted = code.encoder.terms * stripe.shape[1] / (reference.encoder.terms * rows.shape[1])
    return statistics.median(a / b for a, b in zip(ours, other, strict=True)) / predicted


def plannings(code: Code) -> dict[str, Planning]:
    """Return reads and repairs, for one loss and for many.

    Losses that are spread out are the dearest: each still has its own cheap repair, and the planner
    weighs all of those against the general solution.
    """
    most = code.survives()
    losses = {(0,), tuple(range(most))}
    losses |= {tuple(range(0, code.n, gap))[: most - spare] for gap in (2, 4) for spare in (0, 1)}
    found: dict[str, Planning] = {}
    for lost in sorted(filter(None, losses)):
        found[f"a read without {list(lost)}"] = partial(_read, lost)
        found[f"a repair of {list(lost)}"] = partial(_repair, lost)
    return found


def _encoder(code: Code) -> list[Program]:
    return [code.encoder]


def _read(lost: Sequence[int], code: Code) -> list[Program | None]:
    available = set(range(code.n)).difference(lost)
    return [code.plan_read(range(code.k * code.alpha), available, whole_pieces=True).decoder]


def _repair(lost: Sequence[int], code: Code) -> list[Program | None]:
    plan = code.plan_repair(lost)
    return [plan.combiner, *(helper.program for helper in plan.helpers)]


def _seconds(code: Code, planning: Planning) -> float:
    """Time a plan up to the end of its first run, which compiles it."""
    start = time.thread_time()
    for program in filter(None, planning(code)):
        rows = np.zeros((program.inputs + program.outputs, 1), dtype=np.uint8)
        kernel.run(program, [rows[: program.inputs]], [rows[program.inputs :]])
    return time.thread_time() - start


def fresh(name: str) -> Code:
    """Return the code with no matrix made, and unknown to the caches of plans."""
    family, _, parameters = name.partition("-")
    return Code(FAMILIES[family].build(*FAMILIES[family].shape(parameters) or ()))


def _stripe(code: Code) -> Rows:
    return _rows(code.n * code.alpha, geometry_for(code, 0).row_bytes)


def _rows(count: int, width: int) -> Rows:
    return _memory()[: count * width].reshape(count, width)


@cache
def _memory() -> Rows:
    flat = np.random.default_rng(0).integers(256, size=MAX_CODED_STRIPE_BYTES + 64, dtype=np.uint8)
    return flat[-flat.ctypes.data % 64 :]
