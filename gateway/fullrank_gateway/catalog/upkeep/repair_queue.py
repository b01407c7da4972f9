"""The repair queue. An entry only names an extent: what to do is decided when it is taken."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.schema import extents, repairs

# The margin of an entry whose author does not know which nodes are up. It is looked at first.
UNRATED = -2
# That of an entry which had too little rank. However many there are, they hold up no other.
HOPELESS = 1_000

_NEW = insert(repairs).values(due=0, attempts=0, ticket=1)
_AGAIN = (
    "ON CONFLICT (extent) DO UPDATE SET margin = excluded.margin, due = 0, attempts = 0, "
    "ticket = repairs.ticket + 1, job = "
)
_KEEPING_JOB = "CASE WHEN repairs.job = '' THEN excluded.job ELSE repairs.job END"
_ADD = Statement(_NEW, "extent", "job", "margin", then=_AGAIN + _KEEPING_JOB)
_TAKE_OVER = Statement(_NEW, "extent", "job", "margin", then=_AGAIN + "excluded.job")
_ENTRY = repairs.c.extent == bindparam("of_extent")
_OF_JOB = repairs.c.job == bindparam("job")
_KNOWN = select(repairs.c.extent, repairs.c.job, repairs.c.ticket).where(
    repairs.c.extent.in_(bindparam("extents", expanding=True))
)
_NEXT_MARGIN = select(func.min(repairs.c.margin)).where(
    _OF_JOB, repairs.c.margin > bindparam("above")
)
_DUE = (
    select(*repairs.c["extent", "margin", "attempts", "ticket"], func.coalesce(extents.c.size, 0))
    .outerjoin(extents, extents.c.id == repairs.c.extent)
    .where(_OF_JOB, repairs.c.margin == bindparam("margin"), repairs.c.due <= bindparam("now"))
    .order_by(repairs.c.due)
    .limit(bindparam("rows"))
)


@dataclass(frozen=True, slots=True)
class Entry:
    extent: str
    margin: int
    attempts: int
    ticket: int
    size: int


class Retry(NamedTuple):
    """When an entry is to be tried again, and with what priority."""

    margin: int
    due: float
    attempts: int
    job: str = ""


def add(
    connection: Connection, margins: Mapping[str, int], job: str = "", *, take_over: bool = False
) -> None:
    """Make these extents due now. One that another job waits for stays its, unless `take_over`."""
    # In one order, so that two writes at once cannot deadlock over their entries.
    rows = ({"extent": x, "job": job, "margin": margins[x]} for x in sorted(margins))
    (_TAKE_OVER if take_over else _ADD).run_each(connection, rows)


def first_due(
    connection: Connection, job: str, now: float, limit: int, skip: Collection[str] = ()
) -> list[Entry]:
    """Return the job's due entries of the lowest margin that has any."""
    margin = UNRATED - 1
    while (margin := connection.scalar(_NEXT_MARGIN, {"job": job, "above": margin})) is not None:
        wanted = {"job": job, "margin": margin, "now": now, "rows": limit + len(skip)}
        rows: Sequence[Sequence[Any]] = connection.execute(_DUE, wanted).all()
        if entries := [Entry(*row) for row in rows if row[0] not in skip]:
            return entries[:limit]
    return []


def settle(connection: Connection, outcomes: Sequence[tuple[Entry, Retry | None]]) -> set[str]:
    """Remove or put off the entries, but none that was queued again. Return those settled."""
    known = _known(connection, [entry.extent for entry, _ in outcomes])
    valid = {
        entry.extent: later
        for entry, later in outcomes
        if entry.extent in known and known[entry.extent][1] == entry.ticket
    }
    if done := [{"of_extent": extent} for extent, later in valid.items() if later is None]:
        connection.execute(delete(repairs).where(_ENTRY), done)
    if waiting := [
        later._asdict() | {"of_extent": extent, "ticket": known[extent][1] + 1}
        for extent, later in valid.items()
        if later
    ]:
        connection.execute(update(repairs).where(_ENTRY), waiting)
    return set(valid)


def end_backoffs(connection: Connection) -> None:
    """End every back-off, since the nodes have changed."""
    waiting = update(repairs).where(repairs.c.attempts > 0)
    connection.execute(
        waiting.values(margin=UNRATED, due=0, attempts=0, ticket=repairs.c.ticket + 1)
    )


def release(connection: Connection, job: str | None) -> None:
    """Leave a job's entries, or those of every job, to the automatic repair."""
    owned = repairs.c.job > "" if job is None else repairs.c.job == job
    connection.execute(update(repairs).where(owned).values(job=""))


def count(connection: Connection, job: str | None = None) -> int:
    query = select(func.count()).select_from(repairs)
    if job is not None:
        query = query.where(repairs.c.job == job)
    return connection.execute(query).scalar_one()


def _known(connection: Connection, ids: Sequence[str]) -> dict[str, tuple[str, int]]:
    return {
        extent: (job, ticket)
        for some in in_lists(ids)
        for extent, job, ticket in connection.execute(_KNOWN, {"extents": some}).all()
    }
