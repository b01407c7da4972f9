"""What makes a schedule fast. test_arithmetic.py checks that it is right."""

import struct

import numpy as np
import pytest

import fullrank
from fullrank.kernel import Program, Step, matrix_program
from fullrank.kernel.packing import pack
from fullrank.kernel.schedule import MAX_TARGETS, schedule
from tests.storage.kernel import support


def count_operations(packed):
    """Return how many rows the C kernel will XOR as they are, and how many it will multiply."""
    plain = multiplied = 0
    offset = 16
    while offset < len(packed):
        height, plain_first, shared, *rest = struct.unpack_from("=15I", packed, offset)
        added, scaled = sum(rest[4:8]), sum(rest[8:])
        plain += plain_first * shared + added
        multiplied += (height - plain_first) * shared + scaled
        offset += 60 + 8 * (shared + added + scaled)
    return plain, multiplied


def test_zeros_cost_nothing_and_ones_are_not_multiplied():
    rng = np.random.default_rng(1)
    for _ in range(200):
        matrix = support.random_matrix(rng, *rng.integers(1, 12, size=2))
        operations = count_operations(pack(schedule(matrix_program(matrix))))
        assert operations == ((matrix == 1).sum(), (matrix > 1).sum())


def test_no_sweep_writes_a_row_that_it_reads():
    rng = np.random.default_rng(2)
    for _ in range(300):
        for sweep in schedule(support.random_program(rng)).sweeps:
            assert len(set(sweep.targets)) == len(sweep.targets) <= MAX_TARGETS
            assert set(sweep.targets).isdisjoint(sweep.sources)


@pytest.mark.parametrize(("parities", "heights"), [(4, [4]), (6, [3, 3]), (9, [3, 3, 3])])
def test_a_dense_matrix_reads_its_sources_as_few_times_as_it_can(parities, heights):
    sweeps = schedule(fullrank.get_code(f"mds-10-{parities}").encoder).sweeps
    assert [len(sweep.targets) for sweep in sweeps] == heights


def test_a_long_chain_needs_two_scratch_rows():
    chain = [0, *range(2, 5002), 1]
    steps = tuple(Step((chain[i + 1],), (chain[i],), b"\2") for i in range(len(chain) - 1))
    assert schedule(Program(1, 1, 5000, steps)).scratch == 2


def test_a_clay_encoder_keeps_few_of_its_scratch_rows_alive():
    program = fullrank.get_code("msr-10-4").encoder
    assert program.scratch > 1000
    assert schedule(program).scratch <= 32


@pytest.mark.parametrize("name", ["msr-4-2", "msr-6-3", "msr-12-4"])
def test_a_clay_encoder_couples_two_rows_with_one_product(name):
    steps = fullrank.get_code(name).encoder.steps
    couplings = {step.coefficients for step in steps if len(step.sources) == 2}
    assert couplings == {b"\1\2"}


def test_a_step_that_no_output_needs_is_dropped():
    program = Program(1, 1, 1, (Step((2,), (0,), b"\3"), Step((1,), (0,), b"\2")))
    assert [sweep.targets for sweep in schedule(program).sweeps] == [[1]]
