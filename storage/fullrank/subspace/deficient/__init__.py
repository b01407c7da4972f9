"""Rank-deficient decoding (Xie, chapter 4): sparse data from fewer packets than were sent.

Start at `decoder`. The names in `__all__` are the stable interface. Submodules are internal.
"""

from fullrank.subspace.deficient.channel import sparse_packets, transmit
from fullrank.subspace.deficient.decoder import Estimate, decode
from fullrank.subspace.deficient.replicas import Patch, make_patch, resync
from fullrank.subspace.deficient.strategies import BestEffort, ErrorFree, FullRank, Greedy

__all__ = [
    "BestEffort",
    "ErrorFree",
    "Estimate",
    "FullRank",
    "Greedy",
    "Patch",
    "decode",
    "make_patch",
    "resync",
    "sparse_packets",
    "transmit",
]
