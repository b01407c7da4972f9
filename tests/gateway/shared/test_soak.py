"""Short runs of the soak with two gateways. `make soak DATABASE=postgresql` is the long one."""

import pytest

from fullrank_gateway.catalog.journal import history
from tests.harness import NEVER
from tests.soak import reordering
from tests.soak.run import soak

pytestmark = pytest.mark.postgresql

KINDS = "restart", "kill", "expel", "lagging_standby", "overtaken_sweep", "oracle"


async def test_two_gateways_agree_with_the_model_though_their_commits_overtake_each_other(
    tmp_path, database
):
    figures, failure = await soak(tmp_path, 2, 200, 13, KINDS, database)
    assert failure is None, failure
    assert set(figures.faults) >= set(KINDS) - {"oracle"}
    assert figures.overtaken_commits and figures.oracle_runs
    assert len(figures.changes_by_gateway) == 2


async def test_a_sweep_that_assumes_the_order_of_commits_revives_a_file_and_fails_the_run(
    tmp_path, database, monkeypatch
):
    monkeypatch.setattr(history, "settled", lambda catalog: catalog.read(history.highest))
    # Such a sweep waits for no commit, so the soak need not guess when it has begun to wait.
    monkeypatch.setattr(reordering, "WAIT_SECONDS", NEVER)
    figures, failure = await soak(tmp_path, 0, 5, 1, ["overtaken_sweep"], database)
    assert (figures.overtaken_commits, figures.revived) == (1, 1), failure
    assert "in overtaken_sweep" in failure
    assert failure.endswith("--kinds overtaken_sweep --database postgresql")
