"""Subspace and rank-metric codes over galois fields.

Start at `code`, the interface that they share, and then `gabidulin`. They rest on `algebra`.
`transfer` is the store's link code, and `deficient` decodes from too few packets.

The names in `__all__` are the stable interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fullrank.subspace.algebra.extension import subfield
    from fullrank.subspace.algebra.interpolation import interpolate, trace_interpolation
    from fullrank.subspace.algebra.linearized import LinearizedPolynomial
    from fullrank.subspace.algebra.roots import lrr_roots
    from fullrank.subspace.algebra.spaces import AffineSpace, Subspace, rank_distance
    from fullrank.subspace.channels import operator_channel, rank_error_channel
    from fullrank.subspace.error_probability import decoding_error_bound
    from fullrank.subspace.folded import FoldedGabidulinCode, FoldedSubspaceCode
    from fullrank.subspace.gabidulin import GabidulinCode, KKCode
    from fullrank.subspace.loidreau import LoidreauDecoder
    from fullrank.subspace.mahdavifar_vardy import MVCode, OneDimensionalKKCode
    from fullrank.subspace.mds import LinearizedMDSCode

__all__ = [
    "AffineSpace",
    "FoldedGabidulinCode",
    "FoldedSubspaceCode",
    "GabidulinCode",
    "KKCode",
    "LinearizedMDSCode",
    "LinearizedPolynomial",
    "LoidreauDecoder",
    "MVCode",
    "OneDimensionalKKCode",
    "Subspace",
    "decoding_error_bound",
    "interpolate",
    "lrr_roots",
    "operator_channel",
    "rank_distance",
    "rank_error_channel",
    "subfield",
    "trace_interpolation",
]

_EXPORTS = {
    "channels": ("operator_channel", "rank_error_channel"),
    "error_probability": ("decoding_error_bound",),
    "algebra.extension": ("subfield",),
    "folded": ("FoldedGabidulinCode", "FoldedSubspaceCode"),
    "gabidulin": ("GabidulinCode", "KKCode"),
    "algebra.interpolation": ("interpolate", "trace_interpolation"),
    "algebra.linearized": ("LinearizedPolynomial",),
    "loidreau": ("LoidreauDecoder",),
    "mahdavifar_vardy": ("MVCode", "OneDimensionalKKCode"),
    "mds": ("LinearizedMDSCode",),
    "algebra.roots": ("lrr_roots",),
    "algebra.spaces": ("AffineSpace", "Subspace", "rank_distance"),
}


def __getattr__(name: str) -> object:
    # Loaded on first use: storage nodes import this package, and galois and numba would cost
    # each of them seconds of start-up.
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
