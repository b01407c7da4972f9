"""Digests of ranges of names, by which a sweep sees that a node holds what the catalog lists.

A range is all the pieces, or all the commit records, whose names share their first byte. Its
digest is their count and the sum of their *terms*. A sum can be kept up as names come and go.
Catalogs store these sums, so never change a term.
"""

from xxhash import xxh3_64_intdigest

RANGES = 256
# The terms of two billion names still add up within a 64-bit integer.
_TERM_MASK = (1 << 32) - 1

# A count, and a sum of terms.
Digest = tuple[int, int]
NOTHING: Digest = (0, 0)


def with_term(digest: Digest, term: int, sign: int = 1) -> Digest:
    """Add a name, or take one away if `sign` is -1."""
    return digest[0] + sign, digest[1] + sign * term


def sum_of(first: Digest, second: Digest) -> Digest:
    return first[0] + second[0], first[1] + second[1]


def piece_range(name: str) -> int:
    """It takes an extent's id too."""
    return int(name[:2], 16)


def piece_term(name: str) -> int:
    return xxh3_64_intdigest(name.encode()) & _TERM_MASK


def record_range(subject: bytes) -> int:
    return subject[0]


def record_term(subject: bytes, number: int) -> int:
    return xxh3_64_intdigest(subject, seed=number) & _TERM_MASK
