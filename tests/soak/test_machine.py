"""The state machine's short runs. `make soak` is the long one."""

import pytest

from tests.soak import operations
from tests.soak.plan import CODES, FAULTS, MOMENTS, OPERATIONS, plan
from tests.soak.run import soak

# Enough to deal every card of each deck.
SHORT = {"operations": 240, "faults": sum(FAULTS.values())}


@pytest.mark.slow
async def test_the_store_agrees_with_a_dictionary_through_every_kind_of_fault(tmp_path):
    figures = await soak(tmp_path, 10, **SHORT)
    assert figures.failure is None, figures.failure
    assert set(+figures.operations) == {*OPERATIONS, "overwrite", "not_found"} - {"together"}
    assert set(+figures.faults) == set(FAULTS)
    assert set(figures.faults_amid) == set(MOMENTS) - {None}
    assert set(figures.files_by_code) == set(CODES)
    assert set(figures.files_by_extents) == {"0", "1", "2", "3"}
    assert figures.concurrent_groups and figures.refusals["put 507"] and figures.cut_off
    assert figures.pieces_rebuilt and figures.pieces_moved


def test_the_steps_depend_on_the_seed_alone():
    assert plan(7, **SHORT) == plan(7, **SHORT) != plan(8, **SHORT)


async def test_a_wrong_byte_fails_the_run_and_the_failure_says_how_to_replay_it(
    tmp_path, monkeypatch
):
    upload = operations._upload

    def spoiling(world, key, file, content):
        return upload(world, key, file, bytes(byte ^ 1 for byte in content[:1]) + content[1:])

    monkeypatch.setattr(operations, "_upload", spoiling)
    figures = await soak(tmp_path, 3, operations=6, faults=0)
    assert figures.wrong_bytes_served == 1
    assert "came with 1 wrong bytes" in figures.failure
    assert figures.failure.endswith("make soak SEED=3 OPERATIONS=6 FAULTS=0")
