"""The adviser's chance of loss, beside seeded simulations that know nothing of its chain.

They follow the set of lost pieces, and ask the code itself whether that set decodes.
"""

import math
import random
from collections.abc import Callable
from functools import cache
from statistics import fmean, stdev

from fullrank import Code, get_code
from fullrank.codes.advice import rate
from fullrank.codes.durability import Assumptions

CODES = ("rep-3", "mds-4-2", "msr-4-2", "lrc-4-2-2", "msr-6-3", "lrc-12-2-2", "mds-10-4")
_CYCLES = 200_000

Lost = frozenset[int]
# Returns how many years the next repair takes, and the pieces that are still lost after it.
Repair = Callable[[Lost, random.Random], tuple[float, Lost]]


def as_modelled(code: Code, assumed: Assumptions, *, spare: bool = True) -> Repair:
    """Repair one piece at a time, in an exponential time."""
    cheap = code.plan_repair([0]).traffic

    def repair(lost: Lost, rng: random.Random) -> tuple[float, Lost]:
        mean = assumed.repair_years(cheap if len(lost) == 1 else code.k, spare=spare)
        return rng.expovariate(1 / mean), lost - {rng.choice(sorted(lost))}

    return repair


def as_planned(code: Code, assumed: Assumptions) -> Repair:
    """Repair all the lost pieces together, in the fixed time that their real plan's bytes take."""

    @cache
    def years(lost: Lost) -> float:
        return assumed.repair_years(code.plan_repair(lost).traffic * len(lost), spare=True)

    return lambda lost, rng: (years(lost), frozenset())


def plain_years(
    code: Code, assumed: Assumptions, repair: Repair, years: int, seed: int
) -> tuple[float, float]:
    """Live through some years. Return the share that lose the file, and its standard error."""
    rng, losses = random.Random(seed), 0
    for _ in range(years):
        now, lost = 0.0, Lost()
        while now < 1 and _decodes(code, lost):
            lasting, left = repair(lost, rng) if lost else (math.inf, lost)
            lives = {x: rng.expovariate(assumed.failure_rate) for x in set(range(code.n)) - lost}
            first = min(lives, key=lives.__getitem__)
            now += min(lasting, lives[first])
            lost = lost | {first} if lives[first] < lasting else left
        losses += now < 1
    share = losses / years
    return share, math.sqrt(share * (1 - share) / years)


def rare_losses(
    code: Code, assumed: Assumptions, repair: Repair, cycles: int, seed: int
) -> tuple[float, float]:
    """Return the losses in a year and their standard error, where plain years would show none.

    A cycle runs from a first failure until all is repaired. Further failures are made likely,
    and each cycle is weighted by how much likelier that made it.
    """
    rng, weights, busy, forced = random.Random(seed), [], 0.0, 0.8
    for _ in range(cycles):
        weight, lost = 1.0, frozenset([rng.randrange(code.n)])
        while lost and _decodes(code, lost):
            lasting, left = repair(lost, rng)
            failures = (code.n - len(lost)) * assumed.failure_rate
            chance = -math.expm1(-failures * lasting)
            busy += weight * chance / failures
            if rng.random() < forced:
                weight *= chance / forced
                lost |= {rng.choice(sorted(set(range(code.n)) - lost))}
            else:
                weight, lost = weight * (1 - chance) / (1 - forced), left
        weights.append(weight if lost else 0.0)
    cycle_years = 1 / (code.n * assumed.failure_rate) + busy / cycles
    return fmean(weights) / cycle_years, stdev(weights) / math.sqrt(cycles) / cycle_years


@cache
def _decodes(code: Code, lost: Lost) -> bool:
    return code.survives(set(range(code.n)) - lost) >= 0


def main() -> None:
    assumed = Assumptions()
    print("| Code | Model | Simulated as modelled | Simulated with real plans and fixed times |")
    print("|---|---|---|---|")
    for code in map(get_code, CODES):
        cells = [f"`{code.name}`", f"{rate(code, code.n + 1, assumed).yearly_loss:.2e}"]
        for repair in (as_modelled(code, assumed), as_planned(code, assumed)):
            mean, error = rare_losses(code, assumed, repair, _CYCLES, seed=1)
            cells.append(f"{mean:.2e} ± {error / mean:.1%}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
