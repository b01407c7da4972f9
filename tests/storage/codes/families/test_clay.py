"""The matrix of `msr`, the rows that its repairs read, and the size of its programs."""

import numpy as np
import pytest

from fullrank import get_code
from tests.storage.codes.support import carry_out, helper_count, of_family, rows_of, stripe
from tests.storage.kernel.support import gf256, product


def test_msr_4_2_matches_a_separate_implementation():
    code = get_code("msr-4-2")
    assert [list(piece) for piece in code.encode(bytes(range(1, 33)))[4:]] == [
        [151, 217, 185, 130, 140, 170, 140, 180],
        [183, 157, 214, 168, 199, 1, 236, 164],
    ]
    layers = [(0, 2, 4, 6), (1, 3, 5, 7), (0, 1, 4, 5), (2, 3, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
    for lost, rows in enumerate(layers):
        assert [helper.rows for helper in code.plan_repair([lost]).helpers] == [rows] * 5


@pytest.mark.parametrize("name", of_family("msr"))
def test_every_uncoupled_layer_is_a_cauchy_codeword(name):
    code, field = get_code(name), gf256()
    q = helper_count(name) - code.k + 1
    virtual = -code.n % q
    size, inner_k = code.n + virtual, code.k + virtual
    assert code.alpha == q ** (size // q)
    pieces = np.array([rows_of(piece, code.alpha) for piece in stripe(name)[1]])
    stored = np.insert(pieces, [code.k] * virtual, 0, axis=0)
    position, z = np.indices((size, code.alpha))
    y, x = divmod(position, q)
    digit = z // q**y % q
    mates = stored[y * q + digit, z + (x - digit) * q**y]
    mates[digit == x] = 0
    uncoupled = np.asarray(field(stored) + field(2) * field(mates)).reshape(size, -1)
    cauchy = np.reciprocal(field(np.arange(inner_k, size)[:, None] ^ np.arange(inner_k)))
    assert np.array_equal(product(np.asarray(cauchy), uncoupled[:inner_k]), uncoupled[inner_k:])


@pytest.mark.parametrize(
    ("name", "alpha", "terms"),
    [("msr-4-2", 8, 3.5), ("msr-6-3", 27, 5), ("msr-8-4", 64, 6.25), ("msr-10-4", 256, 6.4)],
)
def test_encoding_takes_no_more_terms_a_byte_than_the_staged_method(name, alpha, terms):
    code = get_code(name)
    assert code.alpha == alpha
    assert code.encoder.terms / (code.k * alpha) <= terms


@pytest.mark.slow
def test_a_code_with_the_greatest_alpha_decodes_and_repairs():
    code = get_code("msr-18-2")
    data, pieces = stripe(code.name)
    assert code.alpha == 1024
    assert code.decode({i: pieces[i] for i in range(2, 20)}, size=len(data)) == data
    assert carry_out(code.plan_repair([7]), pieces) == ({7: pieces[7]}, 19 / 2)
