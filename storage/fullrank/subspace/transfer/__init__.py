"""The subspace code for bulk transfers. It runs on the kernel, and needs no galois.

Start at `code`.
"""

from fullrank.subspace.transfer.code import Check, Decoded, TransferCode
from fullrank.subspace.transfer.generation import Generation

__all__ = ["Check", "Decoded", "Generation", "TransferCode"]
