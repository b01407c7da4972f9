"""Room that is held inside the database, so that deletes can be recorded when its disk is full.

In PostgreSQL a delete writes new rows, and the old ones take up room until a vacuum. The room is
held in unlogged tables, which reach neither the write-ahead log nor a standby.

While the disk is full, no table is made. That would bring on a vacuum of PostgreSQL's own tables,
after which it takes no new connection until it has had room to write a cache.
"""

from collections.abc import Callable
from typing import Any

from fullrank_gateway.catalog import schema

# Runs a statement outside any transaction, and returns its rows.
Ask = Callable[[str], list[Any]]

TABLES = [f"fullrank_reserve_{number}" for number in range(32)]

# It fails unless there is more room than releases make: it spills 4 MiB into a temporary file.
TAKE_ROOM = """
SET LOCAL work_mem = '64kB'; SET LOCAL temp_tablespaces = '';
SELECT count(*) FROM unnest(array_fill(repeat('x', 1024), ARRAY[4096]))
"""

_PAGE_BYTES = 8 << 10
_PAGES_PER_TABLE = 128
# A vacuum shortens a file only by a sixteenth or more.
_FIRST_RELEASE_PAGES = _PAGES_PER_TABLE // 16
# Random, since a file system that compresses would hold no room for zeros. 88 fill a page.
_COLUMNS = ", ".join(f"random() AS {column}" for column in "abcdefgh")
_ROWS = f"SELECT {_COLUMNS} FROM generate_series(1, {88 * _PAGES_PER_TABLE})"
# Nobody waits for this, so it need not wait for a standby.
_DROP = "SET LOCAL synchronous_commit = off; DROP TABLE IF EXISTS {0}"
_FILL = f"{_DROP}; CREATE UNLOGGED TABLE {{0}} WITH (autovacuum_enabled = false) AS {_ROWS}"
# Another gateway may be at work on a table, and pg_dump locks them all.
_SIZES = """
SELECT name, coalesce(pg_relation_size(to_regclass(name)), 0)
FROM unnest('{{{}}}'::text[]) AS name
WHERE NOT EXISTS (SELECT FROM pg_locks WHERE relation = to_regclass(name)
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
"""
_WORTH_A_VACUUM = """
SELECT name FROM unnest('{{{}}}'::text[]) AS name
WHERE pg_stat_get_dead_tuples(to_regclass(name)) >= 100
"""
# The rows of this table are all of nearly one size, and each file has some.
_SHARE_IN_USE = """
SELECT greatest(reltuples, pg_stat_get_live_tuples(oid) + pg_stat_get_dead_tuples(oid))
    * (SELECT avg(pg_column_size(sample.*)) FROM (SELECT * FROM extents LIMIT 100) AS sample)
    / nullif(pg_relation_size(oid), 0)
FROM pg_class WHERE oid = to_regclass('extents')
"""
_MOST_IN_USE = 0.75


def grow(ask: Ask) -> None:
    """Fill one table, if any is short."""
    if short := [name for name, pages in _pages(ask).items() if pages < _PAGES_PER_TABLE]:
        ask(_FILL.format(short[0]))
        # The first one makes maps of the table's pages, for which there may be no room later.
        ask(f"VACUUM {short[0]}")


def release(ask: Ask, times_before: int) -> bool:
    """Give up some room, and more each time for the same write. Return False if none is left.

    It is little at first, because a program that is still writing takes whatever is left over.
    That frees nothing while an older snapshot sees the rows, but the drop that follows does.
    """
    if held := [(name, pages) for name, pages in _pages(ask).items() if pages]:
        name, pages = held[-1]
        if (kept := pages - (_FIRST_RELEASE_PAGES << times_before)) > 0:
            ask(f"DELETE FROM {name} WHERE ctid >= '({kept},0)'")
            ask(f"VACUUM {name}")
        else:
            ask(_DROP.format(name))
    return bool(held)


def vacuum(ask: Ask) -> None:
    """Make the room of old rows usable. Autovacuum would wait until they are a fifth of a table."""
    for (table,) in ask(_WORTH_A_VACUUM.format(",".join(schema.metadata.tables))):
        ask(f"VACUUM (SKIP_LOCKED) {table}")


def has_room_inside(ask: Ask) -> bool:
    """Whether deletes have made room for uploads within the tables, whose files seldom shrink.

    That is an estimate, so uploads may take half of the reserve, and no more.
    """
    ((share,),) = ask(_SHARE_IN_USE)
    held = sum(_pages(ask).values()) / (len(TABLES) * _PAGES_PER_TABLE)
    return (share or 0) < _MOST_IN_USE and held > 1 / 2


def _pages(ask: Ask) -> dict[str, int]:
    return {name: size // _PAGE_BYTES for name, size in ask(_SIZES.format(",".join(TABLES)))}
