"""A database that answers and does not work, and the move to another of the URL's hosts."""

import asyncio
import logging
import time
from contextlib import closing, suppress
from unittest import mock

import psycopg
import pytest
from sqlalchemy import event
from sqlalchemy.exc import DBAPIError

from fullrank.errors import SetupError
from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.postgresql import (
    PostgreSQL,
    connection,
    locking,
    monitor,
    options,
    probe,
    reserve,
)
from fullrank_gateway.errors import CatalogAwayError
from tests.clocks import YEAR
from tests.gateway.api.rest.support import problem
from tests.harness import NEVER, eventually, path_of
from tests.postgresql import PASSWORD, running_postgresql
from tests.relay import running_relay

pytestmark = pytest.mark.postgresql

LIVELY = {"heartbeat_interval": 0.05, "probe_interval": 0.1}
AWAITING_STANDBY = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture(autouse=True)
def short_deadlines(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "fullrank.catalog")
    monkeypatch.setattr(monitor, "PING_SECONDS", 0.05)
    monkeypatch.setattr(probe, "PATIENCE_SECONDS", 2)
    monkeypatch.setattr(connection, "DEADLINE_SECONDS", 2)


@pytest.fixture
def primary():
    with running_postgresql() as server:
        yield server


@pytest.fixture
def standby(primary):
    with running_postgresql(standby_of=primary) as server:
        primary.configure(synchronous_standby_names="*")
        yield server


def url_of(*hosts, database="postgres", role="fullrank"):
    addresses = ",".join(f"127.0.0.1:{host.port}" for host in hosts)
    return f"postgresql://{role}:{PASSWORD}@{addresses}/{database}?connect_timeout=2"


def name_of(url):
    return url.rpartition("/")[2]


def logged(caplog):
    return [each.message for each in caplog.records if each.name == "fullrank.catalog"]


async def with_file(launch, url, **tuning):
    cluster = await launch(2, catalog_url=url, **LIVELY | tuning)
    await cluster.put("file", b"old", "rep-2")
    return cluster


async def overwrite(cluster):
    return await cluster.http.put(path_of("file"), content=b"new", params={"code": "rep-2"})


async def is_ready(cluster):
    return (await cluster.http.get("/readyz")).status_code == 200


async def assert_named(cluster, caplog, cause, *, readable=True):
    async def is_in_status():
        response = await cluster.http.get("/v1/status")
        return cause in response.text and response.status_code == (200 if readable else 503)

    await eventually(is_in_status)
    assert any(cause in line for line in logged(caplog))
    assert not await is_ready(cluster)
    # Many times, as the gateway's own writes keep failing meanwhile.
    for _ in range(20 if readable else 0):
        assert await cluster.get("file") == b"old"
        await asyncio.sleep(0.01)


async def assert_recovers(cluster):
    await eventually(lambda: is_ready(cluster))
    await cluster.put("file", b"newest", "rep-2")
    assert await cluster.get("file") == b"newest"
    assert (await cluster.json("/v1/status"))["problems"] == []


def owner_url(postgresql, database):
    """Return a URL whose role owns the database, and is no superuser."""
    name = name_of(database)
    postgresql.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
    postgresql.execute(f"ALTER DATABASE {name} OWNER TO {name}")
    return url_of(postgresql, database=name, role=name)


async def test_a_first_host_that_falls_silent_under_load_costs_one_outage(
    launch, postgresql, database, caplog
):
    answers = []

    async def client(key):
        while True:
            response = await cluster.http.put(path_of(key), content=b"", params={"code": "rep-2"})
            answers.append(response.is_success)
            await asyncio.sleep(0.05)

    with running_relay(postgresql.port) as first:
        cluster = await with_file(launch, url_of(first, postgresql, database=name_of(database)))
        clients = [asyncio.create_task(client(f"file{number}")) for number in range(12)]
        try:
            await eventually(lambda: len(answers) > 12)
            first.silent = True
            await eventually(lambda: False in answers)
            await eventually(lambda: all(answers[-36:]))
            recovered = len(answers)
            # Longer than a ping and an attempt to connect may take together.
            await asyncio.sleep(5)
        finally:
            for task in clients:
                task.cancel()
            await asyncio.wait(clients)
    assert answers[recovered:] and all(answers[recovered:])
    away, moved, back = logged(caplog)
    assert "does not answer" in away and f"port {postgresql.port}" in moved and "back" in back


async def test_a_gateway_starts_past_a_silent_host_and_a_standby(launch, primary, standby):
    with running_relay(primary.port) as silent:
        silent.silent = True
        cluster = await with_file(launch, url_of(silent, standby, primary))
        await cluster.stop_gateway()
    cluster.catalog_url = url_of(standby)
    with pytest.raises(SetupError, match="standby"):
        await cluster.start_gateway()


async def test_one_connection_that_falls_silent_is_given_up(launch, postgresql, database):
    with running_relay(postgresql.port) as relay:
        cluster = await with_file(launch, url_of(relay, database=name_of(database)))

        def query_into_silence(session):
            relay.mute(session.exec_driver_sql("SELECT inet_client_port()").scalar())
            session.exec_driver_sql("SELECT 1")

        with pytest.raises(CatalogAwayError, match="does not answer"):
            await cluster.catalog.read(query_into_silence)
        await assert_recovers(cluster)
        await cluster.stop_gateway()


async def test_a_query_that_the_server_works_on_may_take_longer(launch, database, caplog):
    cluster = await with_file(launch, database)
    await cluster.catalog.read(lambda x: x.exec_driver_sql("SELECT pg_sleep(3)"))
    assert logged(caplog) == []


@pytest.mark.parametrize("remedy", ["returns", "is promoted"])
async def test_a_synchronous_standby_that_is_gone(launch, primary, standby, caplog, remedy):
    # With no heartbeats, the commit that waits is the upload's.
    cluster = await with_file(launch, url_of(primary, standby), heartbeat_interval=NEVER)
    standby.stop()
    assert "takes no changes" in problem(await overwrite(cluster), 503)
    await assert_named(cluster, caplog, "no synchronous standby")
    # They do not pile up: a gateway has three writes under way at most.
    assert 1 <= len(primary.execute(AWAITING_STANDBY)) <= 3
    if remedy == "is promoted":
        standby.promote_at_start()
    await asyncio.to_thread(standby.start)
    await assert_recovers(cluster)
    assert bool(primary.execute(AWAITING_STANDBY)) == (remedy == "is promoted")
    await cluster.stop_gateway()


async def test_a_commit_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged(
    launch, primary, monkeypatch
):
    monkeypatch.setattr(connection, "DEADLINE_SECONDS", 60)
    cluster = await with_file(launch, url_of(primary), heartbeat_interval=NEVER)
    primary.configure(synchronous_standby_names="absent")
    # Commits begin to wait once this process has taken the setting up.
    primary.execute("CHECKPOINT")
    upload = asyncio.create_task(overwrite(cluster))
    while not upload.done():
        primary.execute(f"SELECT pg_cancel_backend(pid) FROM ({AWAITING_STANDBY}) AS waiting")
        await asyncio.sleep(0.02)
    assert "was cancelled" in problem(await upload, 503)
    primary.configure(synchronous_standby_names="")
    await assert_recovers(cluster)
    await cluster.stop_gateway()


@pytest.mark.parametrize("remedy", ["undone", "switchover"])
async def test_a_primary_that_turns_read_only(launch, primary, caplog, remedy):
    cluster = await with_file(launch, url_of(primary))
    with running_postgresql(standby_of=primary) as second:
        cluster.catalog_url = url_of(primary, second)
        await cluster.start_gateway()
        primary.configure(default_transaction_read_only="on")
        await assert_named(cluster, caplog, "read-only")
        assert "read-only" in problem(await overwrite(cluster), 503)
        if remedy == "undone":
            primary.configure(default_transaction_read_only="off")
        else:
            second.execute("SELECT pg_promote()")
        await assert_recovers(cluster)
        assert any(f"port {second.port}" in x for x in logged(caplog)) == (remedy == "switchover")
        await cluster.stop_gateway()


async def test_a_gateway_that_is_left_on_the_old_primary_serves_no_old_file(pair, primary):
    first, second = await pair(2, catalog_url=url_of(primary), **LIVELY)
    await first.put("file", b"old", "rep-2")
    with running_postgresql(standby_of=primary) as new, running_relay(new.port) as way:
        way.silent = True
        first.catalog_url, second.catalog_url = url_of(primary, new), url_of(primary, way)
        for gateway in (first, second):
            await gateway.start_gateway()
        primary.configure(default_transaction_read_only="on")
        await eventually(lambda: first.catalog.problem() and second.catalog.problem())
        new.execute("SELECT pg_promote()")
        await eventually(lambda: is_ready(first))
        await first.put("file", b"new", "rep-2")
        # It raises if it joins a probe that has seen the new epoch, and not yet the new change.
        with suppress(CatalogAwayError):
            await second.cluster.refresh()
        problem(await second.http.get(path_of("file")), 503)
        way.silent = False
        await eventually(lambda: is_ready(second))
        assert await second.get("file") == b"new"
        for gateway in (first, second):
            await gateway.stop_gateway()


async def test_a_former_primary_is_not_moved_to(launch, primary, caplog):
    cluster = await with_file(launch, url_of(primary))
    with running_postgresql(standby_of=primary) as outdated:
        outdated.execute("SELECT pg_promote()")
        cluster.catalog_url = url_of(primary, outdated)
        await cluster.start_gateway()
        await cluster.put("later", b"data", "rep-2")
        primary.configure(default_transaction_read_only="on")
        await assert_named(cluster, caplog, "read-only")
        assert await cluster.get("later") == b"data"
        await cluster.stop_gateway()


async def test_a_full_disk_refuses_growth_and_deletes_in_the_reserve(
    launch, postgresql, database, caplog, monkeypatch
):
    def held():
        return postgresql.execute(size, name_of(database))[0][0]

    monkeypatch.setattr(reserve, "TABLES", reserve.TABLES[:2])
    size = "SELECT sum(pg_relation_size(oid)) FROM pg_class WHERE relname ~ '^fullrank_reserve'"
    cluster = await with_file(launch, database)
    await cluster.put("unwanted", b"data", "rep-2")
    await eventually(lambda: held() == 2 << 20)
    with monkeypatch.context() as patch:
        patch.setattr(reserve, "TAKE_ROOM", "DO 'BEGIN RAISE disk_full; END'")
        patch.setattr(reserve, "has_room_inside", lambda _: False)
        postgresql.execute(
            f"""
            CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF ({size}) > {held() - 100_000} THEN RAISE disk_full; END IF; RETURN NULL;
            END $$;
            CREATE TRIGGER is_full BEFORE UPDATE ON versions EXECUTE FUNCTION no_room();
            """,
            name_of(database),
        )
        assert (await cluster.http.delete(path_of("unwanted"))).status_code == 204
        assert held() < 2 << 20
        assert "disk is full" in problem(await overwrite(cluster), 507)
        assert "disk is full" in (await cluster.http.get("/v1/status")).text
        assert any("disk is full" in line for line in logged(caplog))
        assert await is_ready(cluster)
        assert (await cluster.http.get("/v1/catalog")).status_code == 200
        postgresql.execute("DROP FUNCTION no_room CASCADE", name_of(database))
    await eventually(lambda: held() == 2 << 20)
    await assert_recovers(cluster)


async def test_deletes_make_room_for_uploads_inside_the_tables(
    launch, postgresql, database, monkeypatch
):
    def ask(statement):
        """The server counts a session's rows when it ends."""
        return postgresql.execute(statement, name_of(database))

    def has_room():
        reserve.vacuum(ask)
        return reserve.has_room_inside(ask)

    monkeypatch.setattr(reserve, "TABLES", reserve.TABLES[:1])
    await (await with_file(launch, database)).stop_gateway()
    reserve.grow(ask)
    ask(
        "INSERT INTO extents SELECT id || number, version, number, size, row_bytes, digest,"
        " piece_digests, nodes, copies, node_set FROM extents, generate_series(2, 5000) AS number"
    )
    await eventually(lambda: not has_room())
    ask("DELETE FROM extents WHERE start % 2 = 0")
    await eventually(has_room)


@pytest.mark.parametrize(
    ("statement", "readable"),
    [
        (locking.WRITE_LOCK, True),
        ("SELECT * FROM files FOR UPDATE", True),
        ("LOCK TABLE versions IN SHARE MODE", True),
        ("LOCK TABLE files", False),
        ("LOCK TABLE alembic_version", False),
    ],
)
async def test_a_lock_that_is_held_for_ever(
    launch, postgresql, database, caplog, statement, readable
):
    cluster = await with_file(launch, owner_url(postgresql, database))
    with closing(psycopg.connect(database)) as holder:
        await asyncio.to_thread(holder.execute, statement)
        assert "lock" in problem(await overwrite(cluster), 503)
        await assert_named(cluster, caplog, f"session {holder.info.backend_pid}", readable=readable)
    await assert_recovers(cluster)


async def test_gateways_that_queue_for_the_write_lock_are_no_problem(launch, postgresql, database):
    await (await with_file(launch, database)).stop_gateway()
    waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    with (
        closing(psycopg.connect(database)) as first,
        closing(psycopg.connect(database)) as second,
        closing(probe.Probe(options.parse(database))) as asker,
    ):
        first.execute(locking.WRITE_LOCK)
        second.pgconn.send_query(locking.WRITE_LOCK.encode())
        await eventually(lambda: postgresql.execute(waiting))
        assert asker.locks() == []


async def test_connections_are_kept_after_a_loss_during_a_clock_jump(database):
    def session_of(link):
        return link.exec_driver_sql("SELECT pg_backend_pid()").scalar()

    def end_session(link):
        link.exec_driver_sql("SELECT pg_terminate_backend(pg_backend_pid())")

    async with open_catalog(database) as catalog:
        # SQLAlchemy's pool reads the machine's date, and not the gateway's.
        with (
            mock.patch("time.time", return_value=time.time() + YEAR),
            pytest.raises(CatalogAwayError),
        ):
            await catalog.read(end_session)
        assert len({await catalog.read(session_of) for _ in range(20)}) <= 7


async def test_a_lock_on_a_table_is_noticed_with_no_request(launch, database, caplog):
    cluster = await with_file(launch, database)
    with closing(psycopg.connect(database)) as holder:
        holder.execute("LOCK TABLE part_lists")
        await eventually(lambda: logged(caplog))
        assert not await is_ready(cluster)
    await assert_recovers(cluster)


async def test_connections_that_are_used_up(launch, postgresql, database, caplog):
    cluster, name = await with_file(launch, owner_url(postgresql, database)), name_of(database)
    sessions = f"SELECT pid FROM pg_stat_activity WHERE usename = '{name}'"
    await eventually(lambda: len(postgresql.execute(sessions)) >= 6)
    postgresql.execute(f"ALTER ROLE {name} CONNECTION LIMIT 3")
    await asyncio.gather(*(cluster.put(f"file{number}", b"", "rep-2") for number in range(12)))
    assert await asyncio.gather(*(cluster.get("file") for _ in range(12))) == [b"old"] * 12
    assert logged(caplog) == []
    postgresql.execute(f"SELECT pg_terminate_backend(pid) FROM ({sessions}) AS sessions")
    await eventually(lambda: any("takes no more connections" in x for x in logged(caplog)))
    assert "too many connections" in (await cluster.http.get("/v1/status")).text
    assert not await is_ready(cluster)
    postgresql.execute(f"ALTER ROLE {name} CONNECTION LIMIT -1")
    await assert_recovers(cluster)


async def test_a_server_that_falls_silent_amid_a_migration_ends_the_start(
    postgresql, database, monkeypatch
):
    def migrate(session):
        relay.silent = True
        session.exec_driver_sql("SELECT 1")

    async def start():
        async with open_catalog(url_of(relay, database=name_of(database))):
            pass

    monkeypatch.setattr(versioning, "migrate", migrate)
    with running_relay(postgresql.port) as relay:
        starting = asyncio.create_task(start())
        await eventually(starting.done)
    with pytest.raises(SetupError, match="does not answer"):
        await starting


async def test_a_server_that_changes_while_a_connection_opens_counts_as_away(database):
    backend, opened = PostgreSQL(database), []

    @event.listens_for(backend.engine, "connect")
    def retire(connection, _):
        opened.append(connection)
        connection.generation = None

    try:
        with pytest.raises(DBAPIError) as refusal:
            backend.connect()
        assert len(opened) == 2
        assert isinstance(backend.failure(refusal.value), CatalogAwayError)
        event.remove(backend.engine, "connect", retire)
        with backend.connect() as connection:
            assert connection.exec_driver_sql("SELECT 1").scalar_one() == 1
    finally:
        backend.close()
