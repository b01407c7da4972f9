"""Having PostgreSQL sort text as bytes, as SQLite and the nodes do.

Sweeps merge pages of ids from the catalog with pages from the nodes. In a locale that sorts
otherwise, as Danish does with "aa", they would take sound pieces for missing.
"""

from collections.abc import Iterable

from sqlalchemy import Connection

_IN_ANOTHER_ORDER = """
SELECT attrelid::regclass::text, array_agg(quote_ident(attname)) FROM pg_attribute
WHERE attrelid IN (SELECT to_regclass(name) FROM unnest(%s::text[]) AS name)
    AND atttypid = 'text'::regtype AND attcollation <> '"C"'::regcollation
GROUP BY attrelid
"""


def sort_as_bytes(connection: Connection, tables: Iterable[str]) -> None:
    """Call after a schema change. It builds the tables' indexes of text anew."""
    if connection.dialect.name == "postgresql":
        for table, columns in connection.exec_driver_sql(_IN_ANOTHER_ORDER, (list(tables),)).all():
            changes = ", ".join(f'ALTER {column} TYPE text COLLATE "C"' for column in columns)
            connection.exec_driver_sql(f"ALTER TABLE {table} {changes}")
