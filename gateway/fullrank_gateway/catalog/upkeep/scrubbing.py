"""How far the regular scrub has come, so that it goes on after a restart."""

from dataclasses import astuple, dataclass

from sqlalchemy import Connection, delete, insert, select

from fullrank_gateway.catalog.schema import scrub


@dataclass(frozen=True)
class ScrubCursor:
    # By the cluster's clock.
    began: float = 0.0
    # The last extent that was checked, or None between scrubs.
    position: str | None = None
    # The date at which the last whole scrub ended.
    ended: float | None = None


def load(connection: Connection) -> ScrubCursor:
    return ScrubCursor(*connection.execute(select(scrub)).first() or ())


def save(connection: Connection, cursor: ScrubCursor) -> None:
    connection.execute(delete(scrub))
    connection.execute(insert(scrub).values(astuple(cursor)))
