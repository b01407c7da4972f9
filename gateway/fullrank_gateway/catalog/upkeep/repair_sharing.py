"""What gateways tell each other in order to repair together. Every write here is upkeep.

The leader makes an *offer* while one of its jobs works on the repair queue. The other gateways
then claim entries for that job, and hand in *reports* of what they have done. All of them book
their transfers' time under the one bandwidth limit.
"""

from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog import clock
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.schema import jobs, repair_offers, repair_reports, repair_state
from fullrank_gateway.catalog.upkeep import repair_claims

_OFFERS = Statement(select(repair_offers))
_OFFER = Statement(select(repair_offers).where(repair_offers.c.job == bindparam("job")))
_MAKE_OFFER = Statement(
    insert(repair_offers), then="ON CONFLICT (job) DO UPDATE SET outlook = excluded.outlook"
)
_SET_OUTLOOK = Statement(update(repair_offers), "outlook")
_WITHDRAW = Statement(delete(repair_offers).where(repair_offers.c.job == bindparam("job")))

_OF_JOB = repair_reports.c.job == bindparam("job")
_LAST_REPORT = Statement(select(func.max(repair_reports.c.number).label("number")).where(_OF_JOB))
_HAND_IN = Statement(insert(repair_reports))
_REPORTS = Statement(
    select(*repair_reports.c["number", "settled", "document"])
    .where(_OF_JOB, repair_reports.c.number > bindparam("after"))
    .order_by(repair_reports.c.number)
)
_DROP_REPORTS = Statement(
    delete(repair_reports).where(_OF_JOB, repair_reports.c.number < bindparam("before"))
)

_BOOKED = Statement(select(repair_state.c.booked_until))
_BOOK = Statement(
    insert(repair_state).values(id=1),
    "booked_until",
    then="ON CONFLICT (id) DO UPDATE SET booked_until = excluded.booked_until",
)


class Offer(NamedTuple):
    job: str
    # Whose entries the job works on.
    owner: str
    gateway: str
    # How the leader judges the nodes, as JSON.
    outlook: str


class HandedIn(NamedTuple):
    number: int
    # How many entries it has removed from the queue.
    settled: int
    # Figures to add to the job's report, as JSON.
    document: str


def offers(connection: Connection) -> list[Offer]:
    return [Offer(*row) for row in _OFFERS.rows(connection)]


def find_offer(connection: Connection, job: str) -> Offer | None:
    return Offer(*row) if (row := _OFFER.first(connection, job=job)) else None


def make_offer(connection: Connection, offer: Offer) -> None:
    _MAKE_OFFER.run(connection, **offer._asdict())


def set_outlook(connection: Connection, outlook: str) -> None:
    _SET_OUTLOOK.run(connection, outlook=outlook)


def withdraw(connection: Connection, job: str) -> None:
    _WITHDRAW.run(connection, job=job)


def hand_in(connection: Connection, job: str, document: str, settled: int = 0) -> None:
    number = (_LAST_REPORT.rows(connection, job=job)[0].number or 0) + 1
    _HAND_IN.run(connection, job=job, number=number, settled=settled, document=document)


def reports_after(connection: Connection, job: str, number: int) -> list[HandedIn]:
    return [HandedIn(*row) for row in _REPORTS.rows(connection, job=job, after=number)]


def drop_reports(connection: Connection, job: str, before: int) -> None:
    """Call it as the job's own report is saved with them. Numbers go on from the last one left."""
    _DROP_REPORTS.run(connection, job=job, before=before)


def book(connection: Connection, seconds: float) -> float:
    """Book the limited bandwidth for so long, and return when that time begins."""
    row = _BOOKED.first(connection)
    start = max(clock.now(connection), row.booked_until if row else 0.0)
    _BOOK.run(connection, booked_until=start + seconds)
    return start


def start_afresh(connection: Connection) -> None:
    """End all that an earlier leader has begun. Only its jobs' reports are still of use."""
    repair_claims.revoke(connection)
    connection.execute(delete(repair_offers))
    goes_on = select(jobs).where(jobs.c.id == repair_reports.c.job, jobs.c.wanted.is_not(None))
    connection.execute(delete(repair_reports).where(~goes_on.exists()))
    # The limit may have been raised since.
    connection.execute(update(repair_state).values(booked_until=0))
