"""The cluster's id and the numbering of its changes, which show when a catalog is behind.

One counter would have every gateway wait for every other's commit. So each *run* of a gateway
counts in a row of its own, as in a Lamport clock: a change is numbered above all that had been
committed when it took its number. Unlike a sequence, the rows are part of each transaction, and so
of each backup and standby. It follows that:

- The changes of one subject have rising numbers, since each takes its number under the subject's
  lock. So do the changes of one run, whose writes are exclusive or `Catalog.write_in_order`.
- Other changes do not commit in the order of their numbers, and two may have the same number. That
  the catalog has change 101 says nothing of change 100. Only a `settled` number does.
"""

import secrets
from collections.abc import Collection

from msgspec import Struct, structs
from sqlalchemy import Connection, bindparam, func, insert, select, union_all, update

from fullrank_gateway.catalog import Catalog, clock
from fullrank_gateway.catalog.engine.pipeline import Answer, Pipeline
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.namespace.entries import Bucket
from fullrank_gateway.catalog.namespace.files import row_of_bucket
from fullrank_gateway.catalog.schema import buckets, runs, state
from fullrank_gateway.errors import UnavailableError
from fullrank_node.protocol.wire import Stamp, Stamps

DEFAULT_BUCKET = "default"

_ALL_RUNS = runs.alias("all_runs")
_CANDIDATES = union_all(
    select(state.c.counter), select(func.max(_ALL_RUNS.c.last_number))
).subquery()
_HIGHEST = select(func.max(_CANDIDATES.c.counter)).scalar_subquery()
_OWN_RUN = runs.c.id == bindparam("run")
_READ_HIGHEST = Statement(select(_HIGHEST.label("number")))
# It has no row if the catalog lacks the run's change `before`.
_READ_FOR_RUN = Statement(
    select(_HIGHEST.label("number")).where(_OWN_RUN, runs.c.last_number >= bindparam("before"))
)
_NOTE_NUMBER = Statement(update(runs).where(_OWN_RUN), "last_number")


class State(Struct, frozen=True):
    cluster: str
    # No committed change has a higher number. Lower ones may be yet to commit: see `settled`.
    counter: int
    floor: int
    behind: str | None
    horizon: int = 0
    doubtful: int = 0


def current(connection: Connection) -> State:
    columns = (_HIGHEST if x == "counter" else state.c[x] for x in State.__struct_fields__)
    return State(*connection.execute(select(*columns)).one())


def highest(connection: Connection) -> int:
    """Return `State.counter`."""
    return _READ_HIGHEST.rows(connection)[0].number or 0


async def settled(catalog: Catalog) -> int:
    """Return a number up to which every change has been committed, or never will be.

    It covers each change that was committed before the call, and every later read sees them all.
    """
    number = await catalog.look_up(highest)
    # A write that begins from now on takes higher numbers.
    await catalog.outlast_writes()
    return number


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
    """Needs an exclusive write, so that a catalog which knows the run has all up to its start."""
    if not reach(connection, [start.run])[1]:
        row = {"id": start.run, "first_number": start.number, "last_number": start.number}
        connection.execute(insert(runs).values(row))


def ask_next_number(pipeline: Pipeline, last: Stamp) -> Answer[int]:
    """`last` is the latest change of the run that makes the next. Lock the subjects first."""
    found = pipeline.rows(_READ_FOR_RUN, run=last.run, before=last.number)

    def answer() -> int:
        if not found():
            # Going on would hide that from the nodes' stamps.
            raise UnavailableError("The catalog has lost changes that this gateway made.")
        number: int = found()[0].number + 1
        return number

    return answer


def note_number(pipeline: Pipeline, latest: Stamp) -> None:
    pipeline.run(_NOTE_NUMBER, run=latest.run, last_number=latest.number)


def next_number(connection: Connection, last: Stamp) -> int:
    """Take one number, as `ask_next_number` and `note_number` do together."""
    pipeline = Pipeline(connection)
    number = ask_next_number(pipeline, last)()
    note_number(pipeline, Stamp(number, last.run))
    pipeline.flush()
    return number


def latest(connection: Connection) -> Stamp:
    query = select(runs.c.last_number, runs.c.id).order_by(runs.c.last_number.desc()).limit(1)
    return Stamp(*connection.execute(query).one())


def reach(connection: Connection, ids: Collection[str]) -> tuple[State, dict[str, int]]:
    """Return the state, and the latest change of each of these runs that the catalog knows."""
    rows = connection.execute(select(runs).where(runs.c.id.in_(ids)))
    return current(connection), {row.id: row.last_number for row in rows}


def stamps(connection: Connection) -> Stamps:
    """Return stamps that only a catalog with all of this one's changes would pass."""
    has_changes = runs.c.last_number > runs.c.first_number
    newest_start = select(func.max(runs.c.first_number)).where(has_changes)
    start = connection.scalar(newest_start) or 0
    rows = connection.execute(select(runs).where(has_changes, runs.c.last_number > start))
    return Stamps({row.id: row.last_number for row in rows}, start)


def includes(connection: Connection, other: Connection) -> bool:
    """Whether this catalog has every run and every change of the other."""
    query = select(runs.c.id, runs.c.last_number)
    own = {row.id: row.last_number for row in connection.execute(query)}
    return all(own.get(row.id, -1) >= row.last_number for row in other.execute(query))


def is_blank(connection: Connection) -> bool:
    """Whether no change has ever been made."""
    return not highest(connection)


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
