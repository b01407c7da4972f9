"""Run the benchmarks, or those that are named. The exit status is 1 if a target is missed."""

import sys
from importlib import import_module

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
VERDICTS = {True: "met", False: "MISSED", None: "not judged"}


def main(names: list[str]) -> int:
    if unknown := sorted(set(names) - set(BENCHMARKS)):
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(BENCHMARKS)}.")
    missed = False
    for name in names or BENCHMARKS:
        print(f"== {name}", flush=True)
        for figure in import_module(f"benchmarks.{name}").run():
            print(f"{figure.what}\n    {figure.measured} ({figure.target}: {VERDICTS[figure.met]})")
            missed |= figure.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
