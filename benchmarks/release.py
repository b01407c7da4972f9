"""This checkout beside another installation of Fullrank, at the work that MinIO is given."""

import os
import sys
from dataclasses import replace

from benchmarks import minio
from benchmarks.figures import Figure, left_out
from benchmarks.options import Options
from benchmarks.stores import Fullrank

USUAL = replace(minio.USUAL, peer=None)
_VARIABLE = "FULLRANK_RELEASE"


class Release(Fullrank):
    name = "Release"

    def command(self, *arguments: str) -> list[str]:
        return [os.environ[_VARIABLE], *arguments]


def missing(what: str) -> Figure | None:
    """Return the figure that says why `what` cannot be measured, if that is so."""
    if sys.platform != "linux":
        return left_out(what, "needs Linux")
    if _VARIABLE not in os.environ:
        return left_out(what, f"{_VARIABLE} names no other `fullrank` command")
    return None


def run(options: Options) -> list[Figure]:
    if figure := missing("Everything"):
        return [figure]
    options, notes = minio.within_reach(options)
    return [*notes, *minio.measure([Fullrank, Release], options)]
