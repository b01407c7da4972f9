"""Ids sort as bytes, in a database whose locale puts "aa" after "z"."""

from random import Random

import pytest
from sqlalchemy import Text, select

from fullrank_gateway.catalog import schema
from tests.gateway.healing.support import assert_whole, put_files, run, status
from tests.gateway.test_releases import check_everything
from tests.ids import seeded_ids
from tests.releases.frozen import RELEASES, frozen_cluster

pytestmark = pytest.mark.postgresql


@pytest.fixture
def danish(postgresql):
    with postgresql.database("LOCALE_PROVIDER icu ICU_LOCALE 'da-DK' TEMPLATE template0") as url:
        assert postgresql.execute("SELECT 'aa' > 'ff'", url.rpartition("/")[2]) == [(True,)]
        yield url


def collations(connection):
    query = """
    SELECT table_name, column_name, collation_name FROM information_schema.columns
    WHERE table_schema = current_schema() AND table_name <> 'alembic_version'
        AND data_type IN ('text', 'character varying')
    """
    return set(map(tuple, connection.exec_driver_sql(query)))


def expected_collations():
    columns = (column for table in schema.metadata.tables.values() for column in table.columns)
    return {(x.table.name, x.name, "C") for x in columns if isinstance(x.type, Text)}


class StartingWith(Random):
    def __init__(self, digits):
        super().__init__(digits)
        self.start = int(digits, 16) << 24

    def getrandbits(self, bits):
        return self.start if bits == 32 else super().getrandbits(bits)


async def test_a_sweep_finds_every_piece(launch, danish):
    cluster, files = await launch(2, catalog_url=danish, inventory_page=3), {}
    for start in ("00", "aa", "ab", "ff"):
        cluster.ids = seeded_ids(StartingWith(start))
        await cluster.start_gateway()
        files |= await put_files(cluster, 2, 100, "rep-2", prefix=start)
    extents = await cluster.catalog.read(lambda x: x.scalars(select(schema.extents.c.id)).all())
    assert {extent[:2] for extent in extents} == {"00", "aa", "ab", "ff"}
    await cluster.services.sweeper.sweep()
    await assert_whole(cluster, files, survives=1)
    assert (await run(cluster, "scrubs"))["checked_pieces"] == 16
    assert (await status(cluster))["state"] == "ok"
    assert await cluster.catalog.read(collations) == expected_collations()


@pytest.mark.parametrize("release", RELEASES)
async def test_a_catalog_of_a_release_is_put_in_order(danish, tmp_path, release):
    async with frozen_cluster(release, tmp_path, danish) as cluster:
        await cluster.start_gateway()
        assert await cluster.catalog.read(collations) == expected_collations()
        await check_everything(cluster)
