"""The epoch under which this catalog commands the nodes, and telling that it is a copy."""

import secrets
from pathlib import Path

from msgspec import Struct
from sqlalchemy import Connection, delete, insert, select, update

from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.schema import epoch, state
from fullrank_node.protocol.wire import Epoch

# Each epoch numbers its changes from a multiple of this, so a later epoch's change always wins.
CHANGES_PER_EPOCH = 1 << 32
# Silent nodes may know epochs that a copy has not heard of, so it steps well past those it has.
_LEAP = 1 << 10
# No database is at this place.
_NOWHERE = "a backup"
_POSTGRESQL_LOCATION = """
SELECT (SELECT system_identifier FROM pg_control_system()) || '/' || oid,
    extract(epoch FROM pg_postmaster_start_time()) || '/' || oid
FROM pg_database WHERE datname = current_database()
"""


class Location(Struct, frozen=True):
    # Differs between a database and any copy of it.
    place: str
    # Also differs after a restart or a failover, behind which a snapshot may have been started.
    session: str


class EpochStatus(Struct, frozen=True):
    """The catalog's epoch, and how far the catalog is still the one that took it."""

    epoch: Epoch
    is_copy: bool
    has_restarted: bool


def status(connection: Connection) -> EpochStatus:
    if (row := connection.execute(select(epoch)).first()) is None:
        return EpochStatus(Epoch(), is_copy=False, has_restarted=True)
    here = _location(connection)
    return EpochStatus(
        Epoch(row.number, row.id),
        is_copy=row.place not in ("", here.place),
        has_restarted=row.session != here.session,
    )


def advance(connection: Connection, known: Epoch, seen: Epoch, *, leap: bool) -> Epoch:
    """Take an epoch above the nodes' highest, `seen`, unless another gateway has since `known`."""
    if (current := status(connection).epoch) != known:
        return current
    counter = history.highest(connection)
    highest = max(known.number, seen.number, -(-counter // CHANGES_PER_EPOCH))
    new, here = Epoch(highest + (_LEAP if leap else 1), secrets.token_hex(8)), _location(connection)
    connection.execute(delete(epoch))
    connection.execute(insert(epoch).values((new.number, new.id, here.place, here.session)))
    # A catalog with no change stays recognisable as blank.
    if counter:
        connection.execute(update(state).values(counter=(new.number - 1) * CHANGES_PER_EPOCH))
    return new


def allow_move(connection: Connection) -> None:
    """For a catalog that is about to be moved on purpose: it is no copy where it arrives."""
    connection.execute(update(epoch).values(place="", session=""))


def mark_as_backup(connection: Connection) -> None:
    """Have this catalog count as a copy, even if it is later written over the original."""
    connection.execute(update(epoch).values(place=_NOWHERE, session=""))


def _location(connection: Connection) -> Location:
    if connection.dialect.name == "postgresql":
        return Location(*connection.exec_driver_sql(_POSTGRESQL_LOCATION).one())
    path = Path(connection.exec_driver_sql("PRAGMA database_list").all()[0].file)
    place = f"{path.stat().st_ino}:{path}"
    return Location(place, place)
