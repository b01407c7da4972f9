"""Keeping other gateways off a subject while its latest change may yet be taken back."""

from collections.abc import Collection

from sqlalchemy import Connection, and_, bindparam, delete, insert, select

from fullrank_gateway.catalog.schema import gateways, turns
from fullrank_gateway.catalog.statement import Statement
from fullrank_gateway.errors import UnavailableError

_THE_SUBJECT = turns.c.subject == bindparam("of_subject")
_OF_GATEWAY = turns.c.gateway == bindparam("of_gateway")
# Each gateway that lives, and whether it has the turn. A dead one's turns go with its row.
_HOLDS = Statement(
    select(gateways.c.id, turns.c.subject.is_not(None).label("holds")).outerjoin(
        turns, and_(turns.c.gateway == gateways.c.id, _THE_SUBJECT)
    )
)
_INSERT = Statement(insert(turns))
_RELEASE = Statement(delete(turns).where(_THE_SUBJECT, _OF_GATEWAY))


class TakenError(UnavailableError):
    """Another gateway has the turn."""


class LapsedError(UnavailableError):
    """The gateway has counted as dead, so the others have not waited for its change."""

    def __init__(self) -> None:
        super().__init__("This gateway was silent for too long. Nothing was changed. Try again.")


def take(connection: Connection, subject: bytes, gateway: str) -> None:
    """Raises TakenError or LapsedError."""
    holds = dict(_HOLDS.rows(connection, of_subject=subject))
    if gateway not in holds:
        raise LapsedError
    if holds[gateway]:
        return
    if any(holds.values()):
        raise TakenError("Another gateway is still changing this. Try again.")
    _INSERT.run(connection, subject=subject, gateway=gateway)


def release(connection: Connection, subject: bytes, gateway: str) -> None:
    _RELEASE.run(connection, of_subject=subject, of_gateway=gateway)


def release_others(connection: Connection, gateway: str, kept: Collection[bytes]) -> None:
    """For the turns whose release failed."""
    unused = delete(turns).where(_OF_GATEWAY, turns.c.subject.not_in(kept))
    connection.execute(unused, {"of_gateway": gateway})
