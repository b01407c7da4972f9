"""Whatever is written, the kept totals say what the rows say."""

import pytest

from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.totals import folding
from tests.gateway.catalog.churn import Churn
from tests.totals import assert_totals_right

SEEDS = [*range(2), *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 12))]


@pytest.fixture
async def catalog(tmp_path, catalog_url):
    async with open_catalog(catalog_url or tmp_path / "catalog.db") as opened:
        yield opened


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_totals_equal_a_recount_after_any_writes(catalog, seed):
    churn = Churn(seed)
    await catalog.write(churn.found)
    for _ in range(15):
        for _ in range(10):
            await catalog.write(churn.step)
        await catalog.read(assert_totals_right)
    await catalog.write(folding.fold_all)
    await catalog.read(assert_totals_right)
