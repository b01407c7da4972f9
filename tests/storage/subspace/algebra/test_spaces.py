import pickle
from collections import Counter
from itertools import product

import numpy as np
import pytest

from fullrank.subspace import (
    AffineSpace,
    Subspace,
    operator_channel,
    rank_distance,
    rank_error_channel,
    subfield,
)

FIELDS = pytest.mark.parametrize(("p", "e", "q"), [(2, 3, 2), (2, 4, 4), (3, 2, 3)])


def members(rows, q):
    field = type(rows)
    mixes = field(list(product(subfield(field, q), repeat=len(rows))))
    return set(map(tuple, (mixes[:, :, None] * rows).sum(axis=1).tolist()))


@FIELDS
def test_dimension_and_distance_agree_with_counting_vectors(gf, p, e, q):
    field = gf(p, e)
    for seed in range(4):
        rows = field.Random((4, 2), seed=seed)
        first, second = Subspace(rows[:3], q=q), Subspace(rows[2:], q=q)
        inside, others = members(rows[:3], q), members(rows[2:], q)
        assert members(first.basis, q) == inside
        assert q**first.dimension == len(inside)
        assert q ** first.distance(second) == len(inside) * len(others) // len(inside & others) ** 2
        assert (rows[3] in first) == (tuple(rows[3].tolist()) in inside)
        assert first + second == Subspace(rows[::-1], q=q)


def test_the_zero_space_lies_in_every_space(gf):
    field = gf(2, 4)
    zero, line = Subspace(field.Zeros((0, 2)), q=4), Subspace(field([[1, 2]]), q=4)
    assert len({zero, Subspace(field.Zeros((3, 2)), q=4)}) == 1
    assert zero.basis.shape == (0, 2)
    assert zero <= line
    assert not line <= zero
    assert operator_channel(line, erasures=1, seed=0) == zero


def test_a_space_survives_pickling_and_changes_to_its_basis(gf):
    space = Subspace(gf(2, 4)([[1, 2], [3, 4]]))
    space.basis[:] = 0
    assert pickle.loads(pickle.dumps(space)) == Subspace(space.basis) == space


def test_spaces_over_different_subfields_are_not_compared(gf):
    rows = gf(2, 4)([[1, 2]])
    with pytest.raises(ValueError, match="same space"):
        Subspace(rows).distance(Subspace(rows, q=4))


def test_an_affine_space_answers_membership_and_refuses_enumeration(gf):
    space = AffineSpace((1, 0), Subspace(gf(3, 2)([[0, 1]])))
    assert [m for m in product(range(9), repeat=2) if m in space] == [(1, 0), (1, 1), (1, 2)]
    assert (1,) not in space
    with pytest.raises(TypeError):
        list(space)


@FIELDS
def test_the_operator_channel_does_exactly_the_damage_asked(gf, p, e, q):
    sent = Subspace(gf(p, e)([[1, 0, 3], [0, 1, 5]]), q=q)
    for rho, t in product(range(3), range(5)):
        received = operator_channel(sent, erasures=rho, errors=t, seed=t)
        assert (received.dimension, (received + sent).dimension) == (2 - rho + t, 2 + t)
    assert received == operator_channel(sent, erasures=rho, errors=t, seed=t)


def test_the_operator_channel_reaches_the_whole_sphere_and_stays_in_the_ambient_space(gf):
    unit = gf(2).Identity(4)
    sent, ambient, rng = Subspace(unit[:2]), Subspace(unit[:3]), np.random.default_rng(0)
    seen = Counter(
        operator_channel(sent, erasures=1, errors=1, ambient=ambient, seed=rng) for _ in range(60)
    )
    # GF(2)^3 has seven planes.
    assert len(seen) == 6
    assert all(space <= ambient for space in seen)


@FIELDS
def test_the_rank_channel_adds_an_error_of_exactly_that_rank(gf, p, e, q):
    sent = gf(p, e).Random((3, 2), seed=0)
    for t in range(4):
        received = rank_error_channel(sent, errors=t, q=q, seed=t)
        assert len(members(received - sent, q)) == q**t
        assert rank_distance(received, sent, q=q) == t


def test_the_channels_refuse_damage_that_cannot_happen(gf):
    rows = gf(2, 2)([[1, 2]])
    with pytest.raises(ValueError, match="Erasures must be from 0 to 1"):
        operator_channel(Subspace(rows), erasures=2, seed=0)
    with pytest.raises(ValueError, match="Errors must be from 0 to 3"):
        operator_channel(Subspace(rows), errors=4, seed=0)
    with pytest.raises(ValueError, match="does not lie in the ambient"):
        operator_channel(Subspace(rows), ambient=Subspace(rows[:, ::-1]), seed=0)
    with pytest.raises(ValueError, match="from 0 to 1"):
        rank_error_channel(rows, errors=2, seed=0)
