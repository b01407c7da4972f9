"""The extension itself: it is safe with any arguments, and lets other threads run."""

import datetime
import platform
import struct
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from fullrank.kernel import _native, matrix_program
from fullrank.kernel.packing import pack
from fullrank.kernel.schedule import Schedule, Sweep, schedule
from tests.storage.kernel import support

PACKED = pack(schedule(matrix_program(np.array([[1, 2], [3, 4]], np.uint8))))

FLAGS_NEEDED = {
    "gfni-avx512": {"gfni", "avx512f", "avx512bw"},
    "gfni-avx2": {"gfni", "avx2"},
    "avx2": {"avx2"},
    "ssse3": {"ssse3"},
    "neon": {"asimd"},
    "scalar": set(),
}


def load(packed):
    return _native.load(packed, support.PATHS[0])


def zeros(*shape):
    return np.zeros(shape, np.uint8)


@pytest.mark.skipif(platform.system() != "Linux", reason="needs /proc/cpuinfo")
def test_the_paths_are_those_that_the_system_says_the_cpu_has():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    assert _native.paths() == [path for path, needed in FLAGS_NEEDED.items() if needed <= flags]


def test_other_threads_run_while_the_kernel_does():
    arguments = load(PACKED), (zeros(2, 1 << 20),), (zeros(2, 1 << 20),)
    gate, ran = threading.Lock(), []

    def pass_the_gate():
        with gate:
            ran.append(True)

    thread = threading.Thread(target=pass_the_gate)
    interval = sys.getswitchinterval()
    # The interpreter now takes the GIL from no thread, so only the kernel can hand it over.
    sys.setswitchinterval(1000)
    try:
        with gate:
            thread.start()
        for _ in range(20_000):
            _native.run(*arguments)
            if ran:
                break
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@pytest.mark.parametrize(
    "sweep",
    [
        pytest.param(Sweep([0], [0], [b"\2"]), id="writes an input"),
        pytest.param(Sweep([3], [0], [b"\2"]), id="writes past the rows"),
        pytest.param(Sweep([1], [3], [b"\2"]), id="reads past the rows"),
        pytest.param(Sweep([1], [2], [b"\2"]), id="reads unwritten scratch"),
    ],
)
def test_a_schedule_that_strays_from_its_rows_is_refused(sweep):
    with pytest.raises(ValueError, match="malformed"):
        load(pack(Schedule(1, 1, 1, [sweep])))


def test_a_schedule_of_the_wrong_length_is_refused():
    for packed in [*(PACKED[:size] for size in range(len(PACKED))), PACKED + bytes(8)]:
        with pytest.raises(ValueError, match="malformed"):
            load(packed)


def test_a_damaged_schedule_is_refused_or_stays_within_its_outputs():
    rng = np.random.default_rng(1)
    refused = ran = 0
    for _ in range(60):
        program = support.random_program(rng)
        sound = pack(schedule(program))
        for _ in range(50):
            damaged = bytearray(sound)
            word = rng.choice([0, 1, 2, 4, 5, 40, 1 << 18, 1 << 29, (1 << 32) - 1])
            struct.pack_into("=I", damaged, 4 * rng.integers(len(sound) // 4), word)
            inputs, memory = zeros(program.inputs, 70) + 7, zeros(program.outputs + 2, 72)
            try:
                _native.run(load(bytes(damaged)), (inputs,), (memory[1:-1, 1:-1],))
            except ValueError:
                refused += 1
                continue
            ran += 1
            memory[1:-1, 1:-1] = 0
            assert not memory.any()
            assert (inputs == 7).all()
    assert refused > 500
    assert ran > 500


def test_arguments_of_the_wrong_type_are_refused():
    compiled, arrays = load(PACKED), (zeros(2, 8),)
    for arguments in [
        (),
        (compiled, arrays),
        (None, arrays, arrays),
        (datetime.datetime_CAPI, arrays, arrays),
        (compiled, list(arrays), arrays),
        (compiled, arrays, None),
        (compiled, arrays, (bytearray(16),)),
    ]:
        with pytest.raises(TypeError):
            _native.run(*arguments)
    with pytest.raises(ValueError, match="no path named mmx"):
        _native.load(PACKED, "mmx")


def test_row_counts_that_would_overflow_are_refused():
    huge = np.broadcast_to(np.uint8(0), (1 << 62, 1))
    with pytest.raises(ValueError, match="number of rows"):
        _native.run(load(PACKED), (huge, huge, huge, huge, zeros(2, 1)), (zeros(2, 1),))


def test_arrays_are_let_go_whether_the_call_runs_or_is_refused():
    compiled, inputs, outputs = load(PACKED), zeros(2, 8), zeros(2, 8)
    before = sys.getrefcount(inputs), sys.getrefcount(outputs)
    _native.run(compiled, (inputs,), (outputs,))
    for unfit in (inputs, zeros(2, 9), None):
        with pytest.raises((TypeError, ValueError)):
            _native.run(compiled, (inputs,), (outputs, unfit))
    assert (sys.getrefcount(inputs), sys.getrefcount(outputs)) == before
