import numpy as np

from fullrank.kernel import Program, ProgramBuilder, Step, matrix_program
from tests.storage.kernel import support


def matrix(*rows):
    return np.array(rows, np.uint8)


def dense(program, labels, count):
    """Return the program's matrix, with a column for each of the labels 0 to count - 1."""
    return support.evaluate(program, np.eye(count, dtype=np.uint8)[labels])


def test_a_label_is_one_input_and_inputs_are_sorted_by_label():
    builder = ProgramBuilder()
    sources = [builder.input(label) for label in ("b", "a", "b")]
    program, labels = builder.finish(builder.multiply(matrix([4, 2, 1]), sources))
    assert labels == ["a", "b"]
    assert dense(program, [0, 1], 2).tolist() == [[2, 4 ^ 1]]


def test_what_no_output_needs_is_pruned():
    builder = ProgramBuilder()
    a, b, c = map(builder.input, "abc")
    kept, dropped = builder.multiply(matrix([2, 0, 3], [4, 5, 6]), [a, b, c])
    builder.multiply(matrix([7]), [dropped])
    assert builder.finish([kept]) == (Program(2, 1, 0, (Step((2,), (0, 1), b"\2\3"),)), ["a", "c"])


def test_the_inputs_that_outputs_read_are_known_before_the_program_is_made():
    builder = ProgramBuilder()
    first, second = builder.multiply(matrix([2, 0, 3], [0, 5, 0]), [*map(builder.input, "abc")])
    assert builder.reads([first, None]) == ["a", "c"]
    assert builder.reads([second, builder.input("d")]) == ["b", "d"]


def test_zero_rows_cost_no_term():
    builder = ProgramBuilder()
    assert builder.multiply(matrix([1, 2], [3, 4]), [None, None]) == [None, None]
    program, _ = builder.finish(builder.multiply(matrix([2, 3]), [None, builder.input(0)]))
    assert program.steps == (Step((1,), (0,), b"\3"),)


def test_an_output_may_be_zero_an_input_or_a_repeat():
    builder = ProgramBuilder()
    a, b = builder.input(0), builder.input(1)
    (both,) = builder.multiply(matrix([2, 3]), [a, b])
    program, labels = builder.finish([both, None, b, both, b])
    assert dense(program, labels, 2).tolist() == [[2, 3], [0, 0], [0, 1], [2, 3], [0, 1]]


def test_no_outputs_make_an_empty_program():
    builder = ProgramBuilder()
    builder.multiply(matrix([2]), [builder.input(0)])
    assert builder.finish([]) == (Program(0, 0, 0, ()), [])


def test_a_matrix_program_is_its_matrix():
    rng = np.random.default_rng(1)
    for height, width in [(3, 5), (1, 1), (0, 4), (2, 0)]:
        expected = support.random_bytes(rng, height, width)
        assert np.array_equal(dense(matrix_program(expected), slice(None), width), expected)


def test_random_steps_match_the_dense_product():
    rng = np.random.default_rng(2)
    for _ in range(100):
        builder = ProgramBuilder()
        values = [None, *map(builder.input, range(6))]
        meanings = np.eye(7, 6, -1, dtype=np.uint8)
        for _ in range(6):
            step = support.random_matrix(rng, *rng.integers(1, 5, size=2))
            chosen = rng.integers(len(values), size=step.shape[1])
            values += builder.multiply(step, [values[i] for i in chosen])
            meanings = np.concatenate([meanings, support.product(step, meanings[chosen])])
        wanted = rng.integers(len(values), size=5)
        program, labels = builder.finish([values[i] for i in wanted])
        assert np.array_equal(dense(program, labels, 6), meanings[wanted])
        read = {source for step in program.steps for source in step.sources}
        unread = set(range(program.inputs + program.outputs + program.scratch)) - read
        assert unread <= set(range(program.inputs, program.inputs + program.outputs))
