"""The matrices of `mds` and `rep`."""

import numpy as np
import pytest

from fullrank import get_code
from tests.storage.codes.support import generator, of_family, stripe
from tests.storage.kernel.support import gf256


def test_mds_4_2_has_the_rows_of_isa_l_s_cauchy_matrix():
    assert generator("mds-4-2")[4:, 0].tolist() == [[71, 167, 122, 186], [167, 71, 186, 122]]
    assert list(b"".join(get_code("mds-4-2").encode(bytes([1, 2, 3, 4])))) == [1, 2, 3, 4, 72, 15]


@pytest.mark.parametrize("name", [name for name in of_family("mds") if not name.endswith("-1")])
def test_parity_rows_are_the_cauchy_matrix_of_the_piece_numbers(name):
    code = get_code(name)
    sums = np.arange(code.k, code.n)[:, None] ^ np.arange(code.k)
    assert np.array_equal(generator(name)[code.k :, 0], np.reciprocal(gf256()(sums)))


@pytest.mark.parametrize("k", [1, 4, 255])
def test_a_single_parity_is_the_xor_of_the_data(k):
    assert generator(f"mds-{k}-1")[k, 0].tolist() == [1] * k


@pytest.mark.parametrize("copies", [1, 3, 256])
def test_replicas_are_plain_copies(copies):
    data, pieces = stripe(f"rep-{copies}")
    assert pieces == [data] * copies
