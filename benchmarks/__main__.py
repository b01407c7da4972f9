"""Run the benchmarks, or those that are named. The exit status is 1 if a target is missed."""

import sys
from importlib import import_module
from pathlib import Path

from benchmarks import report

BENCHMARKS = (
    "kernel",
    "codes",
    "repair",
    "healing",
    "catalog",
    "sizing",
    "links",
    "s3",
    "memory",
    "interpolation",
)
RESULTS = Path("build/bench")


def main(names: list[str]) -> int:
    if unknown := sorted(set(names) - set(BENCHMARKS)):
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(BENCHMARKS)}.")
    missed = False
    for name in names or BENCHMARKS:
        print(f"== {name}", flush=True)
        figures = list(import_module(f"benchmarks.{name}").run())
        print(report.table(figures), end="\n\n")
        print("Wrote", *report.save(name, figures, RESULTS), flush=True)
        missed |= any(each.met is not None and not each.met for each in figures)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
