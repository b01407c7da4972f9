"""Choosing the server that all connections go to, and noticing when it fails.

libpq would choose anew for each connection. Each would then wait for a silent first host, and two
could end up on different servers. So one thread chooses, and checks its choice every second.
"""

import logging
import threading
import time
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Generic, TypeVar

import psycopg
from psycopg.conninfo import conninfo_attempts
from sqlalchemy import create_engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import DisconnectionError

from fullrank.errors import NewerFormatError
from fullrank_gateway.catalog.engine.backend import cause_of
from fullrank_gateway.catalog.engine.postgresql import connection as connections
from fullrank_gateway.catalog.engine.postgresql import problems
from fullrank_gateway.catalog.engine.postgresql.connection import Connection, NoAnswerError
from fullrank_gateway.catalog.engine.postgresql.options import Options
from fullrank_gateway.catalog.engine.postgresql.probe import Lock, Probe, Writer
from fullrank_gateway.catalog.engine.postgresql.problems import Kind, Problem

log = logging.getLogger("fullrank.catalog")

Finding = TypeVar("Finding", bound=Hashable)

PING_SECONDS = 1.0
# A gateway that is silent for this long in the middle of a write is cut off from the database.
# That is well below the time for which the others wait for its locks.
STALL_SECONDS = 4.0
# For a catalog's four reading threads and its three writing ones. They are opened before they are
# needed, so that other programs cannot use them up.
_CONNECTIONS_NEEDED = 7
_POOL_SIZE = 9
_REPLACED = "replaced"
_SILENT = Problem(Kind.AWAY, "it does not answer")
_SILENCES = (NoAnswerError, psycopg.errors.ConnectionTimeout)


class Monitor:
    def __init__(self, options: Options) -> None:
        self.problem: Problem | None = None
        # Goes up whenever the server may have become another, or have lost changes.
        self.generation = 0
        # The connection that was used last has its statements prepared, and its caches warm.
        self.engine = create_engine(
            "postgresql+psycopg://", creator=self._connect, pool_size=_POOL_SIZE, pool_use_lifo=True
        )
        event.listen(self.engine, "checkout", self._require_current)
        event.listen(self.engine, "close", self._forget)
        event.listen(self.engine, "handle_error", self._retire_pool)
        self._options = options
        self._server: Options = {}
        self._probe: Probe | None = None
        # How far the changes on the chosen server have been seen to go.
        self._progress = 0, 0
        self._open: set[Connection] = set()
        self._locks: _Persistence[Lock] = _Persistence()
        self._stalls: _Persistence[Writer] = _Persistence()
        self._idle_waits: _Persistence[tuple[Connection, float]] = _Persistence()
        self._reporting = threading.RLock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="catalog-monitor", daemon=True)

    def choose(self) -> None:
        """Take the first server that takes writes, or else the one that comes nearest to that.

        Using that one then fails with its own cause, or waits for another gateway's migration.
        """
        servers = conninfo_attempts(self._options)
        self._server, mildest = servers[0], Kind.AWAY
        for server in servers if servers[1:] else ():
            probe, problem = self._examine(server, None)
            if probe:
                probe.close()
            if problem is None or problem.kind < mildest:
                self._server = server
                if problem is None:
                    return
                mildest = problem.kind

    @contextmanager
    def while_answering(self) -> Iterator[None]:
        """For work before `start` that may take any time. It is cut off if the server is silent."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(PING_SECONDS):
                try:
                    Probe(self._server).close()
                except psycopg.Error as error:
                    if isinstance(error, _SILENCES) and not ended.is_set():
                        self.problem = _SILENT
                        self._leave_server()

        threading.Thread(target=watch, name="catalog-opening", daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """An attempt to connect cannot be interrupted, so the thread may end a little later."""
        self._stopping.set()
        if probe := self._probe:
            probe.cut()
        self._leave_server()
        self._thread.join(1)

    def _connect(self) -> Connection:
        generation = self.generation
        connection = Connection.open(self._server, self._note_error)
        connection.autocommit = False
        connection.generation = generation
        self._open.add(connection)
        return connection

    def _require_current(self, connection: Connection, slot: Any, _: object) -> None:
        """Have the pool replace an outdated connection.

        The replacement is outdated too if the server fails while it opens. The pool would then
        give up with an error of its own, which says nothing of the database.
        """
        is_replacement = slot.record_info.pop(_REPLACED, False)
        if connection.generation != self.generation:
            if is_replacement:
                raise psycopg.OperationalError("it failed while a connection to it was opened")
            slot.record_info[_REPLACED] = True
            raise DisconnectionError

    def _retire_pool(self, context: ExceptionContext) -> None:
        """When one connection is lost, the others probably are too.

        The pool would tell the old ones by their dates, and so drop every new one as well after
        the wall clock has been set back.
        """
        context.invalidate_pool_on_disconnect = False
        for connection in self._open.copy() if context.is_disconnect else ():
            connection.generation = None

    def _forget(self, connection: Connection, _: object) -> None:
        self._open.discard(connection)

    def _note_error(self, connection: Connection, error: psycopg.Error) -> None:
        problem = problems.problem_of(error, is_writing=connection.is_writing)
        if problem and connection.generation == self.generation:
            self._report(problem)

    def _report(self, problem: Problem) -> None:
        with self._reporting:
            if self.problem is None or problem.kind > self.problem.kind:
                self._replace(self.problem, problem)

    def _replace(self, old: Problem | None, new: Problem | None) -> None:
        """It does nothing if a request has reported something worse meanwhile."""
        with self._reporting:
            if self.problem is not old or self._stopping.is_set():
                return
            # The details of an absence change from one attempt to the next.
            if new and new != old and not (old and old.kind == new.kind == Kind.AWAY):
                log.error("%s", new)
            elif old and not new:
                log.info("The catalog's database is back.")
            self.problem = new

    def _run(self) -> None:
        while not self._stopping.wait(PING_SECONDS):
            try:
                self._check()
            except Exception:
                log.exception("The check of the catalog's database failed, and is tried again.")
        if self._probe:
            self._probe.close()

    def _check(self) -> None:
        try:
            self._check_chosen()
        except NewerFormatError as error:
            self._replace(self.problem, Problem(Kind.NEWER_FORMAT, str(error)))
            return
        except psycopg.Error as error:
            self._replace(self.problem, _SILENT if isinstance(error, _SILENCES) else _away(error))
            self._drop_probe()
        if self.problem and self.problem.kind == Kind.AWAY:
            self._leave_server()
        if self.problem:
            self._look_for_another()

    def _check_chosen(self) -> None:
        known = self.problem
        probe, found = self._ping()
        self._progress = probe.progress
        if not (found and found.stops_reads):
            self._end_stalled_write(probe)
            if self._has_unanswered_wait(probe):
                found = _SILENT
            elif known:
                found = found or probe.try_writing(known.kind)
            else:
                found = self._lasting_lock(probe) or found
                # A write may just have met a full disk, and needs the room that it has released.
                if not (found or self.problem):
                    found = probe.grow_reserve()
        self._replace(known, found or self._fill_pool())

    def _ping(self) -> tuple[Probe, Problem | None]:
        if self._probe:
            try:
                return self._probe, self._probe.ping()
            except NoAnswerError:
                raise
            except psycopg.OperationalError:
                # Only this connection may have gone, or the server has started again.
                self._drop_probe()
                self.generation += 1
        self._probe = probe = Probe(self._server)
        return probe, probe.ping()

    def _fill_pool(self) -> Problem | None:
        with ExitStack() as taken:
            try:
                for _ in range(_POOL_SIZE):
                    current = sum(x.generation == self.generation for x in self._open.copy())
                    if current >= _CONNECTIONS_NEEDED or self._stopping.is_set():
                        break
                    taken.enter_context(closing(self.engine.pool.connect()))
            except psycopg.OperationalError as error:
                return problems.no_new_connection(error)
        return None

    def _lasting_lock(self, probe: Probe) -> Problem | None:
        """Notice a lock on a whole table even if no request asks for that table."""
        own = {each.pid for each in self._open.copy()}
        locks = (each for each in probe.locks() if not each.is_on_rows and each.pid not in own)
        lasting = self._locks.lasting(locks, connections.DEADLINE_SECONDS)
        return max((each.problem() for each in lasting), key=lambda x: x.kind, default=None)

    def _end_stalled_write(self, probe: Probe) -> None:
        """The server's own timeout misses a client that stops amid a pipeline or a long answer."""
        own = {each.pid for each in self._open.copy()}
        suspects = (x for x in probe.writers() if x.awaits_client and x.pid not in own)
        for stalled in self._stalls.lasting(suspects, STALL_SECONDS):
            if probe.end_session(stalled.pid):
                log.warning("A gateway stalled amid a write to the catalog, which is undone.")

    def _has_unanswered_wait(self, probe: Probe) -> bool:
        """Whether a connection has long waited for an answer that the server is not working on.

        A query over the whole catalog may take any time. While commits hang, though, so may the
        server's disk, and then no query is given more.
        """
        waits = {(x, since) for x in self._open.copy() if (since := x.waiting_since)}
        pids = [x.pid for x, since in waits if time.monotonic() - since > PING_SECONDS]
        may_hang = self.problem and self.problem.kind == Kind.COMMITS_HANG
        busy = probe.at_work(pids) if pids and not may_hang else set()
        idle = (wait for wait in waits if wait[0].pid not in busy)
        return bool(self._idle_waits.lasting(idle, connections.DEADLINE_SECONDS))

    def _look_for_another(self) -> None:
        """Move to a server that takes writes, if there is one."""
        known = self.problem
        if known is None:
            return
        try:
            servers = conninfo_attempts(self._options)
        except psycopg.OperationalError:
            return
        others = [each for each in servers if each != self._server]
        # A proxy may send a new connection to a new primary, while the old one still answers.
        is_worth_retrying = self._probe and known.stops_writes
        for server in [*others, self._server] if is_worth_retrying else others:
            if self._stopping.is_set():
                return
            probe, problem = self._examine(server, known.kind)
            if probe is None:
                continue
            # While the chosen server answers, one that lacks its changes is a former primary.
            is_current = known.kind == Kind.AWAY or probe.progress >= self._progress
            if problem is None and probe.has_tables and is_current:
                self._move_to(probe)
                return
            probe.close()

    def _examine(
        self, server: Options, suspected: Kind | None
    ) -> tuple[Probe | None, Problem | None]:
        """Return no probe if the server is away, or is the chosen one after all."""
        with ExitStack() as stack:
            try:
                probe = Probe(server)
                stack.callback(probe.close)
                problem = probe.ping()
                if self._probe and self._probe.started == probe.started:
                    return None, self.problem
                problem = problem or probe.try_writing(suspected)
            except (psycopg.Error, NewerFormatError) as error:
                return None, _away(error)
            stack.pop_all()
        return probe, problem

    def _move_to(self, probe: Probe) -> None:
        if probe.server != self._server:
            host, port = probe.server.get("host"), probe.server.get("port", 5432)
            log.warning("The catalog's database is now the one at %s, port %s.", host, port)
        self._drop_probe()
        self._probe, self._server = probe, probe.server
        self._leave_server()
        self._replace(self.problem, None)

    def _leave_server(self) -> None:
        self.generation += 1
        for connection in self._open.copy():
            connection.cut()

    def _drop_probe(self) -> None:
        if probe := self._probe:
            self._probe = None
            probe.close()


class _Persistence(Generic[Finding]):
    """For how long each finding has been made at every check."""

    def __init__(self) -> None:
        self._since: dict[Finding, float] = {}

    def lasting(self, findings: Iterable[Finding], seconds: float) -> list[Finding]:
        now = time.monotonic()
        self._since = {each: self._since.get(each, now) for each in findings}
        return [each for each, since in self._since.items() if now - since >= seconds]


def _away(error: Exception) -> Problem:
    return Problem(Kind.AWAY, cause_of(error))
