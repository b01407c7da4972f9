"""Random operations and faults on a real cluster, checked against a model."""

import argparse
import gc
import secrets
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import uvloop

from tests.postgresql import running_postgresql
from tests.soak.figures import Figures
from tests.soak.plan import DATABASES, FAULTS, POSTGRESQL, SQLITE, faults_on
from tests.soak.run import soak


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**9), help="the first")
    parser.add_argument("--seeds", type=int, default=1, help="how many to run in a row")
    parser.add_argument("--operations", type=int, default=3_500, help="for each seed")
    parser.add_argument("--faults", type=int, default=35, help="for each seed")
    parser.add_argument("--kinds", type=_kinds, default=tuple(FAULTS), help=", ".join(FAULTS))
    parser.add_argument(
        "--database", choices=DATABASES, default=SQLITE, help="two gateways share a postgresql"
    )
    asked = parser.parse_args()
    if not faults_on(asked.database, asked.kinds):
        parser.error(f"none of these faults can happen on {asked.database}")
    # At Python's default, the collector spends a sixth of a run on objects that are never freed.
    gc.set_threshold(50_000)
    gc.freeze()
    totals, failed = Figures(), []
    for seed in range(asked.seed, asked.seed + asked.seeds):
        with ExitStack() as stack:
            directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="fullrank-soak-"))
            url = None
            if asked.database == POSTGRESQL:
                url = stack.enter_context(stack.enter_context(running_postgresql()).database())
            run = soak(Path(directory), seed, asked.operations, asked.faults, asked.kinds, url)
            figures, failure = uvloop.run(run)
        totals += figures
        failed += [str(seed)] * bool(failure)
        counts = f"{figures.operations.total():,} operations and {figures.faults.total():,} faults"
        print(
            f"Seed {seed}: {counts} in {figures.seconds:.0f} s. {failure or 'Passed.'}", flush=True
        )
    print(*totals.lines(), sep="\n", flush=True)
    return f"These seeds failed: {', '.join(failed)}" if failed else None


def _kinds(text):
    if unknown := set(text.split(",")) - set(FAULTS):
        raise argparse.ArgumentTypeError(f"there is no fault named {', '.join(sorted(unknown))}")
    return tuple(text.split(","))


if __name__ == "__main__":
    sys.exit(main())
