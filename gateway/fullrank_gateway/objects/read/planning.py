"""Choosing what a read fetches next. These functions do no I/O and read no clock.

To ask only for the data pieces would leave a read as slow as its slowest node. To ask for every
piece would waste the bandwidth of all the parity, and a decode, on each healthy read. So a read
asks for the cheapest set of pieces, and hedges: when a fetch fails or is late, it plans again
around that piece. A late fetch is left running, and the read takes whichever plan completes.

No spare is simply "the next piece": which pieces and rows can stand in depends on the code.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from enum import IntEnum

from msgspec import Struct

from fullrank.codes import Code, ReadPlan
from fullrank.errors import NotDecodableError
from fullrank.pieces import Window
from fullrank.pieces.coding import plan_window

# A piece's index, and the rows that are asked of it.
Fetch = tuple[int, tuple[int, ...]]


class Availability(IntEnum):
    """A read takes pieces of a worse availability only if the better ones have too little rank."""

    SOUND = 0
    # Its node was late in an earlier read, or the link to it damages data.
    SLOW = 1
    # It is known to be bad, at least in some stripes, or its node is retired.
    SUSPECT = 2
    # It was asked for this window, and its answer is overdue.
    LATE = 3
    # Its node is down, or it has failed for this window. It is never asked.
    UNAVAILABLE = 4


class Progress(Struct, frozen=True):
    """How the fetches for one window stand at the time `now`."""

    now: float
    availabilities: Mapping[int, Availability]
    # The fetches under way, each with the time at which it becomes late.
    pending: Mapping[Fetch, float]
    arrived: Collection[Fetch]
    late: Collection[int]

    def completes(self, plan: ReadPlan) -> bool:
        return all(fetch in self.arrived for fetch in plan.fetch.items())


class Step(Struct, frozen=True):
    """Start these fetches, and wait. With nothing to wait for, the plan is complete."""

    plan: ReadPlan
    # The availabilities for which the plan was made.
    availabilities: Mapping[int, Availability]
    start: Collection[Fetch] = ()
    wait_for: Collection[Fetch] = ()
    # Whether any answer ends the wait. Otherwise it takes all the answers, or one failure.
    until_first: bool = False
    # The wait ends at this time anyway, because a fetch then becomes late.
    hedge_at: float | None = None


def assess(
    known: Mapping[int, Availability],
    pending: Mapping[Fetch, float],
    arrived: Collection[Fetch],
    failed: Collection[int],
    now: float,
) -> Progress:
    """Correct what was `known` of the pieces by what this window's fetches have shown."""
    answered = {index for index, _ in arrived}
    late = {index for (index, _), due in pending.items() if due <= now}
    availabilities = dict(known)
    for index, availability in known.items():
        if index in failed or (availability == Availability.UNAVAILABLE and index not in answered):
            availabilities[index] = Availability.UNAVAILABLE
        elif index in late:
            availabilities[index] = Availability.LATE
        elif index in answered:
            availabilities[index] = Availability.SOUND
    return Progress(now, availabilities, pending, arrived, late)


def next_step(
    code: Code, window: Window, progress: Progress, last: Step | None, hedge_delay: float
) -> Step:
    """Decide what to fetch, and what to wait for. Raises NotDecodableError."""
    availabilities, pending = progress.availabilities, progress.pending
    if last and _still_holds(last, progress):
        plan = last.plan
    else:
        plan = direct_plan(code, window, availabilities) or cheapest_plan(
            code, window, availabilities
        )
    lacking = [fetch for fetch in plan.fetch.items() if fetch not in progress.arrived]
    if not lacking:
        return Step(plan, availabilities)
    start = [fetch for fetch in lacking if fetch not in pending]
    hedges = [due for due in pending.values() if due > progress.now]
    if start:
        hedges.append(progress.now + hedge_delay)
    # A late answer may complete a cheaper plan. With none late, only a failure changes the plan.
    wait_for = [*pending, *start] if progress.late else lacking
    return Step(
        plan, availabilities, start, wait_for, bool(progress.late), min(hedges, default=None)
    )


def needs_search(code: Code, progress: Progress, last: Step | None) -> bool:
    """Whether `next_step` will search for a plan, which can take long under a large code."""
    return not (
        (last and _still_holds(last, progress)) or _data_is_sound(code, progress.availabilities)
    )


def direct_plan(
    code: Code, window: Window, availabilities: Mapping[int, Availability]
) -> ReadPlan | None:
    """Return the plan that decodes nothing, if all the data pieces are sound."""
    return (
        plan_window(code, window, range(code.k)) if _data_is_sound(code, availabilities) else None
    )


def cheapest_plan(
    code: Code, window: Window, availabilities: Mapping[int, Availability]
) -> ReadPlan:
    """Plan with the most available pieces that have enough rank. Raises NotDecodableError."""
    for worst in range(Availability.UNAVAILABLE):
        with suppress(NotDecodableError):
            return plan_window(
                code, window, (x for x, own in availabilities.items() if own <= worst)
            )
    readable = sum(own != Availability.UNAVAILABLE for own in availabilities.values())
    raise NotDecodableError(
        f"{readable} of the {code.n} pieces of {code.name} can be read, "
        "and their rank is too low. The others are damaged, or on nodes that are down: "
        "`fullrank stat` shows which."
    )


def _still_holds(last: Step, progress: Progress) -> bool:
    return last.availabilities == progress.availabilities or progress.completes(last.plan)


def _data_is_sound(code: Code, availabilities: Mapping[int, Availability]) -> bool:
    return {*map(availabilities.get, range(code.k))} == {Availability.SOUND}
