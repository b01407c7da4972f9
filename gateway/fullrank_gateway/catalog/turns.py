"""Keeping other gateways off a subject while its latest change may yet be taken back."""

from collections.abc import Collection

from sqlalchemy import Connection, bindparam, delete, insert, select

from fullrank_gateway.catalog.schema import gateways, turns
from fullrank_gateway.errors import UnavailableError

_THE_SUBJECT = turns.c.subject == bindparam("of_subject")
_OF_GATEWAY = turns.c.gateway == bindparam("of_gateway")
_HOLDER = (
    select(turns.c.gateway, gateways.c.id)
    .outerjoin(gateways, gateways.c.id == turns.c.gateway)
    .where(_THE_SUBJECT)
)
_INSERT = insert(turns)
_RELEASE = delete(turns).where(_THE_SUBJECT, _OF_GATEWAY)


class TakenError(UnavailableError):
    """Another gateway has the turn."""


def take(connection: Connection, subject: bytes, gateway: str) -> None:
    """Raises TakenError. The turn of a gateway that counts as dead is free."""
    if row := connection.execute(_HOLDER, {"of_subject": subject}).first():
        holder, alive = row
        if alive and holder != gateway:
            raise TakenError("Another gateway is still changing this. Try again.")
        release(connection, subject, holder)
    connection.execute(_INSERT, {"subject": subject, "gateway": gateway})


def release(connection: Connection, subject: bytes, gateway: str) -> None:
    connection.execute(_RELEASE, {"of_subject": subject, "of_gateway": gateway})


def release_others(connection: Connection, gateway: str, kept: Collection[bytes]) -> None:
    """For the turns whose release failed."""
    unused = delete(turns).where(_OF_GATEWAY, turns.c.subject.not_in(kept))
    connection.execute(unused, {"of_gateway": gateway})
