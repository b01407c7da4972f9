"""Sending statements together, so that they cost one round trip to the database.

    pipeline.run(FIRST, id=1)               # queued
    found = pipeline.rows(SECOND, id=2)     # queued
    found()                                 # sends both, and returns the rows

The server runs the statements in order, and each sees what was committed when it began. SQLite has
no round trips, so there each statement runs at once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection

from fullrank_gateway.catalog.engine.statement import (
    Call,
    Row,
    Statement,
    Values,
    execute,
    is_postgresql,
)

Result = TypeVar("Result")
# Returns a result, and first sends all that is queued if it has to.
Answer = Callable[[], Result]


class Pipeline:
    """Whoever makes one must `flush` it in the end. An error is raised by the call that sends."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.info = connection.info
        self.is_remote = is_postgresql(connection)
        self._queued: list[Call] = []
        # Of the queued calls, once they have been sent.
        self._results: list[Any] = []

    @property
    def connection(self) -> Connection:
        """For any other query. All that is queued is sent first."""
        self.flush()
        return self._connection

    def rows(self, statement: Statement, **values: object) -> Answer[list[Row]]:
        if self.is_remote:
            return self.queue(statement.call(self._connection.dialect, values))
        found = statement.rows(self._connection, **values)
        return lambda: found

    def first_of_each(
        self, statement: Statement, each: Sequence[Values]
    ) -> Answer[list[Row | None]]:
        """Like `Statement.first`, for each of the sets of values."""
        if self.is_remote and each:
            return self.queue(statement.call_for_all(self._connection.dialect, each))
        found = [statement.first(self._connection, **values) for values in each]
        return lambda: found

    def run(self, statement: Statement, **values: object) -> None:
        if self.is_remote:
            self.queue(statement.call(self._connection.dialect, values))
        else:
            statement.run(self._connection, **values)

    def run_all(self, statement: Statement, each: Iterable[Values]) -> None:
        """No two of the sets of values may change the same row."""
        if not self.is_remote:
            statement.run_each(self._connection, each)
        elif rows := list(each):
            self.queue(statement.call_for_all(self._connection.dialect, rows))

    def queue(self, call: Call) -> Answer[Any]:
        """Only for PostgreSQL."""
        results, place = self._results, len(self._queued)
        self._queued.append(call)

        def answer() -> Any:
            if not results:
                self.flush()
            return results[place]

        return answer

    def flush(self) -> None:
        if calls := self._queued:
            results, self._queued, self._results = self._results, [], []
            results += execute(self._connection, calls)
