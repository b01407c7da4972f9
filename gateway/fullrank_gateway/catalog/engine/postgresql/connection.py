"""One connection, whose waits another thread can see and end."""

import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Self

import psycopg
from psycopg.errors import Diagnostic

from fullrank_gateway.catalog.engine.postgresql.options import Options, names_tls_mode

# The longest wait for a lock, and for a commit.
DEADLINE_SECONDS = 10.0

# An acknowledged change is durable, and the sessions of a gateway that vanishes end. Compiling a
# query takes longer than it saves, and would begin at some size of the catalog.
_SESSION = """
SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off';
SET default_transaction_isolation = 'read committed';
SET lock_timeout = {lock_milliseconds};
SET jit = off;
SET tcp_keepalives_idle = 30;
SET tcp_keepalives_interval = 10;
SELECT pg_backend_pid();
"""
# What libpq or the server says if the server takes no TLS from this client.
_TLS_REFUSALS = ("server does not support SSL", "pg_hba.conf")

COMMIT = "COMMIT"
CONTENTION = (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected)

ErrorHandler = Callable[["Connection", psycopg.Error], None]


class NoAnswerError(psycopg.OperationalError):
    """A deadline has passed."""


class UnconfirmedCommitError(psycopg.OperationalError):
    """The change may be in the database, or may be lost with this server."""


class Connection(psycopg.Connection[Any]):
    # Of its session. The id that the server sends unasked may be a pooler's invention.
    pid: int
    # The monitor's when it was opened, or None once it is retired.
    generation: int | None = None
    # Set by whoever begins a write, which gives its commit a deadline.
    is_writing = False
    # While set, a lock that it does not get is no fault of the database's.
    expects_contention = False
    # By the monotonic clock, while it waits for the server.
    waiting_since: float | None = None
    _on_error: ErrorHandler | None = None
    # A second handle on the socket, by which a thread that waits on it is set free.
    _handle: socket.socket
    _is_unreplicated = False

    @classmethod
    def open(cls, server: Options, on_error: ErrorHandler | None = None) -> Self:
        """Return a connection in autocommit mode. `on_error` is told of its later errors."""
        connection = cls._open_with_tls(server)
        connection._handle = socket.socket(fileno=os.dup(connection.fileno()))
        connection.add_notice_handler(connection._note_warning)
        try:
            with connection.deadline(DEADLINE_SECONDS):
                milliseconds = int(DEADLINE_SECONDS * 1000)
                results = connection.execute(_SESSION.format(lock_milliseconds=milliseconds))
            while results.nextset():
                pass
            ((connection.pid,),) = results
        except BaseException:
            connection.close()
            raise
        connection._on_error = on_error
        return connection

    @classmethod
    def _open_with_tls(cls, server: Options) -> Self:
        """By itself, libpq would go on in plain text after any failure of TLS, and say nothing."""
        # Only what asks to be is prepared, since the best plan for the rest depends on the values.
        options: Options = server | {"autocommit": True, "prepare_threshold": sys.maxsize}
        if names_tls_mode(server):
            return cls.connect(**options)
        try:
            return cls.connect(**options, sslmode="require")
        except psycopg.OperationalError as error:
            if not any(refusal in str(error) for refusal in _TLS_REFUSALS):
                raise
        return cls.connect(**options, sslmode="disable")

    def wait(self, *args: Any, **kwargs: Any) -> Any:
        """Every exchange with the server passes through here."""
        self.waiting_since = time.monotonic()
        try:
            return super().wait(*args, **kwargs)
        except psycopg.Error as error:
            if self._on_error and not (self.expects_contention and isinstance(error, CONTENTION)):
                self._on_error(self, error)
            raise
        finally:
            self.waiting_since = None

    def execute_together(self, calls: Sequence[tuple[Any, Any]]) -> list[psycopg.Cursor[Any]]:
        """Prepare and run statements with their values in one round trip, up to the first error."""
        with self._committing() if calls[-1][0] == COMMIT else nullcontext():
            return self._pipe(calls)

    def _pipe(self, calls: Sequence[tuple[Any, Any]]) -> list[psycopg.Cursor[Any]]:
        if len(calls) == 1:
            return [self.execute(*calls[0], prepare=True)]
        errors: list[psycopg.Error] = []
        try:
            with self.pipeline():
                try:
                    cursors = [self.execute(*call, prepare=True) for call in calls]
                except psycopg.Error as error:
                    # The end of the pipeline then fails too, and the driver would log that.
                    errors.append(error)
        except psycopg.Error as error:
            errors.append(error)
        if errors:
            raise errors[0]
        return cursors

    def commit(self) -> None:
        with self._committing() if self.is_writing else nullcontext():
            super().commit()

    @contextmanager
    def _committing(self) -> Iterator[None]:
        """Wrap what sends a write's COMMIT. Raises UnconfirmedCommitError."""
        self._is_unreplicated = False
        try:
            with self.deadline(DEADLINE_SECONDS):
                yield
        except NoAnswerError:
            raise self._unconfirmed("a commit does not end") from None
        finally:
            self.is_writing = False
        if self._is_unreplicated:
            raise self._unconfirmed("a commit's wait for the synchronous standby was cancelled")

    def rollback(self) -> None:
        self.is_writing = False
        super().rollback()

    @contextmanager
    def deadline(self, seconds: float) -> Iterator[None]:
        """Raises NoAnswerError. A frozen server keeps its connections open, so only time tells."""
        began, timer = time.monotonic(), threading.Timer(seconds, self.cut)
        timer.start()
        try:
            yield
        except psycopg.OperationalError as error:
            if time.monotonic() - began >= seconds:
                raise NoAnswerError("it does not answer") from error
            raise
        finally:
            timer.cancel()

    def cut(self) -> None:
        """End the connection from any thread.

        The statement is not cancelled. That would show readers a commit which still waits for the
        standby, and which a failover could take back.
        """
        with suppress(OSError):
            self._handle.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        super().close()
        self._handle.close()

    def _note_warning(self, warning: Diagnostic) -> None:
        # A commit whose wait is cancelled succeeds with a warning, in the server's own language.
        self._is_unreplicated |= warning.source_function == "SyncRepWaitForLSN"

    def _unconfirmed(self, cause: str) -> UnconfirmedCommitError:
        error = UnconfirmedCommitError(cause)
        if self._on_error:
            self._on_error(self, error)
        return error
