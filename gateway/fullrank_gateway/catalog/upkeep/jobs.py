"""The jobs that are under way and the latest of the others, as JSON documents."""

from typing import NamedTuple

from sqlalchemy import Connection, Select, delete, insert, select, update

from fullrank_gateway.catalog.schema import jobs

_KEPT_JOBS = 1000
_RUN, _STOP = "run", "stop"
_NEWEST = select(jobs.c.id, jobs.c.document, jobs.c.wanted).order_by(
    jobs.c.started.desc(), jobs.c.id
)
_ENDED = jobs.c.wanted.is_(None)


class StoredJob(NamedTuple):
    id: str
    document: str
    ended: bool
    cancelled: bool


def save(connection: Connection, job: str, started: int, document: str, *, ended: bool) -> None:
    """A job that has ended stays as it is."""
    if find(connection, job) is None:
        connection.execute(insert(jobs).values((job, started, document, None if ended else _RUN)))
    else:
        values = {"document": document} | ({"wanted": None} if ended else {})
        connection.execute(update(jobs).where(jobs.c.id == job, ~_ENDED).values(values))
    if ended:
        oldest = select(jobs.c.started).order_by(jobs.c.started.desc()).offset(_KEPT_JOBS).limit(1)
        connection.execute(delete(jobs).where(_ENDED, jobs.c.started < oldest.scalar_subquery()))


def forget(connection: Connection, job: str) -> None:
    connection.execute(delete(jobs).where(jobs.c.id == job))


def cancel(connection: Connection, job: str) -> None:
    connection.execute(update(jobs).where(jobs.c.id == job, ~_ENDED).values(wanted=_STOP))


def under_way(connection: Connection) -> list[StoredJob]:
    return _load(connection, _NEWEST.where(~_ENDED))


def latest(connection: Connection, limit: int) -> list[StoredJob]:
    """Return those under way and then up to `limit` others, each with the newest first."""
    return under_way(connection) + _load(connection, _NEWEST.where(_ENDED).limit(limit))


def find(connection: Connection, job: str) -> StoredJob | None:
    return next(iter(_load(connection, _NEWEST.where(jobs.c.id == job))), None)


def _load(connection: Connection, query: Select[str, str, str | None]) -> list[StoredJob]:
    return [
        StoredJob(job, document, wanted is None, wanted == _STOP)
        for job, document, wanted in connection.execute(query)
    ]
