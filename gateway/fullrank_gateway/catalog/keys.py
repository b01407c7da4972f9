"""Access keys."""

from msgspec import msgpack
from sqlalchemy import Connection, bindparam, delete, insert, select

from fullrank_gateway.catalog.entries import AccessKey
from fullrank_gateway.catalog.schema import access_keys
from fullrank_gateway.catalog.statement import Statement
from fullrank_gateway.errors import NotFoundError

_FIND = Statement(select(access_keys.c.document).where(access_keys.c.id == bindparam("id")))
_DECODER = msgpack.Decoder(AccessKey)


def find(connection: Connection, key: str) -> AccessKey | None:
    row = _FIND.first(connection, id=key)
    return _DECODER.decode(row.document) if row else None


def all_keys(connection: Connection) -> list[AccessKey]:
    found = map(_DECODER.decode, connection.scalars(select(access_keys.c.document)))
    return sorted(found, key=lambda key: (key.created, key.id))


def add(connection: Connection, key: AccessKey) -> None:
    connection.execute(insert(access_keys).values(id=key.id, document=msgpack.encode(key)))


def remove(connection: Connection, key: str) -> AccessKey:
    if (old := find(connection, key)) is None:
        raise absent(key)
    connection.execute(delete(access_keys).where(access_keys.c.id == key))
    return old


def absent(key: str) -> NotFoundError:
    return NotFoundError(f"There is no access key {key[:80]!r}. `fullrank keys list` shows them.")
