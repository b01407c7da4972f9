"""Whether the rows that came from release 0.1.0 have yet to pass a check of the whole catalog.

The totals show that a row has been lost only if they had counted it. They were first counted when
the catalog was converted, so they say nothing of a row that was lost before that.
"""

from sqlalchemy import Connection, delete, select, update

from fullrank_gateway.catalog.schema import unchecked_rows


def remain(connection: Connection) -> bool:
    return connection.execute(select(unchecked_rows)).first() is not None


def are_damaged(connection: Connection) -> bool:
    """Whether the conversion has met damage in them."""
    return bool(connection.scalar(select(unchecked_rows.c.is_damaged)))


def note_damage(connection: Connection) -> None:
    connection.execute(update(unchecked_rows).values(is_damaged=True))


def note_sound(connection: Connection) -> None:
    connection.execute(delete(unchecked_rows))
