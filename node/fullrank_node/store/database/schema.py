"""The tables of store.db, and what makes a row of them sound."""

import sqlite3

from xxhash import xxh3_64_digest

# Release 0.1.0 has only the first three, and ignores the others.
TABLES = {
    "pieces": "name TEXT PRIMARY KEY, stored BLOB NOT NULL",
    "records": (
        "subject BLOB PRIMARY KEY, number INTEGER NOT NULL, checksum BLOB NOT NULL,"
        " body BLOB NOT NULL"
    ),
    "state": "cluster TEXT NOT NULL, number INTEGER NOT NULL, run TEXT NOT NULL",
    "state_copy": "checksum BLOB NOT NULL, body BLOB NOT NULL",
    # The one row of `watermarks`.
    "standing": "checksum BLOB NOT NULL, body BLOB NOT NULL",
}


def create(connection: sqlite3.Connection) -> None:
    """Add the tables that are missing."""
    for name, columns in TABLES.items():
        connection.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
    connection.execute("INSERT INTO state SELECT '', 0, '' WHERE NOT EXISTS (SELECT * FROM state)")


def stand_in_for_missing(connection: sqlite3.Connection) -> None:
    """Let a connection that cannot write read the missing tables as empty."""
    connection.execute("PRAGMA temp_store = MEMORY")
    for name in TABLES.keys() - tables_in(connection):
        connection.execute(f"CREATE TEMP TABLE {name} ({TABLES[name]})")


def tables_in(connection: sqlite3.Connection) -> set[str]:
    return {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}


def require_columns(connection: sqlite3.Connection) -> None:
    """Raises sqlite3.DatabaseError, since a flipped bit can leave a valid but different schema."""
    for name, columns in TABLES.items():
        found = connection.execute(f"PRAGMA table_info({name})").fetchall()
        described = ", ".join(
            f"{column} {kind} {'PRIMARY KEY' if is_key else 'NOT NULL' * is_required}"
            for _, column, kind, is_required, _, is_key in found
        )
        if described != columns:
            raise sqlite3.DatabaseError(f"its table {name} has changed")


def require_sound_rows(connection: sqlite3.Connection, table: str) -> None:
    """Raises sqlite3.DatabaseError."""
    for row in connection.execute(f"SELECT * FROM {table}"):
        if not (is_sound_record(*row) if table == "records" else is_sound_standing(*row)):
            raise sqlite3.DatabaseError(f"a row of its {table} does not match its checksum")


def record_checksum(subject: bytes, number: int, body: bytes) -> bytes:
    return xxh3_64_digest(subject + body, number)


def is_sound_record(subject: object, number: object, checksum: object, body: object) -> bool:
    return (
        isinstance(subject, bytes)
        and isinstance(number, int)
        and isinstance(body, bytes)
        and checksum == record_checksum(subject, number, body)
    )


def is_sound_standing(checksum: object, body: object) -> bool:
    return isinstance(body, bytes) and checksum == xxh3_64_digest(body)
