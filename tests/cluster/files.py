"""The codes under test, and the files that the cluster must hold."""

import random
from dataclasses import dataclass

from fullrank import get_code
from fullrank.codes import usual_codes
from fullrank.codes.families.table import FAMILIES

MIB = 1 << 20
# With nine nodes, a code this wide still has room to be rebuilt after two are lost.
_WIDEST = 7
# One whose pieces share the embedded store, and one of several stripes.
_STOCK_SIZES = (3_000, 1_300_000)


def _code_of(family):
    """LRC gets its smallest code with two global parities, which are what sets it apart."""
    if family == "lrc":
        return get_code("lrc-4-2-2")
    codes = [code for code in usual_codes(family) if code.survives() >= 2]
    return next((code for code in codes if code.n <= _WIDEST), codes[-1])


FAMILY_CODES = list(map(_code_of, FAMILIES))
ZONE_PROOF_CODES = [get_code("mds-6-3"), get_code("msr-6-3")]
CODES = FAMILY_CODES + ZONE_PROOF_CODES


@dataclass(frozen=True)
class File:
    key: str
    code: str
    content: bytes

    @classmethod
    def made(cls, code, name, size, seed=0):
        key = f"{code.name}/{name}"
        return cls(key, code.name, random.Random(f"{key}/{seed}").randbytes(size))

    def __repr__(self):
        return self.key


STOCK = [File.made(code, f"stock-{size}", size) for code in CODES for size in _STOCK_SIZES]
