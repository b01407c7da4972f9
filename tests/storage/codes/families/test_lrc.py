"""The matrix of `lrc`, and its maximal recoverability."""

from itertools import combinations

import numpy as np
import pytest

from fullrank import get_code
from tests.storage.codes.support import (
    SMALL,
    counts_of,
    decodable,
    generator,
    local_groups,
    of_family,
    subsets,
    without,
)
from tests.storage.kernel.support import gf256, product

# From a separate implementation of the construction.
PARITY_ROWS = {
    "lrc-3-2-1": [[1, 1, 0], [224, 142, 221], [224, 142, 220]],
    "lrc-4-2-1": [[1, 1, 1, 0], [172, 194, 76, 221], [172, 194, 76, 220]],
    "lrc-3-3-2": [[1, 1, 0], [180, 153, 109], [180, 153, 108], [89, 200, 80], [89, 200, 80]],
    "lrc-4-2-2": [[1, 1, 1, 0], [8, 45, 250, 68], [176, 42, 228, 79], [184, 7, 30, 10]],
    "lrc-4-3-2": [
        [1, 1, 0, 0],
        [0, 0, 1, 1],
        [230, 145, 228, 42],
        [205, 121, 250, 45],
        [43, 232, 30, 7],
    ],
    "lrc-12-2-2": [
        [1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0],
        [8, 54, 19, 225, 233, 45, 250, 68, 10, 79, 11, 79],
        [176, 3, 153, 205, 125, 42, 228, 79, 221, 146, 220, 147],
        [184, 53, 138, 44, 148, 7, 30, 10, 214, 220, 214, 221],
    ],
    "lrc-13-3-2": [
        [1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 0, 0],
        [128, 106, 234, 121, 205, 8, 225, 233, 45, 250, 68, 11, 79],
        [25, 9, 16, 145, 230, 176, 205, 125, 42, 228, 79, 220, 147],
        [153, 99, 250, 232, 43, 184, 44, 148, 7, 30, 10, 214, 221],
    ],
}
# From the same source: how many losses of 1, 2, 3... pieces decode.
DECODABLE_LOSSES = {
    "lrc-3-2-1": [6, 15, 18],
    "lrc-4-2-1": [7, 21, 30],
    "lrc-3-3-2": [8, 28, 56, 70, 48],
    "lrc-4-2-2": [8, 28, 56, 68],
    "lrc-4-3-2": [9, 36, 84, 126, 108],
    "lrc-12-2-2": [16, 120, 560, 1680],
    "lrc-13-3-2": [18, 153, 816, 3015, 6210],
}


@pytest.mark.parametrize("name", PARITY_ROWS)
def test_parity_rows_match_the_reference(name):
    assert generator(name)[get_code(name).k :, 0].tolist() == PARITY_ROWS[name]


@pytest.mark.parametrize("name", DECODABLE_LOSSES)
def test_as_many_losses_decode_as_in_the_reference(name):
    code = get_code(name)
    counts = [
        sum(code.survives(without(code, lost)) >= 0 for lost in combinations(range(code.n), size))
        for size in range(1, code.n - code.k + 1)
    ]
    assert counts == DECODABLE_LOSSES[name]


@pytest.mark.parametrize("name", [name for name in of_family("lrc") if counts_of(name)[2] <= 2])
def test_codewords_satisfy_the_documented_checks(name):
    code, field, groups = get_code(name), gf256(), local_groups(name)
    subfield = field([0, *(int(field(2) ** (17 * i)) for i in range(15))])
    membership, labels = field.Zeros((len(groups), code.n)), field.Zeros(code.n)
    for g, group in enumerate(groups):
        membership[g, group] = 1
        labels[group] = field(2) ** g * subfield[: len(group)]
    checks = np.array([*membership, labels, labels * labels], np.uint8)[: code.n - code.k]
    assert not product(checks, generator(name)[:, 0]).any()


@pytest.mark.parametrize("name", of_family(("lrc", "glrc"), SMALL))
def test_every_loss_decodes_that_any_code_with_these_groups_could(name):
    code, groups, local = get_code(name), local_groups(name), counts_of(name)[3]
    for survivors in subsets(range(code.n)):
        best_rank = sum(min(len(survivors & set(group)), len(group) - local) for group in groups)
        assert decodable(name, survivors) == (best_rank >= code.k), survivors


def test_the_widest_code_survives_two_losses_in_each_of_any_two_groups():
    code = get_code("lrc-237-17-2")
    # Such a loss fails only if the two pairs' labels differ by the same amount. The first member
    # of a group has label 0, so pairing it with each of the others tries the differences in turn.
    for one, other in combinations(local_groups(code.name), 2):
        for piece in one[1:]:
            assert code.survives(without(code, [one[0], piece, *other[:2]])) >= 0


def test_the_widest_code_survives_any_three_losses_in_its_largest_group_but_not_four():
    code = get_code("lrc-237-17-2")
    group = local_groups(code.name)[0]
    assert len(group) == 16
    assert {code.survives(without(code, lost)) for lost in combinations(group, 3)} == {0}
    assert code.survives(without(code, group[:4])) == -1
    assert code.survives() == 3
