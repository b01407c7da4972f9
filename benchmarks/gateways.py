"""Small uploads through two gateways on PostgreSQL, with the database near and far.

It needs wrk and PostgreSQL's programs. Every side syncs, and all take turns.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from xxhash import xxh3_64_hexdigest

from benchmarks import release, wrk
from benchmarks.delay import delayed
from benchmarks.figures import Figure, Samples, compared
from benchmarks.options import Options
from benchmarks.sending import Endpoint
from benchmarks.stores import BUCKET, Fullrank
from benchmarks.traffic import in_turns
from tests.postgresql import running_postgresql

USUAL = Options(rounds=3, seconds=5, clients=32)
DELAY_SECONDS = 0.004
_FAR_FACTOR = 4
_BODY = bytes(range(256)) * 16
# URLs are signed ahead, for a few times the last turn's rate.
_FIRST_RATE, _SPARE = 1_500, 2


def run(options: Options = USUAL) -> Iterator[Figure]:
    what = f"4 KiB uploads, {options.clients} clients, two gateways, PostgreSQL"
    with (
        TemporaryDirectory(prefix="fullrank-bench-") as directory,
        running_postgresql(durable=True) as server,
        delayed(server.port, DELAY_SECONDS) as far_port,
    ):

        def side(stack: ExitStack, name: str, kind: type[Fullrank], port: int | None) -> _Side:
            place = Path(directory, name)
            place.mkdir()
            if port is None:
                return _Side(name, [kind(place, stack).endpoint])
            url = stack.enter_context(server.database()).replace(f":{server.port}/", f":{port}/")
            store = kind(place, stack, flags=[f"--catalog={url}"])
            return _Side(name, [store.endpoint, store.add_gateway(url)])

        far = f"{what} {DELAY_SECONDS * 1e3:g} ms away"
        if missing := release.missing(far):
            yield missing
        else:
            with ExitStack() as stack:
                ours = side(stack, "Fullrank", Fullrank, far_port)
                theirs = side(stack, "Release", release.Release, far_port)
                # Longer turns, as the release answers in waves that are seconds apart.
                longer = replace(options, seconds=_FAR_FACTOR * options.seconds)
                yield compared(far, *_take_turns([ours, theirs], longer))
        with ExitStack() as stack:
            ours = side(stack, "PostgreSQL", Fullrank, server.port)
            alone = side(stack, "One gateway on SQLite", Fullrank, None)
            yield compared(f"{what} on loopback", *_take_turns([ours, alone], options))


class _Side:
    def __init__(self, name: str, endpoints: Sequence[Endpoint]) -> None:
        self.name, self._endpoints = name, endpoints
        self._numbers = count()
        self._rate: float = _FIRST_RATE
        self._acknowledged = 0

    def turn(self, clients: int, seconds: int) -> float:
        """Return the uploads a second. Each is to a new key."""
        clients //= len(self._endpoints)
        wanted = int(_SPARE * self._rate * seconds / len(self._endpoints)) + 10 * clients

        def upload(endpoint: Endpoint, paths: Sequence[str]) -> wrk.Outcome:
            return wrk.run("PUT", endpoint.url, paths, _BODY, clients=clients, seconds=seconds)

        paths = [[self._path(endpoint) for _ in range(wanted)] for endpoint in self._endpoints]
        os.sync()
        with ThreadPoolExecutor() as threads:
            outcomes = list(threads.map(upload, self._endpoints, paths))
        self._rate = sum(outcome.per_second for outcome in outcomes)
        if any(outcome.sent > wanted for outcome in outcomes):
            return self.turn(clients * len(self._endpoints), seconds)
        self._acknowledged += sum(outcome.answered for outcome in outcomes)
        return self._rate

    def require_listed(self) -> None:
        if (listed := sum(1 for _ in self._endpoints[-1].keys(BUCKET))) < self._acknowledged:
            raise AssertionError(f"{self._acknowledged} files were stored, {listed} are listed.")

    def _path(self, endpoint: Endpoint) -> str:
        name = xxh3_64_hexdigest(str(next(self._numbers)).encode())
        return endpoint.presigned("PUT", f"/{BUCKET}/{name}")


def _take_turns(sides: Sequence[_Side], options: Options) -> list[Samples]:
    rates: dict[_Side, list[float]] = {side: [] for side in sides}
    for side in sides:
        side.turn(options.clients, options.seconds)
    for order in in_turns(sides, options.rounds):
        for side in order:
            rates[side].append(side.turn(options.clients, options.seconds))
    for side in sides:
        side.require_listed()
    return [Samples(side.name, "a second", rates[side]) for side in sides]
