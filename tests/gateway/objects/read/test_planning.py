import random

import pytest

from fullrank import get_code
from fullrank.errors import NotDecodableError
from fullrank.pieces.coding import geometry_for
from fullrank_gateway.objects.read.planning import Availability, assess, needs_search, next_step

DELAY = 1.0


class Read:
    """The first window of a read, on a clock that the test moves."""

    def __init__(self, name, known=None):
        self.code = get_code(name)
        geometry = geometry_for(self.code, 8 << 20)
        self.window = next(iter(geometry.windows(0, geometry.stripe_bytes)))
        self.known = dict.fromkeys(range(self.code.n), Availability.SOUND) | (known or {})
        self.pending, self.arrived, self.failed = {}, set(), set()
        self.step = None

    def at(self, now, *, answers=(), failures=()):
        for fetch in [x for x in self.pending if x[0] in (*answers, *failures)]:
            del self.pending[fetch]
            if fetch[0] in answers:
                self.arrived.add(fetch)
        self.failed.update(failures)
        progress = assess(self.known, dict(self.pending), self.arrived, self.failed, now)
        self.searched = needs_search(self.code, progress, self.step)
        self.step = next_step(self.code, self.window, progress, self.step, DELAY)
        self.pending |= dict.fromkeys(self.step.start, now + DELAY)
        return self.step


def pieces(fetches):
    return {index for index, _ in fetches}


def test_a_healthy_read_asks_for_the_data_alone_and_waits_for_all_of_it():
    read = Read("mds-4-2")
    step = read.at(0)
    assert pieces(step.start) == pieces(step.wait_for) == {0, 1, 2, 3}
    assert (step.until_first, step.hedge_at, step.plan.decoder) == (False, DELAY, None)
    assert not read.searched
    step = read.at(0.9, answers=[0, 1, 2])
    assert (pieces(step.start), pieces(step.wait_for), step.hedge_at) == (set(), {3}, DELAY)
    assert not read.at(0.95, answers=[3]).wait_for


def test_a_failed_piece_is_replaced_at_once():
    read = Read("mds-2-1")
    read.at(0)
    step = read.at(0.5, failures=[0])
    assert (pieces(step.start), pieces(step.wait_for), step.hedge_at) == ({2}, {1, 2}, DELAY)
    assert read.searched


@pytest.mark.parametrize("winner", [1, 2])
def test_a_late_piece_races_its_replacement(winner):
    read = Read("mds-2-1")
    read.at(0)
    step = read.at(DELAY, answers=[0])
    assert (pieces(step.start), pieces(step.wait_for)) == ({2}, {1, 2})
    assert (step.until_first, step.hedge_at) == (True, 2 * DELAY)
    step = read.at(1.5, answers=[winner])
    assert (set(step.plan.fetch), step.wait_for) == ({0, winner}, ())


def test_a_late_piece_with_no_replacement_is_waited_for_with_no_timer():
    read = Read("mds-2-1", {2: Availability.UNAVAILABLE})
    read.at(0)
    step = read.at(DELAY, answers=[0])
    assert (pieces(step.start), pieces(step.wait_for), step.hedge_at) == (set(), {1}, None)


def test_worse_pieces_are_asked_only_as_the_better_ones_run_out():
    read = Read(
        "rep-4", {0: Availability.UNAVAILABLE, 1: Availability.SUSPECT, 2: Availability.SLOW}
    )
    assert pieces(read.at(0).start) == {3}
    assert pieces(read.at(0, failures=[3]).start) == {2}
    assert pieces(read.at(0, failures=[2]).start) == {1}
    with pytest.raises(NotDecodableError, match="0 of the 4 pieces"):
        read.at(0, failures=[1])


def test_an_answer_counts_although_its_node_has_gone_down_since():
    read = Read("mds-2-1")
    read.at(0)
    read.known[0] = Availability.UNAVAILABLE
    assert set(read.at(0.5, answers=[0], failures=[1]).plan.fetch) == {0, 2}


@pytest.mark.parametrize("name", ["mds-4-2", "lrc-4-2-2", "msr-4-2"])
def test_a_read_completes_exactly_when_the_pieces_that_answer_have_full_rank(name):
    chance, outcomes = random.Random(name), set()
    for _ in range(40):
        read, now = Read(name), 0.0
        fates = chance.choices(["answers", "fails", "stalls"], [4, 1, 1], k=read.code.n)
        good, bad = ([i for i, x in enumerate(fates) if x == y] for y in ("answers", "fails"))
        started, is_complete = [], False
        try:
            for _ in range(4 * read.code.n):
                step = read.at(now, answers=good, failures=set(bad) & pieces(read.pending))
                started += step.start
                is_complete = not step.wait_for
                now += chance.choice([0.6, 1.0]) * DELAY
        except NotDecodableError:
            assert not read.code.can_decode(set(range(read.code.n)) - set(bad))
        assert is_complete == read.code.can_decode(good)
        assert len(started) == len(set(started))
        outcomes.add(is_complete)
    assert outcomes == {True, False}
