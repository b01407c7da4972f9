"""Turning the writes that wait together into transactions."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError
from fullrank_gateway.catalog.engine.backend import Backend, Scope
from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.errors import CatalogBusyError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Applies many items at once. It returns a result or a refusal for each, and changes nothing for one
# that it refuses. What it leaves in the pipeline is sent along with the commit.
Group = Callable[[Pipeline, list[Item]], Sequence[Result | Exception]]


class Write(NamedTuple):
    scope: Scope
    # With a group, one of its items. Otherwise a function of the connection.
    work: Any
    group: Group[Any, Any] | None = None
    # Whether a sound database does it at once.
    is_brief: bool = False


def split(writes: Sequence[Write]) -> Iterator[list[int]]:
    """Yield the places of the writes that share each transaction.

    The items of groups go first, and the other writes follow in their order. A write that is in no
    group therefore sees the outcome of every write that was submitted before it.
    """
    places = sorted(range(len(writes)), key=lambda place: writes[place].group is None)
    for _, alike in groupby(places, lambda place: (writes[place].scope, writes[place].group)):
        yield list(alike)


def apply(backend: Backend, pipeline: Pipeline, writes: Sequence[Write]) -> list[Any]:
    """Return the outcome of each of the writes of one transaction. To raise undoes them all."""
    if group := writes[0].group:
        outcomes = list(group(pipeline, [each.work for each in writes]))
        if not all(each.is_brief for each in writes):
            # Whatever is sent with the commit comes under the commit's deadline.
            pipeline.flush()
        return outcomes
    run = _in_savepoint if len(writes) > 1 else _run
    return [run(backend, pipeline.connection, each) for each in writes]


def alone(connection: Connection, group: Group[Item, Result], item: Item) -> Result:
    """Apply one item within any write, and raise its refusal."""
    pipeline = Pipeline(connection)
    (outcome,) = group(pipeline, [item])
    if isinstance(outcome, Exception):
        raise outcome
    pipeline.flush()
    return outcome


def _run(backend: Backend, connection: Connection, write: Write) -> Any:
    try:
        return write.work(connection)
    except DBAPIError as error:
        if write.scope != Scope.EXCLUSIVE and backend.is_contention(error):
            raise CatalogBusyError from error
        raise


def _in_savepoint(backend: Backend, connection: Connection, write: Write) -> Any:
    # One name for all, as SQLAlchemy's own numbered savepoints are compiled anew.
    connection.exec_driver_sql("SAVEPOINT one_write")
    try:
        result = _run(backend, connection, write)
    except FullrankError as refusal:
        connection.exec_driver_sql("ROLLBACK TO SAVEPOINT one_write")
        result = refusal
    connection.exec_driver_sql("RELEASE SAVEPOINT one_write")
    return result
