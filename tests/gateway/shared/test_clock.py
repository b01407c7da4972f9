"""Gateways that share a catalog share its clock."""

import pytest

from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.upkeep import gateways, moving
from fullrank_gateway.catalog.upkeep.gateways import Gateway
from tests.clocks import DAY, YEAR, WallClock, pass_time
from tests.gateway.shared.support import heartbeat


async def test_a_gateway_follows_the_others_whatever_its_date(pair):
    first, second = await pair(2)
    with second.clock.jump(YEAR):
        await second.start_gateway([])
        await heartbeat(second)
    before = second.catalog.time()
    await pass_time(DAY, first)
    await second.catalog.save_time()
    await first.catalog.save_time()
    for gateway in (first, second):
        assert gateway.catalog.time() == pytest.approx(before + DAY, abs=60)


async def test_a_catalog_that_is_copied_over_another_brings_its_clock(catalog_url, tmp_path):
    async with open_catalog(tmp_path / "source.db") as source:
        async with open_catalog(catalog_url, wall_clock=WallClock(YEAR)) as target:
            await moving.copy(source, target)
        async with open_catalog(catalog_url) as target:
            assert target.time() == pytest.approx(source.time(), abs=60)


async def test_a_killed_gateway_is_waited_out_though_the_clock_stood_still(catalog_url):
    async with open_catalog(catalog_url) as catalog:
        killed = Gateway("id", "host", "version", catalog.time(), 0, "")
        await catalog.write(gateways.check_in, killed)
    async with open_catalog(catalog_url) as catalog:
        await moving.await_unused(catalog, 0.3)
        assert catalog.time() > killed.seen + 0.3
