"""`array` against its definition, and the two examples in Cardell and Climent's paper."""

from itertools import combinations, product

import numpy as np
import pytest

from fullrank import NotDecodableError, get_code
from fullrank.codes import Code
from fullrank.codes.arrays import ArrayConstruction
from fullrank.codes.families.companion import POLYNOMIALS, expand
from tests.storage.codes.support import generator, stripe


class Given(ArrayConstruction):
    parity_matrix = None

    def __init__(self, name, parity_matrix):
        super().__init__(name, n=4, k=2, alpha=len(parity_matrix) // 2)
        self.parity_matrix = parity_matrix


def bits(words):
    return np.array([list(map(int, word)) for word in words.split()], np.uint8)


def distances(code):
    """Return the least weight of a binary codeword, in pieces and in bits."""
    messages = list(product([0, 1], repeat=code.k * code.alpha))[1:]
    words = [code.encode(bytes(message)) for message in messages]
    return min(sum(map(any, w)) for w in words), min(sum(map(sum, w)) for w in words)


def test_example_1_and_its_dual_are_mds_over_blocks_and_not_over_bits():
    parity = expand(0b1101, [[1, 4], [0, 2]])
    assert parity[:3, :3].tolist() == bits("001 100 011").tolist()
    assert parity.tolist() == bits("001110 100111 011101 100011 010001 001111").tolist()
    code, dual = Code(Given("example-1", parity)), Code(Given("dual", parity.T))
    assert distances(code) == (3, 3)
    assert distances(dual)[0] == 3
    pieces = code.encode(b"twelve bytes")
    for pair in combinations(range(4), 2):
        assert code.decode({i: pieces[i] for i in pair}, size=12) == b"twelve bytes"


def test_example_2_decodes_both_received_words():
    code = Code(Given("example-2", bits("1010 0101 1110 0111").T))
    word = [bytes(piece) for piece in bits("10 10 01 00")]
    assert code.encode(word[0] + word[1]) == word
    assert distances(code)[0] == 3
    for received in ([0, 3], [1, 2, 3]):
        assert code.decode({i: word[i] for i in received}, size=4) == word[0] + word[1]
    with pytest.raises(NotDecodableError):
        code.decode({3: word[3]}, size=4)


@pytest.mark.parametrize(
    ("name", "b"),
    [
        *[("array-2-2", 2), ("array-5-3", 3), ("array-6-3", 4), ("array-13-4", 5)],
        *[("array-30-3", 6), ("array-62-3", 7), ("array-126-3", 8)],
    ],
)
def test_the_matrix_is_the_documented_scaling_of_a_cauchy_matrix(name, b):
    code, low = get_code(name), POLYNOMIALS[b] >> np.arange(b) & 1
    companion = np.eye(b, k=-1, dtype=int)
    companion[:, -1] = low
    powers = [np.eye(b, dtype=int)]
    while len(powers) < 2**b - 1:
        powers.append(powers[-1] @ companion % 2)
    # So the polynomial is primitive.
    exponents = {int(power[:, 0] @ 2 ** np.arange(b)): e for e, power in enumerate(powers)}
    assert sorted(exponents) == list(range(1, 2**b))
    powers = np.array(powers)
    for i in range(code.k, code.n):
        row = np.array([exponents[code.k ^ j] - exponents[i ^ j] for j in range(code.k)])
        scalings = (np.hstack(powers[(row + e) % len(powers)]) for e in range(len(powers)))
        assert np.array_equal(generator(name)[i], min(scalings, key=np.sum))


def test_the_first_parity_is_the_xor_of_the_data_and_no_plan_multiplies():
    code = get_code("array-10-4")
    assert np.array_equal(generator(code.name)[10], np.tile(np.eye(4), 10))
    programs = [code.encoder, code.plan_repair([0, 3, 12]).combiner]
    programs += [code.plan_read(range(40), range(4, 14)).decoder]
    programs += [helper.program for helper in code.plan_repair([0], range(3, 14)).helpers]
    steps = [step for program in programs if program for step in program.steps]
    assert set(b"".join(step.coefficients for step in steps)) == {0, 1}


@pytest.mark.slow
def test_the_largest_code_decodes_from_its_parities():
    code, (data, pieces) = get_code("array-128-128"), stripe("array-128-128")
    assert code.decode({i: pieces[i] for i in range(128, 256)}, size=len(data)) == data
