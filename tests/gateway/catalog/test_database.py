import asyncio

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import insert, select, text

from fullrank.errors import NewerFormatError, SetupError
from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.errors import ConflictError, UnavailableError


@pytest.fixture
def place(tmp_path, catalog_url):
    return catalog_url or tmp_path / "odd ?#% name.db"


ADD_RUN = Statement(insert(schema.runs), "id", "last_number")


@pytest.fixture(params=["write", "write_upkeep", "write_alongside", "write_in_order"])
def method(request):
    return request.param


def add_run(connection, name, refuse=False):
    ADD_RUN.run(connection, id=name, last_number=0)
    if refuse:
        raise ConflictError(name)


def runs(connection):
    return sorted(connection.scalars(select(schema.runs.c.id)))


async def test_a_new_catalog_has_the_schema_that_the_queries_use(place):
    def differences(connection):
        # PostgreSQL's reserve is made while the catalog is open.
        only_own = {"include_name": lambda name, *_: "fullrank_reserve" not in str(name)}
        context = MigrationContext.configure(connection, opts=only_own)
        assert context.get_current_revision() == str(versioning.FORMAT_VERSION)
        return compare_metadata(context, schema.metadata)

    for _ in range(2):
        async with open_catalog(place) as catalog:
            assert await catalog.read(differences) == []


async def test_a_format_from_before_the_first_release_is_refused(place):
    async with open_catalog(place) as catalog:
        await catalog.write(lambda c: c.execute(text("UPDATE alembic_version SET version_num = 3")))
    with pytest.raises(SetupError, match="format version 3, which no release wrote"):
        async with open_catalog(place):
            pass


async def test_a_newer_catalog_is_refused(place):
    async with open_catalog(place) as catalog:
        await catalog.write(
            lambda c: c.execute(text("UPDATE alembic_version SET version_num = '99'"))
        )
    with pytest.raises(NewerFormatError, match="The catalog has format version 99"):
        async with open_catalog(place):
            pass


async def test_a_file_that_is_no_catalog_is_refused_in_one_line(tmp_path):
    (tmp_path / "catalog.db").write_bytes(b"rubbish" * 1000)
    with pytest.raises(SetupError, match=r"^[^\n]*not a database[^\n]*fullrank catalog rebuild`.$"):
        async with open_catalog(tmp_path / "catalog.db"):
            pass


async def test_sqlite_syncs_each_commit(tmp_path):
    async with open_catalog(tmp_path / "catalog.db") as catalog:
        for pragma, expected in {
            "synchronous": 2,
            "journal_mode": "wal",
            "foreign_keys": 1,
        }.items():
            assert (
                await catalog.write(lambda c, p: c.scalar(text(f"PRAGMA {p}")), pragma) == expected
            )


async def test_a_refused_write_leaves_no_trace_and_spares_those_that_share_its_sync(place, method):
    async with open_catalog(place) as catalog:
        writes = [getattr(catalog, method)(add_run, name, refuse=name == "b") for name in "abc"]
        results = await asyncio.gather(*writes, return_exceptions=True)
        assert [type(result) for result in results] == [type(None), ConflictError, type(None)]
        assert await catalog.read(runs) == ["a", "c"]


async def test_a_write_that_the_database_refuses_is_an_error_for_its_whole_batch(place, method):
    async with open_catalog(place) as catalog:
        writes = [getattr(catalog, method)(add_run, name) for name in "abb"]
        results = await asyncio.gather(*writes, return_exceptions=True)
        assert all(isinstance(result, UnavailableError) for result in results)
        await catalog.write(add_run, "later")
        assert await catalog.read(runs) == ["later"]


async def test_a_look_up_sees_every_write_that_has_returned(place, method):
    query = Statement(select(schema.runs.c.id).order_by(schema.runs.c.id.desc()))
    async with open_catalog(place) as catalog:
        for name in "abc":
            await getattr(catalog, method)(add_run, name)
            assert (await catalog.look_up(query.first)).id == name


async def test_a_look_up_that_the_database_refuses_is_an_error_and_no_more(place):
    async with open_catalog(place) as catalog:
        await catalog.write(lambda x: x.execute(text("DROP TABLE scrub")))
        with pytest.raises(UnavailableError, match=r"The catalog .*scrub"):
            await catalog.look_up(Statement(select(schema.scrub)).rows)
        assert await catalog.look_up(runs) == []


async def test_a_read_sees_one_snapshot(place):
    loop = asyncio.get_running_loop()

    def read_twice(connection):
        first = runs(connection)
        asyncio.run_coroutine_threadsafe(catalog.write(add_run, "between"), loop).result()
        return first, runs(connection)

    async with open_catalog(place) as catalog:
        assert await catalog.read(read_twice) == ([], [])
        assert await catalog.read(runs) == ["between"]


@pytest.mark.parametrize("reading", ["read", "look_up"])
async def test_a_query_that_fails_halfway_leaves_no_old_snapshot_behind(place, reading):
    def fail_halfway(connection):
        rows = connection.execute(select(schema.runs))
        raise ConflictError(next(rows).id)

    async with open_catalog(place) as catalog:
        for name in "abc":
            await catalog.write(add_run, name)
        with pytest.raises(ConflictError) as kept:
            await getattr(catalog, reading)(fail_halfway)
        await catalog.write(add_run, "d")
        assert await getattr(catalog, reading)(runs) == [*"abcd"], kept
