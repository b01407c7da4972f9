"""Writing programs without numbering their rows by hand."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cache
from itertools import compress
from typing import Generic, TypeVar, cast

import numpy as np

from fullrank.kernel.field import Matrix
from fullrank.kernel.program import Program, Step

# A row of a program under construction. None is a row that is known to be zero.
Value = int | None

Label = TypeVar("Label", bound=Hashable)


class ProgramBuilder(Generic[Label]):
    """Collects steps over labelled inputs, and keeps only what the outputs depend on."""

    def __init__(self) -> None:
        self._inputs: dict[Label, int] = {}
        self._steps: list[Step] = []
        self._count = 0

    def input(self, label: Label) -> int:
        """Return the input row with this label: the same row each time."""
        if label not in self._inputs:
            self._inputs[label] = self._count
            self._count += 1
        return self._inputs[label]

    def multiply(self, matrix: Matrix, sources: Sequence[Value]) -> list[Value]:
        """Add the step matrix·sources, and return a row for each row of the matrix."""
        if None in sources:
            matrix = matrix[:, [source is not None for source in sources]]
            sources = [source for source in sources if source is not None]
        present = cast("tuple[int, ...]", tuple(sources))
        if not present or not len(matrix):
            return [None] * len(matrix)
        targets = tuple(range(self._count, self._count + len(matrix)))
        self._count += len(matrix)
        self._steps.append(Step(targets, present, matrix.tobytes()))
        return list(targets)

    def reads(self, outputs: Sequence[Value]) -> list[Label]:
        """Return the inputs that the outputs depend on, for much less work than `finish`."""
        _, needed = self._prune(outputs)
        return [label for label, row in self._inputs.items() if row in needed]

    def finish(
        self, outputs: Sequence[Value], *, keep: Iterable[Label] = ()
    ) -> tuple[Program, list[Label]]:
        """Return the program for these outputs, and the labels of its inputs in sorted order.

        The labels in `keep` are inputs even if no output depends on them.
        """
        steps, needed = self._prune(outputs)
        needed.update(map(self.input, keep))
        labels = [label for label, row in self._inputs.items() if row in needed]
        labels.sort()  # type: ignore[call-arg]
        numbers = {self._inputs[label]: number for number, label in enumerate(labels)}
        copies = []
        for number, output in enumerate(outputs, start=len(labels)):
            if output is None:
                copies.append(Step((number,), (), b""))
            elif output in numbers:
                copies.append(Step((number,), (numbers[output],), b"\x01"))
            else:
                numbers[output] = number
        scratch = [row for step in steps for row in step.targets if row not in numbers]
        first_scratch = len(labels) + len(outputs)
        numbers.update((row, number) for number, row in enumerate(scratch, start=first_scratch))
        number_of = numbers.__getitem__
        renumbered = [
            Step(tuple(map(number_of, targets)), tuple(map(number_of, sources)), coefficients)
            for targets, sources, coefficients in steps
        ]
        return Program(len(labels), len(outputs), len(scratch), (*renumbered, *copies)), labels

    def _prune(self, outputs: Sequence[Value]) -> tuple[list[Step], set[int]]:
        needed = {output for output in outputs if output is not None}
        kept = []
        # A long program repeats a few matrices.
        narrow = cache(_narrow)
        for step in reversed(self._steps):
            if needed.isdisjoint(step.targets):
                continue
            if not needed.issuperset(step.targets) or 0 in step.coefficients:
                wanted = tuple(map(needed.__contains__, step.targets))
                used, coefficients = narrow(step.coefficients, wanted)
                targets, sources = compress(step.targets, wanted), compress(step.sources, used)
                step = Step(tuple(targets), tuple(sources), coefficients)
            needed.update(step.sources)
            kept.append(step)
        return kept[::-1], needed


def matrix_program(matrix: Matrix) -> Program:
    """Return the one-step program that multiplies its inputs by the matrix."""
    outputs, inputs = matrix.shape
    step = Step(tuple(range(inputs, inputs + outputs)), tuple(range(inputs)), matrix.tobytes())
    return Program(inputs, outputs, 0, (step,) if outputs else ())


def _narrow(coefficients: bytes, wanted: tuple[bool, ...]) -> tuple[list[bool], bytes]:
    """Return which sources a step's wanted targets use, and the matrix of just those."""
    matrix = np.frombuffer(coefficients, dtype=np.uint8).reshape(len(wanted), -1)[list(wanted)]
    used = np.count_nonzero(matrix, axis=0) > 0
    return used.tolist(), matrix[:, used].tobytes()
