"""Fullrank's samples beside the peer's, if there is one."""

from collections.abc import Sequence
from dataclasses import replace

from benchmarks.figures import Figure, Samples, Target, compared, stated


def versus(what: str, sides: Sequence[Samples], goal: Target | None = None) -> Figure:
    return compared(what, *sides, goal) if len(sides) == 2 else stated(what, *sides)


def costs(what: str, servers: Sequence[Samples], clients: Sequence[Samples]) -> Figure:
    """The client's CPU time shows whether it was the limit."""
    figure = versus(what, servers)
    measured = "; ".join([figure.measured, *map(str, clients)])
    return replace(figure, measured=measured, samples=(*servers, *clients))


def or_near_limit(figure: Figure, limit: Samples, goal: Target) -> Figure:
    """Let a speed also meet its target by coming close to what the machine allows.

    The limit is its best round, so that a slow spell while it was measured meets no target.
    """
    share = figure.samples[0].spread.median / max(limit.values)
    return replace(
        figure,
        measured=f"{figure.measured}; Fullrank at {share:.2f}× {limit.name}",
        target=figure.target and f"{figure.target}, or {goal} the limit",
        met=None if figure.met is None else figure.met or goal.met_by(share),
        samples=(*figure.samples, limit),
    )
