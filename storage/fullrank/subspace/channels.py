"""Seeded channels that do an exact amount of damage."""

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import Seed, extension, join, total
from fullrank.subspace.algebra.spaces import Subspace, direct_sum


def operator_channel(
    sent: Subspace,
    *,
    erasures: int = 0,
    errors: int = 0,
    ambient: Subspace | None = None,
    seed: Seed,
) -> Subspace:
    """Return a space that has lost ρ = `erasures` dimensions and gained t = `errors` foreign ones.

    This is Kötter and Kschischang's operator channel (Mahdavifar, *List Decoding of Subspace
    Codes and Rank-Metric Codes*, §2.2.1). The result is uniform among the subspaces of `ambient`
    with exactly this ρ and t, so its distance from `sent` is ρ + t. `ambient` defaults to all
    vectors of the same width.
    """
    q = sent.q
    if ambient is None:
        ambient = direct_sum([extension(sent.field, q).basis] * sent.width, q)
    if not sent <= ambient:
        raise ValueError("The sent space does not lie in the ambient space.")
    if not 0 <= erasures <= sent.dimension:
        raise ValueError(f"Erasures must be from 0 to {sent.dimension}, not {erasures}.")
    room = ambient.dimension - sent.dimension
    if not 0 <= errors <= room:
        raise ValueError(f"Errors must be from 0 to {room} in this ambient space, not {errors}.")
    rng = np.random.default_rng(seed)
    basis = sent.basis
    kept = _extend(basis[:0], sent, sent.dimension - erasures, rng) if erasures else basis
    return Subspace(join(kept, _extend(basis, ambient, errors, rng)), q=q)


def rank_error_channel(
    sent: FieldArray, *, errors: int, q: int | None = None, seed: Seed
) -> FieldArray:
    """Return a vector or matrix plus a uniform error whose rank over GF(q) is exactly `errors`.

    q defaults to the field's characteristic.
    """
    over = extension(type(sent), q)
    if sent.ndim not in (1, 2) or not sent.size:
        raise ValueError(f"Expected a vector or a matrix, and got shape {sent.shape}.")
    rows = sent.reshape(len(sent), -1)
    height, width = rows.shape
    most = min(height, width * over.m)
    if not 0 <= errors <= most:
        raise ValueError(f"The rank of an error must be from 0 to {most} here, not {errors}.")
    if not errors:
        return sent.copy()
    rng = np.random.default_rng(seed)
    # Both factors have full rank at least 8% of the time.
    while True:
        values = over.field.Random((errors, 1, width), seed=rng)
        error = total(over.random_scalars((errors, height, 1), rng) * values)
        if Subspace(error, q=q).dimension == errors:
            return sent + error.reshape(sent.shape)


def _extend(basis: FieldArray, space: Subspace, count: int, rng: np.random.Generator) -> FieldArray:
    """Return random vectors of the space that are independent of each other and of the basis."""
    # A draw succeeds at least 28% of the time.
    while True:
        vectors = space._random_vectors(count, rng)
        if not count or Subspace(join(basis, vectors), q=space.q).dimension == len(basis) + count:
            return vectors
