"""Fullrank's coding core: MDS, LRC and MSR codes over GF(256).

Start at `codes`, whose plans the `kernel` runs. `pieces` is the format of what a node stores.

The names in `__all__` are the library's stable interface. Submodules are internal, except that
`arraycodes`, `multicast`, `subspace` and `subspace.deficient` each have their own.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fullrank.errors import DamagedPieceError, FullrankError, InvalidCodeError, NotDecodableError

if TYPE_CHECKING:
    from fullrank.codes import Code, RepairPlan, get_code
    from fullrank.codes.own.matrices import analyse, code_from_matrix
    from fullrank.codes.own.study import Study

__all__ = [
    "Code",
    "DamagedPieceError",
    "FullrankError",
    "InvalidCodeError",
    "NotDecodableError",
    "RepairPlan",
    "Study",
    "analyse",
    "code_from_matrix",
    "get_code",
]


def __getattr__(name: str) -> object:
    # Loaded on first use: nodes need no code family, and client commands need no numpy.
    if name in ("Study", "analyse", "code_from_matrix"):
        return getattr(import_module("fullrank.codes.own.matrices"), name)
    if name in __all__:
        return getattr(import_module("fullrank.codes"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
