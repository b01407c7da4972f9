"""Whether routine work costs the same with many files as with few, and a file's catalog space.

It needs PostgreSQL's programs, and 2 kB of disk for each generated file. Two clusters run side by
side and take turns. The scrub is off, as it is meant to read everything.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from benchmarks import costs
from benchmarks.figures import Figure, Samples, compared, digits
from benchmarks.generated_rows import generate_files
from benchmarks.options import Options
from benchmarks.traffic import (
    BUCKET,
    MIB,
    in_turns,
    piece_files,
    put_files,
    throwaway_cluster,
    wait_until,
)
from fullrank_gateway.catalog.engine.database import FILE_NAME
from fullrank_gateway.settings import Tuning
from tests.postgresql import Server, running_postgresql

USUAL = Options(
    rows=("uploaded-sqlite", "uploaded-postgresql", "generated-sqlite", "generated-postgresql"),
    rounds=5,
    files=10_000_000,
)
CODE, SMALL_BYTES = "msr-6-3", 4 << 10
UPLOADED = 4_000, 40_000
# Four machines with three nodes each, so that `status` has machines to judge.
_SITES = [(f"machine-{number % 4}", "") for number in range(12)]
_TUNING = Tuning(scrub_interval=0, garbage_delay=1)
_CALLS_PER_TURN = 5


def run(options: Options = USUAL) -> Iterator[Figure]:
    for row in options.rows:
        source, database = row.split("-")
        sizes = UPLOADED if source == "uploaded" else (options.files // 100, options.files)
        with ExitStack() as stack:
            server = None
            if database == "postgresql":
                server = stack.enter_context(running_postgresql(durable=True))
            sides = [_Side(stack, server, files, source) for files in reversed(sizes)]
            where = f"{'PostgreSQL' if server else 'SQLite'}, {source}"
            if source == "uploaded":
                more = sides[0].catalog_bytes() - sides[1].catalog_bytes()
                each = digits(more / (sizes[1] - sizes[0]))
                yield Figure(f"{where}: catalog bytes for each file of nine pieces", each)
            for what, work in (
                ("status", _Side.status),
                ("an idle repair", _Side.idle_repair),
                ("from a start to the first garbage collected", _Side.first_garbage),
            ):
                yield from _compare(f"{where}: {what}", sides, work, options.rounds)


class _Side:
    def __init__(self, stack: ExitStack, server: Server | None, files: int, source: str) -> None:
        self.name, self._server = f"{files:,} files", server
        url = stack.enter_context(server.database()) if server else None
        self._cluster, self._client = stack.enter_context(
            throwaway_cluster(len(_SITES), url, _TUNING, _SITES)
        )
        self._place: Path | str = url or self._cluster.gateway_directory / FILE_NAME
        uploaded = files if source == "uploaded" else min(files, UPLOADED[0])
        put_files(self._client, BUCKET, range(uploaded), SMALL_BYTES, CODE)
        if uploaded < files:
            self._stop_gateway()
            generate_files(self._place, files - uploaded)
            self._cluster.start_gateway()
        self._client.repair()
        status = self._client.status()
        if (status["state"], status["files"]) != ("ok", files):
            raise AssertionError(f"With {self.name}, the status is {status}")

    def catalog_bytes(self) -> int:
        return costs.catalog_bytes(self._place)

    def status(self) -> costs.Spent:
        return self._spent(self._client.status, _CALLS_PER_TURN)

    def idle_repair(self) -> costs.Spent:
        def repair() -> None:
            job = self._client.start_repair()["id"]
            wait_until(lambda: self._client.job(job)["state"] != "running", "the repair", 0.005)
            if (report := self._client.job(job))["state"] != "done" or report["rebuilt_pieces"]:
                raise AssertionError(f"The repair was not idle: {report}")

        return self._spent(repair, _CALLS_PER_TURN)

    def first_garbage(self) -> costs.Spent:
        """Only the file that is deleted here is large enough to have files for its pieces."""

        def has_pieces() -> bool:
            return any(piece_files(node.directory) for node in self._cluster.nodes)

        put_files(self._client, BUCKET, [-1], 4 * MIB, CODE)
        self._client.delete(BUCKET, f"files/{-1:034}")
        self._stop_gateway()
        if not has_pieces():
            raise AssertionError("The garbage was collected before the gateway stopped.")
        before, began = costs.database_seconds(self._server), time.perf_counter()
        self._cluster.start_gateway()
        wait_until(lambda: not has_pieces(), "the garbage to be collected")
        elapsed = time.perf_counter() - began
        return costs.Spent(elapsed, costs.cpu_seconds(self._cluster, self._server) - before)

    def _stop_gateway(self) -> None:
        """Not killed, or the next gateway would wait for this one to count as dead."""
        self._cluster.gateway.terminate()
        self._cluster.gateway.wait()

    def _spent(self, work: Callable[[], object], calls: int) -> costs.Spent:
        spent = costs.spent(self._cluster, self._server, lambda: [work() for _ in range(calls)])
        return costs.Spent(spent.elapsed / calls, spent.cpu / calls)


def _compare(
    what: str, sides: Sequence[_Side], work: Callable[[_Side], costs.Spent], rounds: int
) -> Iterator[Figure]:
    os.sync()
    spent: dict[_Side, list[costs.Spent]] = {side: [] for side in sides}
    for order in in_turns(sides, rounds):
        for side in order:
            spent[side].append(work(side))
    for index, kind in enumerate(("elapsed", "CPU")):
        samples = (Samples(x.name, "ms", [1e3 * each[index] for each in spent[x]]) for x in sides)
        yield compared(f"{what}, {kind}", *samples)
