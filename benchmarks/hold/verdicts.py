"""What a cluster must show while it is held under load."""

import statistics
from collections.abc import Callable, Collection, Mapping, Sequence

from benchmarks.figures import Figure, Samples, Spread, Target, digits, percentile
from benchmarks.hold.crowd import Tally
from benchmarks.options import Options

GROWTH_TARGET = Target(1.05, at_most=True)

# Each process's samples, in the order of time.
Series = Mapping[str, Sequence[float]]


def served(tally: Tally, options: Options) -> Figure:
    what = f"{options.clients} clients for {options.seconds} s, on {options.files:,} files"
    parts = [f"{count:,} {kind}s" for kind, count in sorted(tally.served.items())]
    if tally.seconds:
        parts.append(f"p99 {digits(percentile(tally.seconds, 99))} s")
    return Figure(what, ", ".join(parts), "some are served", bool(tally.served))


def refusals(tally: Tally) -> Figure:
    failures = [f"{count:,} × {name}" for name, count in tally.failures.most_common()]
    measured = f"{tally.refused:,} got 503 with Retry-After; {', '.join(failures) or 'no other'}"
    return Figure("Requests that were not served", measured, "no other", not failures)


def memory(series: Series) -> Figure:
    return _growth("Resident memory", "MB", series, statistics.median)


def open_files(series: Series) -> Figure:
    """They come and go with the requests, so growth starts at the earlier peak."""
    return _growth("Open files", "files", series, max)


def survival(count: int, dead: Sequence[str]) -> Figure:
    return Figure("Processes that died", ", ".join(dead) or f"none of {count}", "none", not dead)


def kept(count: int, missing: Collection[str]) -> Figure:
    examples = "".join(f", {key}" for key in sorted(missing)[:3])
    measured = f"{len(missing):,} of {count:,}{examples}"
    return Figure("Acknowledged files that are missing or wrong", measured, "none", not missing)


def _growth(
    what: str, unit: str, series: Series, baseline: Callable[[Sequence[float]], float]
) -> Figure:
    """The first third is left to caches and pools that fill."""

    def growth(name: str) -> float:
        values = series[name]
        third = len(values) // 3
        return statistics.median(values[-third:]) / baseline(values[third:-third])

    judged = [name for name, values in series.items() if len(values) >= 3 and all(values)]
    worst, largest = max(judged, key=growth), max(judged, key=lambda name: max(series[name]))
    return Figure(
        f"{what}, the last third over the middle one",
        f"{worst} grew most; {largest} had most, {max(series[largest]):,.0f} {unit}",
        str(GROWTH_TARGET),
        GROWTH_TARGET.met_by(growth(worst)),
        [Samples(name, unit, values) for name, values in series.items()],
        Spread.of([growth(worst)]),
        GROWTH_TARGET,
    )
