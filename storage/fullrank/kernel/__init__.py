"""Programs over GF(256), and the back ends that run them.

Start at `program`. `backend` runs one, after `schedule` and `packing` have prepared it for the C
code in `native`.
"""

from fullrank.kernel.backend import Rows, describe, run
from fullrank.kernel.builder import ProgramBuilder, Value, matrix_program
from fullrank.kernel.program import Program, Step

__all__ = [
    "Program",
    "ProgramBuilder",
    "Rows",
    "Step",
    "Value",
    "describe",
    "matrix_program",
    "run",
]
