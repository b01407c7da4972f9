"""Timing short calls side by side."""

import statistics
import time
from collections.abc import Callable

from fullrank import kernel
from fullrank.kernel import Rows

# Many short turns, so that a burst of other work on the machine falls on both sides alike.
ROUNDS = 101
TURN_SECONDS = 0.003

Job = Callable[[], object]
Clock = Callable[[], float]


def compare(ours: Job, theirs: Job, rival: str, data: Rows) -> tuple[float, str]:
    our_seconds, their_seconds = take_turns(ours, theirs)
    ratio = statistics.median(b / a for a, b in zip(our_seconds, their_seconds, strict=True))
    return ratio, (
        f"{ratio:.2f}×: {speed(data, our_seconds)} on {kernel.describe()}, "
        f"{speed(data, their_seconds)} for {rival}"
    )


def take_turns(
    *jobs: Job, rounds: int = ROUNDS, clock: Clock = time.perf_counter
) -> list[list[float]]:
    """Return each job's seconds per call in every round."""
    for job in jobs:
        job()
    calls = max(1, round(TURN_SECONDS / max(_time(job, 3, clock) for job in jobs)))
    seconds: list[list[float]] = [[] for _ in jobs]
    turns = list(zip(jobs, seconds, strict=True))
    for _ in range(rounds):
        for job, results in turns:
            results.append(_time(job, calls, clock))
        turns.reverse()
    return seconds


def _time(job: Job, calls: int, clock: Clock) -> float:
    start = clock()
    for _ in range(calls):
        job()
    return (clock() - start) / calls


def speed(data: Rows, seconds: list[float]) -> str:
    return f"{data.size / statistics.median(seconds) / 1e9:.3g} GB/s"
