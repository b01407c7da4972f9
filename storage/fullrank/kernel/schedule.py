"""Turning a program's steps into sweeps: the order and the shape in which they run fast.

A sweep is one pass along a few target rows. It has no term for a zero coefficient and
multiplies by no one. Sweeps are ordered so that a scratch row is read soon after it is written,
and its place is then used again.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from fullrank.kernel.program import Program, Step

# FR_MAX_TARGETS in native/engine.h: the sums of so many rows fit in a CPU's registers.
MAX_TARGETS = 4

# Sweeps with no more sources than this are scheduled one target at a time, since reading the
# sources again costs less than keeping a result until it is needed.
_FEW_SOURCES = 2

_NONZERO = bytes([0] + [1] * 255)


class Sweep(NamedTuple):
    """Sets its targets to sums of its sources, none of which is also a target.

    `matrix` has a row of coefficients for each target. Some target uses each source.
    """

    targets: Sequence[int]
    sources: Sequence[int]
    matrix: Sequence[bytes]


class Schedule(NamedTuple):
    """Rows are numbered as in a program, but a scratch row may be written many times."""

    inputs: int
    outputs: int
    scratch: int
    sweeps: list[Sweep]


def schedule(program: Program) -> Schedule:
    sweeps = list(_sweeps(program.steps))
    if not program.scratch:
        # Bundles pay between the stages of a long program, and slow a short one down.
        return Schedule(program.inputs, program.outputs, 0, sweeps)
    return _reuse_scratch(program, list(_bundle(_order(program, sweeps))))


def _sweeps(steps: Sequence[Step]) -> Iterator[Sweep]:
    # A long program repeats a few matrices.
    split = cache(_split)
    for targets, sources, coefficients in steps:
        for lines, columns, matrix in split(coefficients, len(targets)):
            read = sources if len(columns) == len(sources) else [sources[j] for j in columns]
            written = targets if len(targets) == 1 else [targets[i] for i in lines]
            yield Sweep(written, read, matrix)


def _split(coefficients: bytes, height: int) -> list[Sweep]:
    """Group the targets that multiply mostly the same sources, so that one read serves all.

    The sweeps name targets and sources by their places in the step.
    """
    width = len(coefficients) // height
    lines = {i: coefficients[i * width : (i + 1) * width] for i in range(height)}
    sweeps = []
    for group in _similar_targets(lines):
        count = -(-len(group) // MAX_TARGETS)
        for part in range(count):
            targets = group[part::count]
            matrix = [lines[target] for target in targets]
            sweeps.append(_without_unused_sources(targets, range(width), matrix))
    return sweeps


def _similar_targets(lines: dict[int, bytes]) -> list[list[int]]:
    supports = {target: int.from_bytes(line.translate(_NONZERO)) for target, line in lines.items()}
    groups: list[list[int]] = []
    common = 0
    for target in sorted(supports, key=supports.__getitem__):
        support = supports[target]
        shared = (common & support).bit_count()
        if shared > _FEW_SOURCES and shared > 0.75 * (common | support).bit_count():
            groups[-1].append(target)
            common &= support
        else:
            groups.append([target])
            common = support
    return groups


def _without_unused_sources(
    targets: Sequence[int], sources: Sequence[int], matrix: list[bytes]
) -> Sweep:
    if all(0 in line for line in matrix):
        used = [j for j, column in enumerate(zip(*matrix, strict=True)) if any(column)]
        sources = [sources[j] for j in used]
        matrix = [bytes(map(line.__getitem__, used)) for line in matrix]
    return Sweep(targets, sources, matrix)


def _order(program: Program, sweeps: list[Sweep]) -> list[Sweep]:
    """Make scratch rows as late as possible and outputs as early, and drop unneeded sweeps."""
    first_scratch = program.inputs + program.outputs
    writer = {target: number for number, sweep in enumerate(sweeps) for target in sweep.targets}
    needs = [
        list(dict.fromkeys(writer[row] for row in sweep.sources if row >= program.inputs))
        for sweep in sweeps
    ]
    wanted = [number for number, sweep in enumerate(sweeps) if min(sweep.targets) < first_scratch]
    followers: list[list[int]] = [[] for _ in sweeps]
    for number in wanted:
        for need in needs[number]:
            followers[need].append(number)

    missing = [len(need) for need in needs]
    done = [False] * len(sweeps)
    ordered = []
    # A stack, since a chain of steps can be longer than Python's recursion limit.
    stack = wanted[::-1]
    while stack:
        number = stack.pop()
        if done[number]:
            continue
        if waiting := [need for need in needs[number] if not done[need]]:
            stack += [number, *reversed(waiting)]
            continue
        done[number] = True
        ordered.append(sweeps[number])
        for follower in followers[number]:
            missing[follower] -= 1
            if not missing[follower]:
                stack.append(follower)
    return ordered


def _bundle(sweeps: list[Sweep]) -> Iterator[Sweep]:
    """Join neighbouring small sweeps: memory serves several rows at once faster than two."""
    bundle: list[Sweep] = []
    for sweep in sweeps:
        small = len(sweep.targets) == 1 and len(sweep.sources) <= _FEW_SOURCES
        if bundle and (
            not small
            or len(bundle) == MAX_TARGETS
            or any(other.targets[0] in sweep.sources for other in bundle)
        ):
            yield _join(bundle)
            bundle = []
        if small:
            bundle.append(sweep)
        else:
            yield sweep
    if bundle:
        yield _join(bundle)


def _join(bundle: list[Sweep]) -> Sweep:
    sources: list[int] = []
    lines = []
    for sweep in bundle:
        lines.append(bytes(len(sources)) + sweep.matrix[0])
        sources += sweep.sources
    targets = [sweep.targets[0] for sweep in bundle]
    return Sweep(targets, sources, [line.ljust(len(sources), b"\0") for line in lines])


def _reuse_scratch(program: Program, sweeps: list[Sweep]) -> Schedule:
    first_scratch = program.inputs + program.outputs
    last_use = {
        row: number
        for number, sweep in enumerate(sweeps)
        for row in (*sweep.targets, *sweep.sources)
        if row >= first_scratch
    }
    expiring: list[list[int]] = [[] for _ in sweeps]
    for row, number in last_use.items():
        expiring[number].append(row)

    places = list(range(first_scratch + program.scratch))
    # The place freed last is the likeliest to be in the cache still.
    free: list[int] = []
    count = 0
    placed = []
    for (targets, sources, matrix), expired in zip(sweeps, expiring, strict=True):
        for row in targets:
            if row >= first_scratch:
                if not free:
                    free.append(first_scratch + count)
                    count += 1
                places[row] = free.pop()
        placed.append(Sweep([places[r] for r in targets], [places[r] for r in sources], matrix))
        free += [places[row] for row in expired]
    return Schedule(program.inputs, program.outputs, count, placed)
