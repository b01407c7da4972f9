"""Statements that every request runs: compiled once, and handed straight to the driver.

SQLAlchemy takes several times as long to execute a statement as SQLite does to answer it.
"""

from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, TypeVar

from msgspec import json
from sqlalchemy import Connection, Delete, Dialect, Insert, SelectBase, Update
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler

from fullrank_gateway.catalog.engine import bulk

# A named tuple, or SQLAlchemy's row.
Row = Any
Values = Mapping[str, object]
Value = TypeVar("Value")

_VALUES_PER_LIST = 500
_count_changed = attrgetter("rowcount")


class Call(NamedTuple):
    """A statement with its values, as PostgreSQL's driver takes them."""

    text: str
    values: object = None
    # Makes the result of the driver's cursor.
    read: Callable[[Any], Any] = _count_changed


class _Compiled(NamedTuple):
    text: str
    arrange: Callable[[Values], object]
    options: dict[str, bool]


class Statement:
    """It sets the columns in `sets`, or an insert all of them, from values of the same name.

    No type is converted, so SQLite gives a Boolean as a number, and no value may be a list.
    Errors are SQLAlchemy's. `then` is SQL to append, which both databases must understand.
    """

    def __init__(
        self, core: SelectBase | Insert | Update | Delete, *sets: str, then: str = ""
    ) -> None:
        self._core = core
        self._then = then
        self._sets = list(sets) or None
        self._compiled: dict[str, _Compiled] = {}
        self._bulk_text = ""
        row: Any = namedtuple("row", map(str, core.exported_columns.keys()))  # type: ignore[misc]
        self._row = partial(tuple.__new__, row)

    def rows(self, connection: Connection, **values: object) -> list[Row]:
        return list(map(self._row, self._execute(connection, [values], fetch=True)))

    def first(self, connection: Connection, **values: object) -> Row | None:
        """For a statement that has one row at most."""
        found = self._execute(connection, [values], fetch=True)
        return self._row(found[0]) if found else None

    def run(self, connection: Connection, **values: object) -> int:
        """Return how many rows it changed."""
        changed: int = self._execute(connection, [values])
        return changed

    def run_each(self, connection: Connection, each: Iterable[Values]) -> None:
        if rows := list(each):
            self._execute(connection, rows)

    def run_all(self, connection: Connection, each: Iterable[Values]) -> None:
        """Like `run_each`, but far cheaper on PostgreSQL. No two may change the same row."""
        if not is_postgresql(connection):
            self.run_each(connection, each)
        elif rows := list(each):
            execute(connection, [self.call_for_all(connection.dialect, rows)])

    def call(self, dialect: Dialect, values: Values) -> Call:
        """Its result is the rows, if the statement has any."""
        text, arrange, _ = self._compiled.get(dialect.name) or self._compile(dialect)
        if not isinstance(self._core, SelectBase):
            return Call(text, arrange(values))
        return Call(text, arrange(values), lambda cursor: list(map(self._row, cursor.fetchall())))

    def call_for_all(self, dialect: Dialect, each: Sequence[Values]) -> Call:
        """A query's result is one row or None for each of the sets of values."""
        if not self._bulk_text:
            self._bulk_text = f"{bulk.text_of(self._compiler(dialect))} {self._then}"
        values = (json.encode(each).decode(),)
        if not isinstance(self._core, SelectBase):
            return Call(self._bulk_text, values)

        def read(cursor: Any) -> list[Row | None]:
            found = {row[0]: self._row(row[1:]) for row in cursor.fetchall()}
            return [found.get(place + 1) for place in range(len(each))]

        return Call(self._bulk_text, values, read)

    def _execute(self, connection: Connection, each: list[Values], *, fetch: bool = False) -> Any:
        dialect = connection.dialect
        text, arrange, options = self._compiled.get(dialect.name) or self._compile(dialect)
        driver: Any = connection.connection.dbapi_connection
        try:
            if len(each) == 1:
                cursor = driver.execute(text, arrange(each[0]), **options)
            else:
                cursor = driver.cursor()
                cursor.executemany(text, map(arrange, each))
            # To the end, since SQLite holds on to a snapshot until then.
            return cursor.fetchall() if fetch else cursor.rowcount
        except dialect.loaded_dbapi.Error as error:
            raise _wrapped(connection, text, error) from error

    def _compiler(self, dialect: Dialect) -> SQLCompiler:
        compiled = self._core.compile(dialect=dialect, column_keys=self._sets)
        assert isinstance(compiled, SQLCompiler)
        return compiled

    def _compile(self, dialect: Dialect) -> _Compiled:
        compiled = self._compiler(dialect)
        constants = {name: x.value for x, name in compiled.bind_names.items() if not x.required}
        pick = _picker(compiled.positiontup)
        arrange = (lambda values: pick({**constants, **values})) if constants else pick
        # The server then plans it once for each connection. SQLite's driver does that unasked.
        options = {"prepare": True} if dialect.name == "postgresql" else {}
        text = f"{compiled.string} {self._then}".rstrip()
        return self._compiled.setdefault(dialect.name, _Compiled(text, arrange, options))


def execute(connection: Connection, calls: Sequence[Call]) -> list[Any]:
    """Have PostgreSQL run the calls in order, in one round trip, and return their results."""
    driver: Any = connection.connection.dbapi_connection
    try:
        cursors = driver.execute_together([(call.text, call.values) for call in calls])
    except connection.dialect.loaded_dbapi.Error as error:
        raise _wrapped(connection, "; ".join(call.text for call in calls), error) from error
    return [call.read(cursor) for call, cursor in zip(calls, cursors, strict=True)]


def is_postgresql(connection: Connection) -> bool:
    return connection.dialect.name == "postgresql"


def in_lists(values: Iterable[Value]) -> Iterator[list[Value]]:
    """Split the values for an IN, since a statement takes only so many parameters."""
    remaining = iter(values)
    while some := list(islice(remaining, _VALUES_PER_LIST)):
        yield some


def _wrapped(connection: Connection, text: str, error: Exception) -> Exception:
    dialect = connection.dialect
    driver: Any = connection.connection.dbapi_connection
    if is_lost := dialect.is_disconnect(error, driver, None):  # type: ignore[arg-type]
        # Once SQLAlchemy has seen this for itself, it drops all its older connections.
        with suppress(DBAPIError):
            connection.exec_driver_sql("SELECT 1")
    return DBAPIError.instance(
        text, None, error, dialect.loaded_dbapi.Error, connection_invalidated=is_lost
    )


def _picker(order: Sequence[str] | None) -> Callable[[Values], object]:
    """Return what puts values in the driver's order. With none, it takes them by name."""
    if order is None:
        return dict
    return itemgetter(*order) if len(order) > 1 else lambda values: [values[x] for x in order]
