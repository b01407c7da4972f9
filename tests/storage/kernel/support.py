"""Seeded programs, and what galois says that they compute."""

from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from fullrank.kernel import Program, Step, matrix_program

if find_spec("fullrank.kernel._native"):
    from fullrank.kernel import _native

    PATHS = _native.paths()
else:
    # Every CPU has this path, so a missing extension fails its tests instead of hiding them.
    PATHS = ["scalar"]

# Either side of each vector size, of each unrolled loop and of the C kernel's block.
WIDTHS = [1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 129, 255, 256, 257, 321, 1000]
WIDTHS += [2050, 4095, 4096, 4097, 8192 + 77]


class Case(NamedTuple):
    program: Program
    inputs: np.ndarray
    expected: np.ndarray


@cache
def gf256():
    """galois has one class for a field, so a `compile` mode given here would hold everywhere."""
    import galois

    return galois.GF(2**8, irreducible_poly=0x11D, primitive_element=2, verify=False)


def product(matrix, rows):
    """Return matrix·rows, by galois. Its `@` would spend seconds compiling."""
    field = gf256()
    sums = field.Zeros((len(matrix), rows.shape[1]), dtype=np.uint8)
    for column, row in zip(field(matrix.T), field(rows), strict=True):
        sums += column[:, None] * row
    return np.asarray(sums)


def evaluate(program, inputs):
    rows = np.zeros((program.inputs + program.outputs + program.scratch, inputs.shape[1]), np.uint8)
    rows[: program.inputs] = inputs
    for targets, sources, coefficients in program.steps:
        matrix = np.frombuffer(coefficients, np.uint8).reshape(len(targets), len(sources))
        rows[list(targets)] = product(matrix, rows[list(sources)])
    return rows[program.inputs : program.inputs + program.outputs]


def random_bytes(rng, *shape):
    return rng.integers(256, size=shape, dtype=np.uint8)


def random_matrix(rng, height, width):
    """Return a matrix that is dense, sparse, binary, or dense with a row of ones."""
    matrix = rng.integers(2, 256, size=(height, width), dtype=np.uint8)
    match rng.integers(5):
        case 0:
            matrix[rng.random(matrix.shape) < 0.6] = 0
        case 1:
            matrix &= 1
        case 2:
            matrix[rng.integers(height)] = 1
        case 3:
            odd = rng.random(matrix.shape) < 0.1
            matrix[odd] &= 1
    return matrix


def random_program(rng):
    """Return a program whose steps may repeat a source, read outputs, or be of no use."""
    inputs = int(rng.integers(1, 12))
    heights = rng.choice([1, 1, 1, 1, 2, 3, 4, 5, 9], size=rng.integers(1, 12)).tolist()
    outputs = int(rng.integers(1, sum(heights) + 1))
    unwritten = (inputs + rng.permutation(sum(heights))).tolist()
    written = list(range(inputs))
    steps = []
    for height in heights:
        sources = rng.choice(written, size=rng.choice([0, 1, 2, 2, 2, 3, 4, 7, 12])).tolist()
        targets = [unwritten.pop() for _ in range(height)]
        matrix = random_matrix(rng, height, len(sources))
        steps.append(Step(tuple(targets), tuple(sources), matrix.tobytes()))
        written += targets
    return Program(inputs, outputs, sum(heights) - outputs, tuple(steps))


def make_case(program, width, rng):
    inputs = random_bytes(rng, program.inputs, width)
    return Case(program, inputs, evaluate(program, inputs))


@cache
def random_cases():
    rng = np.random.default_rng(1)
    return [make_case(random_program(rng), width, rng) for width in WIDTHS * 4]


@cache
def product_cases():
    """Return all 65,536 products twice: summed one target at a time, and several at a time."""
    elements = np.arange(256, dtype=np.uint8)
    table = product(elements[:, None], elements[None, :])
    # Each input row has a third of the bytes and is zero elsewhere, so no sum hides a product.
    thirds = np.where(elements % 3 == np.arange(3)[:, None], elements, 0).astype(np.uint8)
    return [
        Case(matrix_program(elements[:, None]), elements[None, :], table),
        Case(matrix_program(np.repeat(elements[:, None], 3, axis=1)), thirds, table),
    ]


@cache
def shape_cases():
    """Return each of the C kernel's specialised loops, at widths that reach all their parts."""
    rng = np.random.default_rng(2)
    cases = []
    for height in range(1, 5):
        for plain_first in (False, True):
            matrix = rng.integers(2, 256, size=(height, 5), dtype=np.uint8)
            if plain_first:
                matrix[-1] = 1
            cases += [make_case(matrix_program(matrix), width, rng) for width in (1, 7, 64, 715)]
    for height in range(2, 5):
        for lone in (1, 77):
            # A column that only one target needs is left out of the terms that all share.
            matrix = rng.integers(2, 256, size=(height, 9), dtype=np.uint8)
            matrix[:, 4] = 0
            matrix[-1, 4] = lone
            cases.append(make_case(matrix_program(matrix), 715, rng))
    # Fewer terms than the dense loop prefetches ahead, and either side of the most that it takes.
    for shape in ((2, 3), (4, 64), (4, 65)):
        cases.append(make_case(matrix_program(random_bytes(rng, *shape) | 2), 715, rng))
    return cases + [make_case(couplings(rng, count), 715, rng) for count in range(1, 5)]


def couplings(rng, count):
    """Return a program that sums `count` scratch rows, each one row plus a multiple of another."""
    output = 2 * count
    scratch = tuple(range(output + 1, output + 1 + count))
    steps = [
        Step((row,), (2 * i, 2 * i + 1), bytes([1, rng.integers(2, 256)]))
        for i, row in enumerate(scratch)
    ]
    # With more than two sources, the sum stays out of the couplings' sweep.
    total = Step((output,), (*scratch, 0, 1), b"\3" * (count + 2))
    return Program(output, 1, count, (*steps, total))
