"""The changes that the catalog has, and whose records the nodes may not have yet.

A change is listed in its own transaction, and struck off once its record is safe.
"""

from collections.abc import Iterable

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.schema import records, unrecorded, versions

_THE_SUBJECT = unrecorded.c.subject == bindparam("subject")
_INSERT = Statement(insert(unrecorded))
_STRIKE_OFF = Statement(
    delete(unrecorded).where(_THE_SUBJECT, unrecorded.c.number <= bindparam("number"))
)
_LATEST = Statement(select(func.max(unrecorded.c.number).label("number")).where(_THE_SUBJECT))


def add(pipeline: Pipeline, changes: Iterable[tuple[bytes, int, str | None]]) -> None:
    """Each is a subject, a number, and the version that the change has replaced."""
    rows = (
        {"subject": subject, "number": number, "replaced": replaced, "failed": False}
        for subject, number, replaced in changes
    )
    pipeline.run_all(_INSERT, rows)


def strike_off(connection: Connection, recorded: Iterable[tuple[bytes, int]]) -> None:
    """A subject's record also stands for all its earlier changes."""
    rows = ({"subject": subject, "number": number} for subject, number in recorded)
    _STRIKE_OFF.run_all(connection, rows)


def note_failure(connection: Connection, subject: bytes) -> None:
    waiting = unrecorded.c.subject == subject, ~unrecorded.c.failed
    connection.execute(update(unrecorded).where(*waiting).values(failed=True))


def latest(connection: Connection, subject: bytes) -> int | None:
    """Return the number of the subject's latest change, if that is listed."""
    number: int | None = _LATEST.rows(connection, subject=subject)[0].number
    return number


def subjects_after(
    connection: Connection, after: bytes, limit: int, now: float, made_by: float
) -> list[bytes]:
    """Leave out a subject changed since `made_by`, unless it has failed or holds garbage back."""
    replaced = versions.c.id == unrecorded.c.replaced, versions.c.collect_after <= now
    saved = select(records.c.saved).where(records.c.subject == unrecorded.c.subject)
    is_due = unrecorded.c.failed | (func.coalesce(saved.scalar_subquery(), 0.0) <= made_by)
    is_due |= select(versions.c.id).where(*replaced).exists()
    query = select(unrecorded.c.subject).where(unrecorded.c.subject > after, is_due).distinct()
    return list(connection.scalars(query.order_by(unrecorded.c.subject).limit(limit)))


def count_failed(connection: Connection) -> int:
    """Count the subjects whose change was answered with 503, and is still not safe."""
    subjects = select(func.count(unrecorded.c.subject.distinct()))
    return connection.execute(subjects.where(unrecorded.c.failed)).scalar_one()
