"""The parts of the cluster benchmarks that decide a verdict."""

import json
import time
from collections import Counter

import pytest

from benchmarks import latency, wrk
from benchmarks.figures import Samples, Target, percentile
from benchmarks.hold import crowd, verdicts
from benchmarks.minio.large import Loss, equal_losses, possible_losses
from benchmarks.minio.peer import working_seconds
from benchmarks.minio.sides import or_near_limit, versus

COUNTS = {"sent": 616, "answered": 600, "wrong": 0, "broken": 0, "microseconds": 2e6, "p99": 8500}


def printed(**changes):
    return f"Running 2s test\nRequests/sec: 300.00\n{json.dumps(COUNTS | changes)}\n"


def test_wrk_gives_a_rate_and_milliseconds():
    assert wrk.parse(printed()) == wrk.Outcome(616, 600, 300, 8.5)


@pytest.mark.parametrize(
    "output", [printed(wrong=1), printed(broken=1), printed(answered=0), "Requests/sec: 9\n", ""]
)
def test_one_failed_request_spoils_a_turn_of_wrk(output):
    with pytest.raises(AssertionError):
        wrk.parse(output)


@pytest.mark.parametrize(
    ("peer", "limit", "met"), [(80, 500, True), (90, 110, True), (90, 120, False), (0, 100, None)]
)
def test_a_speed_must_beat_the_peer_or_come_near_the_limit(peer, limit, met):
    sides = [Samples("", "MB/s", [speed]) for speed in (100, peer) if speed]
    figure = versus("Upload", sides, Target(1.2))
    assert or_near_limit(figure, Samples("", "MB/s", [1, 2, limit]), Target(0.9)).met is met


def test_a_loss_counts_the_data_pieces_of_each_file():
    layouts = {"one": [{0, 1, 2, 3}], "two": [{0, 1, 2, 3}, {2, 3, 4, 5}]}
    assert possible_losses(layouts, [0, 1]) == [Loss((0, 1), {"one": 2, "two": 1})]


def test_the_stores_lose_as_much_or_else_fullrank_loses_more():
    def losses(*counts):
        return [Loss((), {"first": 2, "second": count}) for count in counts]

    def chosen(*choices):
        return [loss.total for loss in equal_losses(choices)]

    assert chosen(losses(0, 2), losses(1, 2)) == [4, 4]
    assert chosen(losses(0, 2), losses(1)) == [4, 3]
    assert chosen(losses(0, 1, 2)) == [3]


def test_the_peers_pauses_are_not_part_of_its_heal():
    assert working_seconds([5, 5.25, 5.5, 15.5, 16]) == 1


def test_a_percentile_is_one_of_the_values():
    assert [percentile(range(count, 0, -1), 99) for count in (1, 100, 250)] == [1, 99, 248]


def test_paced_reads_start_although_earlier_ones_have_not_ended():
    started = []

    def read():
        started.append(None)
        deadline = time.monotonic() + 30
        while len(started) < 3:
            assert time.monotonic() < deadline
            time.sleep(0.001)

    first, _, third, *_ = latency.paced([read], lambda: len(started) >= 3)
    assert third.due - first.due == pytest.approx(2 / latency.READS_PER_SECOND)
    assert first.due + first.seconds >= third.due


def test_growth_is_allowed_only_at_first():
    filling, leaking = [50, 90, 100, 101, 100, 102], [100, 110, 120, 130, 140, 150]
    for judge in (verdicts.memory, verdicts.open_files):
        assert judge({"gateway": filling}).met
        figure = judge({"gateway": filling, "node 2": leaking})
        assert not figure.met and "node 2 grew" in figure.measured


def test_only_503_with_retry_after_is_a_refusal():
    assert crowd.outcome_of(503, "1") == crowd.REFUSED
    others = [crowd.outcome_of(*answer) for answer in ((503, None), (429, "1"), (500, None))]
    assert others == ["status 503", "status 429", "status 500"]
    assert verdicts.refusals(crowd.Tally(refused=9)).met
    assert not verdicts.refusals(crowd.Tally(failures=Counter(others))).met
