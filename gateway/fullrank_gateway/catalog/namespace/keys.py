"""Access keys."""

from msgspec import msgpack, structs
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row, Statement
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import KeyRevoked, SealedKey, StoredKey
from fullrank_gateway.catalog.namespace.listing import all_rows
from fullrank_gateway.catalog.schema import access_keys
from fullrank_gateway.catalog.totals.deltas import Deltas
from fullrank_gateway.errors import CatalogDamagedError, NotFoundError
from fullrank_node.protocol.wire import Record

_FIND = Statement(select(access_keys).where(access_keys.c.id == bindparam("id")))
_NO_KEY = records.AbsenceCheck("an access key", access_keys.c.id)
_DECODER: msgpack.Decoder[StoredKey] = msgpack.Decoder(StoredKey)


def find(connection: Connection, key: str) -> StoredKey | None:
    if row := _FIND.first(connection, id=key):
        return _key_of(row)
    _NO_KEY.confirm(connection, key, entries.subject_of(KeyRevoked(key)))
    return None


def all_keys(connection: Connection) -> list[StoredKey]:
    found = map(_key_of, all_rows(connection, access_keys.c.id))
    return sorted(found, key=lambda key: (key.created, key.id))


def add(connection: Connection, key: StoredKey) -> None:
    connection.execute(insert(access_keys).values(_row_of(key)))


def replace(connection: Connection, key: SealedKey) -> None:
    """Give a key other seals. Its record keeps its number, so that any revocation outranks it."""
    placed = _record_of(connection, key)
    connection.execute(update(access_keys).where(access_keys.c.id == key.id).values(_row_of(key)))
    record = structs.replace(placed.record, body=entries.encode(key))
    new = Head.of(structs.replace(placed, record=record))
    # The totals count nothing of a body.
    records.save(connection, new, Head.of(placed), Deltas())


def with_records(connection: Connection) -> list[tuple[StoredKey, Record]]:
    return [(key, _record_of(connection, key).record) for key in all_keys(connection)]


def remove(connection: Connection, key: str) -> StoredKey:
    if (old := find(connection, key)) is None:
        raise absent(key)
    connection.execute(delete(access_keys).where(access_keys.c.id == key))
    return old


def absent(key: str) -> NotFoundError:
    return NotFoundError(f"There is no access key {key[:80]!r}. `fullrank keys list` shows them.")


def _record_of(connection: Connection, key: StoredKey) -> records.PlacedRecord:
    placed = records.find(connection, entries.subject_of(key))
    if placed is None or placed.record.is_deletion:
        raise CatalogDamagedError(f"the access key {key.id} has no commit record")
    return placed


def _row_of(key: StoredKey) -> dict[str, object]:
    document = msgpack.encode(key)
    return {"id": key.id, "document": document, "row_hash": row_hash(key.id, document)}


def _key_of(row: Row) -> StoredKey:
    require_hash("an access key", row.row_hash, row.id, row.document)
    return _DECODER.decode(row.document)
