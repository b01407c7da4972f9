"""The contract again, on codes, data and losses that hypothesis picks."""

from functools import cache

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fullrank import InvalidCodeError, NotDecodableError, get_code
from fullrank.codes.families.table import FAMILIES, names_for
from tests.storage.codes.support import carry_out, decodable, determines, read, without

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)

narrow_names = cache(names_for)


@st.composite
def damaged_codes(draw):
    """Draw a code and the pieces that it has lost: at least one, and often too many."""
    family = draw(st.sampled_from(list(FAMILIES)))
    if family == "msr":
        k, parities = draw(st.integers(1, 5)), draw(st.integers(2, 4))
        name = f"msr-{k}-{parities}-d{k + draw(st.integers(1, min(parities - 1, 2)))}"
    elif family == "lrc":
        k, global_parities = draw(st.integers(1, 13)), draw(st.integers(0, 2))
        name = f"lrc-{k}-{draw(st.integers(1, min(k + global_parities, 5)))}-{global_parities}"
    elif family == "mds":
        name = f"mds-{draw(st.integers(1, 20))}-{draw(st.integers(1, 8))}"
    else:
        widths = [names for n in range(1, 9) if (names := narrow_names(family, n))]
        name = draw(st.sampled_from(draw(st.sampled_from(widths))))
    code = get_code(name)
    lost = draw(st.sets(st.integers(0, code.n - 1), min_size=1, max_size=code.n - code.k + 1))
    return code, lost


@seeded
@given(damaged_codes(), st.binary(max_size=600))
def test_decoding_gives_the_data_or_an_error(damaged, data):
    code, lost = damaged
    pieces = code.encode(data)
    survivors = {index: pieces[index] for index in without(code, lost)}
    if decodable(code.name, frozenset(survivors)):
        assert code.decode(survivors, size=len(data)) == data
    else:
        with pytest.raises(NotDecodableError):
            code.decode(survivors, size=len(data))


@seeded
@given(damaged_codes(), st.binary(max_size=600), st.data())
def test_a_repair_gives_the_pieces_or_an_error(damaged, data, choices):
    code, lost = damaged
    pieces, survivors = code.encode(data), without(code, lost)
    targets = choices.draw(st.sets(st.sampled_from(sorted(lost)), min_size=1))
    if determines(code.name, survivors, targets):
        plan = code.plan_repair(targets, survivors)
        assert carry_out(plan, pieces)[0] == {index: pieces[index] for index in targets}
    else:
        with pytest.raises(NotDecodableError):
            code.plan_repair(targets, survivors)


@seeded
@given(damaged_codes(), st.booleans(), st.data())
def test_a_read_gives_the_rows_or_an_error(damaged, whole_pieces, choices):
    code, lost = damaged
    survivors = without(code, lost)
    start = choices.draw(st.integers(0, code.k * code.alpha - 1))
    wanted = range(start, choices.draw(st.integers(start + 1, code.k * code.alpha)))
    if determines(code.name, survivors, {row // code.alpha for row in wanted}):
        assert read(code.name, wanted, survivors, whole_pieces=whole_pieces).wanted == wanted
    else:
        with pytest.raises(NotDecodableError):
            code.plan_read(wanted, survivors, whole_pieces=whole_pieces)


@seeded
@given(damaged_codes())
def test_one_more_loss_lowers_the_margin_by_one_at_worst_and_some_loss_does(damaged):
    code, lost = damaged
    margin = code.survives(without(code, lost))
    after = {code.survives(without(code, {*lost, piece})) for piece in range(code.n)}
    assert after == {margin, max(margin - 1, -1)}


@seeded
@given(
    st.sampled_from([*FAMILIES, "rs", "MSR"]),
    st.lists(st.integers(0, 40).map(str) | st.text("dp0123- ", max_size=3), max_size=3),
)
def test_a_name_is_refused_in_one_line_or_gives_a_code_that_its_stored_name_finds(family, parts):
    try:
        code = get_code("-".join([family, *parts]))
    except InvalidCodeError as error:
        assert str(error).isprintable()
    else:
        assert get_code(code.name, version=code.version) == code
