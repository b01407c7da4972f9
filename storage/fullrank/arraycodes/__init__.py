"""Array codes over galois fields of any characteristic, for study and experiment.

Start at `code`. The names in `__all__` are the stable interface. Submodules are internal.
"""

from fullrank.arraycodes.code import ArrayCode
from fullrank.arraycodes.companion import CompanionCode
from fullrank.arraycodes.msr import Repair, VectorSpaceMSRCode
from fullrank.arraycodes.superregular import singular_minor

__all__ = ["ArrayCode", "CompanionCode", "Repair", "VectorSpaceMSRCode", "singular_minor"]
