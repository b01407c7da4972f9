"""The cluster's id and the numbering of its changes, which show when a catalog is behind."""

import secrets
from collections.abc import Collection

from msgspec import Struct, structs
from sqlalchemy import Connection, bindparam, insert, select, update

from fullrank_gateway.catalog import clock
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.namespace.entries import Bucket
from fullrank_gateway.catalog.namespace.files import row_of_bucket
from fullrank_gateway.catalog.schema import buckets, runs, state
from fullrank_gateway.errors import UnavailableError
from fullrank_node.protocol.wire import Stamp

DEFAULT_BUCKET = "default"

# Two statements, since RETURNING takes SQLite ten times as long as both.
_COUNTER = Statement(select(state.c.counter))
_SET_COUNTER = Statement(update(state), "counter")
_NOTE_NUMBER = Statement(
    update(runs).where(runs.c.id == bindparam("run"), runs.c.last_number >= bindparam("before")),
    "last_number",
)


class State(Struct, frozen=True):
    cluster: str
    counter: int
    floor: int
    behind: str | None
    horizon: int = 0
    doubtful: int = 0


def current(connection: Connection) -> State:
    return State(*connection.execute(select(*state.c[State.__struct_fields__])).one())


def found_cluster(connection: Connection, first: State, created: int = 0) -> None:
    connection.execute(insert(state).values(structs.asdict(first)))
    bucket = Bucket(DEFAULT_BUCKET, None, created or clock.date_ms(connection))
    connection.execute(insert(buckets).values(row_of_bucket(bucket)))


def begin_run(connection: Connection) -> tuple[State, Stamp]:
    """Register a gateway's start. An empty catalog founds a cluster."""
    if connection.execute(select(state)).first() is None:
        found_cluster(connection, State(secrets.token_hex(8), 0, 0, None))
    known, stamp = plan_run(connection)
    add_run(connection, stamp)
    return known, stamp


def plan_run(connection: Connection) -> tuple[State, Stamp]:
    known = current(connection)
    return known, Stamp(known.counter, secrets.token_hex(8))


def add_run(connection: Connection, start: Stamp) -> None:
    if not reach(connection, [start.run])[1]:
        connection.execute(insert(runs).values(id=start.run, last_number=start.number))


def next_number(connection: Connection, last: Stamp) -> int:
    """`last` is the latest change of the run that makes this one."""
    number: int = _COUNTER.rows(connection)[0].counter + 1
    _SET_COUNTER.run(connection, counter=number)
    if not _NOTE_NUMBER.run(connection, run=last.run, before=last.number, last_number=number):
        # Going on would hide that from the nodes' stamps.
        raise UnavailableError("The catalog has lost changes that this gateway made.")
    return number


def latest(connection: Connection) -> Stamp:
    query = select(runs.c.last_number, runs.c.id).order_by(runs.c.last_number.desc()).limit(1)
    return Stamp(*connection.execute(query).one())


def reach(connection: Connection, ids: Collection[str]) -> tuple[State, dict[str, int]]:
    """Return the state, and the latest change of each of these runs that the catalog knows."""
    rows = connection.execute(select(runs).where(runs.c.id.in_(ids)))
    return current(connection), {row.id: row.last_number for row in rows}


def includes(connection: Connection, change: Stamp) -> bool:
    return reach(connection, [change.run])[1].get(change.run, -1) >= change.number


def is_blank(connection: Connection) -> bool:
    """Whether no change has ever been made."""
    return not connection.scalar(select(state.c.counter))


def mark_behind(connection: Connection, evidence: str) -> None:
    """Store the evidence, since the one node that gave it may be down at the next start."""
    connection.execute(update(state).values(behind=evidence))


def raise_floor(connection: Connection, floor: int) -> None:
    connection.execute(update(state).where(state.c.floor < floor).values(floor=floor))


def raise_horizon(connection: Connection, horizon: int) -> None:
    connection.execute(update(state).where(state.c.horizon < horizon).values(horizon=horizon))


def mark_doubtful_through(connection: Connection, number: int) -> None:
    """For a rebuild from nodes on which 0.1.0 may have dropped any tombstone."""
    connection.execute(update(state).values(floor=number, horizon=number, doubtful=number))
