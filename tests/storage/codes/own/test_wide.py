"""Wide codes: what is said to be proved is true, and estimates are near the exact figures."""

import io
import random
from contextlib import closing
from itertools import combinations

import numpy as np
import pytest

from fullrank import InvalidCodeError, analyse, code_from_matrix
from fullrank.codes.own import limits, proof
from fullrank.codes.own.code import decode_definition, load
from fullrank.codes.own.losses import survey
from fullrank.codes.own.study import estimated_losses
from fullrank.pieces.folder import FolderDecoder, encode_to_folder
from tests.storage.codes.own.support import code_of, wide_lrc
from tests.storage.codes.own.test_study import random_code
from tests.storage.codes.support import carry_out, galois_rank, sample_bytes, subsets


def as_wide(monkeypatch, **fields):
    """Return a small code, analysed as if its losses were too many to try."""
    with monkeypatch.context() as patch:
        patch.setattr(limits, "is_wide", lambda *shape: True)
        return code_of(**fields)


@pytest.mark.parametrize("has_time", [True, False])
@pytest.mark.parametrize(
    "seed", [*range(1, 3), *(pytest.param(x, marks=pytest.mark.slow) for x in range(3, 40))]
)
def test_no_set_of_pieces_is_said_to_survive_more_than_it_does(seed, has_time, monkeypatch):
    exact = random_code(seed)[1]
    if not has_time:
        monkeypatch.setattr(proof, "MAX_WORK", 0)
    wide = as_wide(monkeypatch, parity=exact.construction.parity, alpha=exact.alpha)
    assert wide.survives() == exact.survives() if wide.survives_exact else not has_time
    for left in subsets(range(exact.n)):
        assert min(exact.survives(left), 1) <= wide.survives(left) <= exact.survives(left)
        assert wide.construction.rank(left) == exact.construction.rank(left)
    assert not exact.can_decode(set(range(exact.n)) - set(wide.construction.bounds.fatal))


@pytest.mark.parametrize("seed", range(12))
def test_the_proof_meets_the_first_fatal_set_at_the_size_where_the_survey_does(seed):
    rng = np.random.default_rng(seed)
    alpha, most, k = (2, 4, 6) if seed % 3 == 0 else (1, 7, 9)
    parity = rng.integers(0, rng.choice([4, 256]), (most * alpha, k * alpha), dtype=np.uint8)
    checks = np.hstack([parity, np.eye(most * alpha, dtype=np.uint8)])
    known = survey(checks, alpha).fatal
    distance = int(known[0]).bit_count() if len(known) else most + 1
    survives, fatal = proof.prove(checks, alpha, tuple(range(most + 1)))
    assert survives + 1 == len(fatal) == distance
    assert galois_rank(checks[:, proof.columns_of(fatal, alpha)]) < distance * alpha


def test_a_cauchy_matrix_is_known_to_be_mds_and_one_with_a_slip_is_not():
    parity = wide_lrc(20, 1, 19)
    assert code_of(parity=parity).survives() == 20
    small = wide_lrc(5, 1, 3)
    for row, column, value in np.random.default_rng(0).integers([4, 5, 256], size=(150, 3)):
        changed = small.astype(np.uint8)
        changed[row, column] = value
        known = survey(np.hstack([changed, np.eye(4, dtype=np.uint8)]), 1).fatal
        assert proof.cauchy_rows(changed) < min([5, *np.bitwise_count(known)])


def test_estimates_are_seeded_and_their_intervals_hold_the_exact_shares(monkeypatch):
    parity = wide_lrc(12, 3, 2)
    exact, wide = analyse(code_of(parity=parity)), as_wide(monkeypatch, parity=parity)
    report = analyse(wide, samples=1000)
    assert report.decodable == exact.decodable[:3]
    assert report == analyse(wide, samples=1000) != analyse(wide, samples=1000, seed=1)
    held = [
        estimate.low < known.fraction < estimate.high < estimate.low + 0.07
        for seed in range(30)
        for estimate, known in zip(
            estimated_losses(wide, 1000, seed), exact.decodable[3:], strict=True
        )
    ]
    assert 52 <= sum(held) <= len(held) == 60
    assert [x.traffic for x in report.repairs] == [x.traffic for x in exact.repairs]


@pytest.mark.parametrize(
    ("k", "globals_"), [(48, 3), pytest.param(96, 5, marks=pytest.mark.slow)], ids=["55", "105"]
)
def test_a_wide_lrc_has_the_distance_and_the_groups_of_its_design(k, globals_):
    code = code_from_matrix(parity=wide_lrc(k, 4, globals_))
    report = analyse(code, samples=500)
    assert (report.sampled, report.survives_exact, report.distance) == (True, True, globals_ + 2)
    checks = code.construction.checks
    assert galois_rank(checks[:, report.fatal_loss]) < len(report.fatal_loss) == report.distance
    assert {x.traffic for x in report.repairs[: k + 4]} == {k // 4}
    data, rng = sample_bytes(3 * k), random.Random(k)
    pieces = code.encode(data)
    assert carry_out(code.plan_repair([5]), pieces) == ({5: pieces[5]}, k // 4)
    for _ in range(12):
        lost = rng.sample(range(code.n), code.n - k)
        left = {x: pieces[x] for x in range(code.n) if x not in lost}
        assert code.can_decode(left) == (galois_rank(checks[:, lost]) == len(lost))
        assert not code.can_decode(left) or code.decode(left, size=len(data)) == data


def test_a_fatal_set_that_no_sample_meets_still_bounds_what_is_survived():
    parity = np.random.default_rng(3).integers(1, 256, (6, 64))
    parity[:, 63] = parity[:, 17] ^ parity[:, 40]
    report = analyse(code_of(parity=parity), samples=200)
    assert (report.survives, report.fatal_loss) == (2, [17, 40, 63])
    assert (report.estimates[0].lost, report.estimates[0].fraction) == (3, 1)


def test_loading_a_wide_code_or_decoding_its_pieces_proves_nothing_again(monkeypatch, tmp_path):
    code = code_of(parity=wide_lrc(64, 2, 1))
    monkeypatch.delattr("fullrank.codes.own.code.prove")
    decode_definition.cache_clear()
    assert load(code.definition).survives() == 2
    paths = encode_to_folder(io.BytesIO(sample_bytes(5000)), tmp_path, code).pieces
    for index in (0, 1, 40):
        paths[index].unlink()
    with closing(FolderDecoder(tmp_path)) as decoder:
        assert b"".join(decoder.chunks()) == sample_bytes(5000)


def test_a_wide_array_code_needs_k_pieces_of_full_rank_first(monkeypatch):
    a, b, c, d = np.eye(4, dtype=int)
    pieces = [[a, b], [a, c], [b, d]]
    assert all(galois_rank(np.vstack(x)) < 4 for x in list(combinations(pieces, 2))[:2])
    with pytest.raises(InvalidCodeError, match="Put k that do first"):
        as_wide(monkeypatch, generator=pieces)
