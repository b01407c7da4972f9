"""Every path and back end computes what galois does, and touches nothing else."""

import ctypes
import mmap
from functools import cache

import numpy as np
import pytest

import fullrank
from fullrank.kernel import Program, Step, matrix_program
from fullrank.kernel.backend import open_backend
from tests.storage.kernel import support

GUARD = 0xA5
PAGE = mmap.PAGESIZE


def results(backend, program, inputs):
    outputs = np.full((program.outputs, inputs.shape[1]), GUARD, np.uint8)
    backend.run(program, [inputs], [outputs])
    return outputs


def among_guards(rng, rows, width):
    """Return guard bytes, and rows within them at a random alignment and stride."""
    left, right = rng.integers(1, 130, size=2)
    memory = np.full((rows + 2, left + width + right), GUARD, np.uint8)
    return memory, memory[1:-1, left : left + width]


def between_forbidden_pages(rows):
    """Return rows of one page each, such that touching the page before or after is a crash."""
    memory = np.frombuffer(mmap.mmap(-1, (2 * rows + 1) * PAGE), np.uint8).reshape(-1, PAGE)
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    for page in memory[::2]:
        assert protect(page.ctypes.data, PAGE, 0) == 0
    return memory[1::2]


@cache
def wide_case():
    rng = np.random.default_rng(3)
    return support.make_case(fullrank.get_code("msr-2-2").encoder, (256 << 10) + 3, rng)


@cache
def crowded_case():
    """Return a program with so many scratch rows alive at once that blocks must narrow."""
    rng = np.random.default_rng(4)
    factors = support.random_bytes(rng, 1200, 1) | 2
    weights = support.random_bytes(rng, 1, 1200) | 2
    scratch = tuple(range(2, 1202))
    steps = Step(scratch, (0,), factors.tobytes()), Step((1,), scratch, weights.tobytes())
    inputs = support.random_bytes(rng, 1, 15001)
    expected = support.product(support.product(weights, factors), inputs)
    return support.Case(Program(1, 1, 1200, steps), inputs, expected)


def test_all_products_match_galois(backend):
    for program, inputs, expected in support.product_cases():
        assert np.array_equal(results(backend, program, inputs), expected)


def test_all_products_match_galois_in_long_rows(backend):
    program, inputs, expected = support.product_cases()[0]
    assert np.array_equal(results(backend, program, np.tile(inputs, 10)), np.tile(expected, 10))


@pytest.mark.parametrize("cases", [support.random_cases, support.shape_cases])
def test_programs_match_galois_at_any_alignment_and_write_only_their_outputs(backend, cases):
    rng = np.random.default_rng(5)
    for number, (program, data, expected) in enumerate(cases()):
        _, inputs = among_guards(rng, *data.shape)
        memory, outputs = among_guards(rng, *expected.shape)
        inputs[:] = data
        cut = rng.integers(program.inputs + 1)
        backend.run(program, [inputs[:cut], inputs[cut:]], [outputs[:1], outputs[1:]])
        assert np.array_equal(outputs, expected), f"case {number}"
        assert np.array_equal(inputs, data), f"case {number}"
        outputs[:] = GUARD
        assert (memory == GUARD).all(), f"case {number}"


@pytest.mark.parametrize("path", support.PATHS)
def test_rows_with_allocations_of_their_own_match_galois(path):
    """Under AddressSanitizer, this is where a step past a row is seen."""
    backend = open_backend("c", path)
    for program, data, expected in support.random_cases() + support.shape_cases():
        outputs = [np.empty((1, data.shape[1]), np.uint8) for _ in expected]
        backend.run(program, [row[None].copy() for row in data], outputs)
        assert np.array_equal(np.concatenate(outputs), expected)


@pytest.mark.parametrize(
    "matrix",
    [[[2, 3, 4], [5, 6, 7]], [[1, 2, 0], [0, 0, 3]], [[1, 1, 1], [0, 1, 2]]],
    ids=["dense", "coupled", "sparse"],
)
@pytest.mark.parametrize("path", support.PATHS)
def test_no_byte_before_or_after_a_row_is_read(path, matrix):
    backend = open_backend("c", path)
    rng = np.random.default_rng(6)
    program = matrix_program(np.array(matrix, np.uint8))
    inputs, outputs = between_forbidden_pages(3), between_forbidden_pages(2)
    inputs[:] = support.random_bytes(rng, 3, PAGE)
    expected = support.evaluate(program, inputs)
    for width in [*range(1, 400), PAGE]:
        for columns in (slice(width), slice(PAGE - width, PAGE)):
            outputs.fill(GUARD)
            backend.run(program, [inputs[:, columns]], [outputs[:, columns]])
            assert np.array_equal(outputs[:, columns], expected[:, columns])


@pytest.mark.parametrize("case", [wide_case, crowded_case])
def test_rows_of_many_blocks_match_galois(backend, case):
    program, inputs, expected = case()
    assert np.array_equal(results(backend, program, inputs), expected)


@pytest.mark.parametrize("name", ["mds-10-4", "lrc-4-2-2", "msr-4-2", "rep-3"])
def test_the_three_back_ends_write_the_same_parity(name):
    program = fullrank.get_code(name).encoder
    inputs = support.random_bytes(np.random.default_rng(7), program.inputs, 5000)
    c, *others = (results(open_backend(b), program, inputs) for b in ("c", "numpy", "galois"))
    assert all(np.array_equal(c, other) for other in others)


def test_thousands_of_page_sized_rows_give_the_same_bytes_on_every_path():
    program = fullrank.get_code("msr-10-4").encoder
    inputs = support.random_bytes(np.random.default_rng(8), program.inputs, 4096)
    expected = results(open_backend("numpy"), program, inputs)
    for path in support.PATHS:
        assert np.array_equal(results(open_backend("c", path), program, inputs), expected), path
