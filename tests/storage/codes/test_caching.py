"""Plans and their programs are made once, shared, and dropped when there are too many."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, islice

import numpy as np
import pytest

from fullrank import get_code
from tests.storage.codes.support import stripe, without


@pytest.mark.parametrize("name", ["rep-3", "mds-4-2", "lrc-4-2-2", "msr-4-2", "msr-10-4"])
def test_the_same_question_gets_the_same_program_however_it_is_put(name):
    code, again = get_code(name), get_code(name.upper())
    others = list(range(1, code.n))
    assert code.encoder is again.encoder
    assert code.plan_repair([0]) is again.plan_repair({0}, reversed(others))
    assert code.plan_read(range(1), others) is again.plan_read(range(1), np.array(others))


def test_plans_are_told_apart_by_code_pieces_rows_and_whole_pieces():
    code, others = get_code("msr-4-2"), range(1, 6)
    plans = [
        code.plan_read(range(1), others),
        code.plan_read(range(2), others),
        code.plan_read(range(1), [1, 3, 4, 5]),
        code.plan_read(range(1), others, whole_pieces=True),
        get_code("mds-4-2").plan_read(range(1), others),
    ]
    assert all(one != other for one, other in combinations(plans, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan",
    [
        lambda code, lost: code.plan_repair(lost),
        lambda code, lost: code.plan_read(range(code.k), without(code, lost)),
    ],
    ids=["repair", "read"],
)
def test_an_unused_plan_is_freed_when_many_others_have_been_made(plan):
    code = get_code("mds-250-2")
    first, *later = islice(combinations(range(code.n), 2), 320)
    held = weakref.ref(plan(code, first))
    assert held() is not None
    for lost in later:
        plan(code, lost)
    gc.collect()
    assert held() is None


def test_threads_can_plan_and_decode_with_one_code_at_once():
    code = get_code("msr-5-2")
    data, pieces = stripe(code.name)

    def decode(survivors):
        return code.decode({i: pieces[i] for i in survivors}, size=len(data))

    patterns = [survivors for survivors in combinations(range(7), 5) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(decode, patterns)) == {data}
