"""The repair queue. An entry only names an extent: what to do is decided when it is taken.

`add` may run beside any other write. All other changes of the queue are upkeep, and so run one at
a time. `repair_claims` takes entries out.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import (
    BigInteger,
    Connection,
    Integer,
    Text,
    bindparam,
    case,
    func,
    insert,
    literal_column,
    select,
    true,
    update,
)

from fullrank_gateway.catalog.engine.statement import Statement, is_postgresql
from fullrank_gateway.catalog.layout.placed_extents import CURRENT
from fullrank_gateway.catalog.schema import extents, repair_state, repairs, versions

# The owner of the entries that no job waits for.
AUTOMATIC = ""
# The margin of an entry whose author does not know which nodes are up. It is looked at first.
UNRATED = -2
# That of an entry which had too little rank. However many there are, they hold up no other.
HOPELESS = 1_000
# The most entries that one write changes, so that no other write waits long.
PAGE = 2_000

_ZERO, _ONE = literal_column("0", Integer), literal_column("1", Integer)
_ABOVE_ALL_IDS = "g"
UNCLAIMED = repairs.c.claim.is_(None) & (repairs.c.job == bindparam("owner"))
_NODE_SET_OF_ENTRY = func.coalesce(
    select(extents.c.node_set).where(extents.c.id == repairs.c.extent).scalar_subquery(), _ZERO
)
_AFRESH = {"due": 0, "attempts": 0, "ticket": repairs.c.ticket + 1}

_ADD = Statement(
    insert(repairs).values(due=0, attempts=0, ticket=1),
    *("extent", "job", "margin"),
    then="ON CONFLICT (extent) DO UPDATE SET margin = excluded.margin, due = 0, attempts = 0, "
    "ticket = repairs.ticket + 1, "
    "job = CASE WHEN repairs.job = '' THEN excluded.job ELSE repairs.job END",
)

_IN_SETS = (
    extents.c.node_set.in_(bindparam("sets", expanding=True)),
    extents.c.id > bindparam("after"),
)
_PAGE_END = select(extents.c.id).where(*_IN_SETS).order_by(extents.c.id).offset(PAGE - 1).limit(1)
_IN_PAGE = (
    select(extents.c.id)
    .join_from(extents, versions)
    .where(*_IN_SETS, extents.c.id <= bindparam("until"), CURRENT)
)
_OWNER, _RATING = bindparam("owner", type_=Text), bindparam("rating", type_=Integer)
_RENEW = (
    update(repairs)
    .where(repairs.c.extent.in_(_IN_PAGE))
    .values(
        job=case((_OWNER == AUTOMATIC, repairs.c.job), else_=_OWNER),
        margin=_RATING,
        node_set=_NODE_SET_OF_ENTRY,
        **_AFRESH,
    )
)
_ENTER = (
    insert(repairs)
    .from_select(
        ["extent", "node_set", "job", "margin", "due", "attempts", "ticket", "counted"],
        _IN_PAGE.add_columns(
            extents.c.node_set, _OWNER, _RATING, _ZERO, _ZERO, _ONE, true()
        ).suffix_with("ON CONFLICT DO NOTHING"),
    )
    .execution_options(preserve_rowcount=True)
)

_NEXT_MARGIN = Statement(
    select(func.min(repairs.c.margin).label("margin")).where(
        UNCLAIMED, repairs.c.margin > bindparam("above")
    )
)
_DUE = UNCLAIMED, repairs.c.margin == bindparam("margin"), repairs.c.due <= bindparam("now")
_FIRST_DUE = Statement(select(repairs.c.extent).where(*_DUE).order_by(repairs.c.due).limit(_ONE))
_COUNT_DUE = Statement(select(func.count().label("entries")).select_from(repairs).where(*_DUE))
_NEXT_OWNER = Statement(
    select(func.min(repairs.c.job).label("job")).where(
        repairs.c.claim.is_(None), repairs.c.job > bindparam("above")
    )
)
_RELEASE = (
    update(repairs)
    .where(repairs.c.extent.in_(select(repairs.c.extent).where(UNCLAIMED).limit(PAGE)))
    .values(job=AUTOMATIC)
)
_BACKED_OFF = repairs.c.attempts > _ZERO, repairs.c.extent > bindparam("after")
_BACKED_OFF_PAGE = Statement(
    select(repairs.c.extent).where(*_BACKED_OFF).order_by(repairs.c.extent).limit(PAGE)
)
_END_BACKOFFS = Statement(
    update(repairs)
    .where(*_BACKED_OFF, repairs.c.extent <= bindparam("until"))
    .values(margin=UNRATED, **_AFRESH)
)

_COUNT = Statement(
    select(
        select(repair_state.c.entries).scalar_subquery().label("counted"),
        func.count().label("others"),
    )
    .select_from(repairs)
    .where(~repairs.c.counted)
)
_ADJUST_COUNT = Statement(
    insert(repair_state).values(id=1, entries=bindparam("change", type_=BigInteger)),
    "id",
    then="ON CONFLICT (id) DO UPDATE SET entries = repair_state.entries + excluded.entries",
)
_BY_INDEX = Statement(
    select(
        *(
            func.set_config(name, value, true()).label(name)
            for name, value in (
                ("enable_seqscan", "off"),
                # A small table with no index would then seem worth several processes.
                ("max_parallel_workers_per_gather", "0"),
            )
        )
    )
)


class Page(NamedTuple):
    """Current extents of some node sets, all with one margin."""

    # The numbers of several sets with a `PAGE` of extents at most in all, or of any one set.
    sets: Sequence[int]
    margin: int
    # In a large set, the last extent of the page before.
    after: str = ""


def add(connection: Connection, margins: Mapping[str, int], job: str = AUTOMATIC) -> None:
    """Make these extents due now. One that another job waits for stays that job's."""
    # In one order, so that two writes at once cannot deadlock over their entries.
    rows = ({"extent": x, "job": job, "margin": margins[x]} for x in sorted(margins))
    _ADD.run_each(connection, rows)


def add_page(
    connection: Connection, page: Page, owner: str, *, only_new: bool
) -> tuple[int, Page | None]:
    """Make the page's extents due now. Return how many they are, and the page that follows.

    A job takes over the entries of other jobs. With `only_new`, all entries stay as they are.
    """
    values = {"sets": page.sets, "after": page.after}
    end = connection.scalar(_PAGE_END, values) if len(page.sets) == 1 else None
    values |= {"until": end or _ABOVE_ALL_IDS}
    terms = values | {"owner": owner, "rating": page.margin}
    renewed = 0 if only_new else connection.execute(_RENEW, terms).rowcount
    entered = connection.execute(_ENTER, terms).rowcount
    adjust_count(connection, entered)
    return renewed + entered, page._replace(after=end) if end else None


def margins_of(connection: Connection, owner: str) -> Iterator[int]:
    """Yield the margins of the owner's unclaimed entries, from the lowest."""
    margin = UNRATED - 1
    while (
        margin := _NEXT_MARGIN.rows(connection, owner=owner, above=margin)[0].margin
    ) is not None:
        yield margin


def is_due(connection: Connection, owner: str, now: float) -> bool:
    """Whether the owner has an entry that could be claimed now."""
    _read_by_index(connection)
    margins = margins_of(connection, owner)
    return any(_FIRST_DUE.first(connection, owner=owner, margin=x, now=now) for x in margins)


def count_due(connection: Connection, owner: str, now: float) -> int:
    """It reads each of these entries, but none that has been put off."""
    _read_by_index(connection)
    return sum(
        _COUNT_DUE.rows(connection, owner=owner, margin=margin, now=now)[0].entries
        for margin in margins_of(connection, owner)
    )


def count(connection: Connection) -> int:
    """It reads only the entries that have come through `add`, and have never been taken."""
    _read_by_index(connection)
    counted, others = _COUNT.rows(connection)[0]
    return int((counted or 0) + others)


def adjust_count(connection: Connection, change: int) -> None:
    """Call it in every write that changes how many entries are `counted`."""
    if change:
        _ADJUST_COUNT.run(connection, change=change)


def end_backoffs(connection: Connection, after: str) -> str | None:
    """End a page of back-offs, since the nodes have changed. Return where to go on, if at all."""
    if page := _BACKED_OFF_PAGE.rows(connection, after=after):
        _END_BACKOFFS.run(connection, after=after, until=page[-1].extent)
    return page[-1].extent if len(page) == PAGE else None


def other_owner(connection: Connection, known: Collection[str]) -> str | None:
    """Name a job that has unclaimed entries, and is none of these."""
    _read_by_index(connection)
    job = _NEXT_OWNER.rows(connection, above=AUTOMATIC)[0].job
    while job in known:
        job = _NEXT_OWNER.rows(connection, above=job)[0].job
    return str(job) if job else None


def release(connection: Connection, job: str) -> None:
    """Leave a page of the job's unclaimed entries to the automatic repair."""
    connection.execute(_RELEASE, {"owner": job})


def _read_by_index(connection: Connection) -> None:
    """The queue can grow from nothing to millions before PostgreSQL looks at its size again.

    A plan that was made for the empty queue would then read all of it. Upkeep has this setting
    anyway. Here it holds for the rest of the transaction.
    """
    if is_postgresql(connection):
        _BY_INDEX.rows(connection)
