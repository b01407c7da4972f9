"""Intel's ISA-L through ctypes: the kernel's peer."""

import ctypes
import ctypes.util
import os
from functools import partial

from benchmarks.turns import Job
from fullrank.kernel import Rows
from fullrank.kernel.field import Matrix


class Isal:
    """The entry point that picks the CPU's best instructions, or with `avx2`, that for AVX2."""

    def __init__(self, path: str, *, avx2: bool = False) -> None:
        library = ctypes.CDLL(path)
        self.name = "ISA-L (version unknown)"
        if version := getattr(library, "isal_get_version_str", None):
            version.restype = ctypes.c_char_p
            self.name = f"ISA-L {version().decode()}"
        self._make_tables, self._encode = library.ec_init_tables, library.ec_encode_data
        if avx2:
            self.name += " on AVX2"
            self._encode = library.ec_encode_data_avx2
            # On a CPU with GFNI, ec_init_tables makes tables that only the GFNI code can read.
            self._make_tables = getattr(library, "ec_init_tables_base", self._make_tables)
        self._encode.restype = None

    def prepare(self, matrix: Matrix, inputs: Rows, outputs: Rows) -> Job:
        """Return the bare call that multiplies: its tables and arguments are made here."""
        height, sources = matrix.shape
        tables = ctypes.create_string_buffer(32 * matrix.size)
        self._make_tables(sources, height, matrix.tobytes(), tables)
        width = inputs.shape[1]
        return partial(
            self._encode, width, sources, height, tables, _pointers(inputs), _pointers(outputs)
        )


def find_isal(*, avx2: bool = False) -> Isal | str:
    """Return the library, or the reason that there is none."""
    path = os.getenv("FULLRANK_ISAL") or ctypes.util.find_library("isal")
    if not path:
        return "ISA-L not found: set FULLRANK_ISAL to the path of libisal.so"
    try:
        return Isal(path, avx2=avx2)
    except (OSError, AttributeError) as error:
        return f"ISA-L does not load: {error}"


def _pointers(rows: Rows) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows))
