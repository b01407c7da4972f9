"""The benchmark of codes measures what it says. Its times are not judged here."""

import pytest

from benchmarks import codes
from fullrank import get_code


@pytest.mark.slow
def test_every_code_of_a_family_is_encoded_and_its_heaviest_is_planned_for_every_loss():
    encode, plans = codes.family_figures("spread", 20)
    assert "all 2 codes" in encode.what
    assert f"of {2 + len(codes.plannings(get_code('spread-2-3')))} cold plans" in plans.what


def test_a_timed_plan_comes_from_no_cache():
    for what, planning in codes.plannings(get_code("msr-3-3-d4")).items():
        first, again = (planning(codes.fresh("msr-3-3-d4"))[0] for _ in range(2))
        assert first == again, what
        assert first is not again, what
