"""The locks with which each write begins. They are advisory locks, and end with the transaction.

| Scope             | First                         | Then the cluster's lock |
|-------------------|-------------------------------|-------------------------|
| exclusive         | the upkeep lock               | exclusive               |
| upkeep            | the upkeep lock               | shared                  |
| in order, grouped | the lock of its own gateway   | shared                  |
| alongside         | nothing                       | shared                  |

A gateway may be paused at any moment, with its locks, until the monitor ends its session. That
must not hold up the other gateways' requests for other files. A write that waited for the paused
one would keep its own locks meanwhile, and so hold up more. So a write that has the cluster's lock
waits only briefly for a row, and is otherwise undone and tried again.

A gateway's own lock keeps its commits in order even if it has lost the connection of an earlier
one, which the server may still be committing.
"""

from typing import Any

from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.backend import Scope
from fullrank_gateway.catalog.engine.statement import Call

# These locks have two numbers, and so differ from all that `engine.locks` takes.
_CLASS = int.from_bytes(b"full")
_CLUSTER, _UPKEEP = 0, 1
# The second numbers from which each gateway draws its own.
OWN_LOCKS = range(2, 1 << 31)

_TAKE = f"SELECT pg_advisory_xact_lock({_CLASS}, {{}})"
_SHARE = f"SELECT pg_advisory_xact_lock_shared({_CLASS}, {_CLUSTER})"
# Its table has one row from the start, and a migration changes it. To lock the row keeps out the
# gateways of 0.1.0, and fails on a server that is read-only.
ROW_LOCK = "SELECT version_num FROM alembic_version FOR UPDATE"
WRITE_LOCK = f"""
SELECT version_num, pg_advisory_xact_lock({_CLASS}, {_UPKEEP}),
    pg_advisory_xact_lock({_CLASS}, {_CLUSTER})
FROM alembic_version FOR UPDATE
"""
# Which rows of `pg_locks` are those of writes under way.
IS_HELD = f"""
locktype = 'advisory' AND classid = {_CLASS} AND objsubid = 2 AND granted
AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
UNDER_WAY = f"SELECT virtualtransaction FROM pg_locks WHERE {IS_HELD} AND objid = {_CLUSTER}"

# New writes queue behind one that waits for the exclusive lock. So it waits for a fifth of the time
# and steps aside for the rest, until the monitor would have ended a session that is stuck.
_TAKE_IN_TURNS = f"""
DO $$ DECLARE
    usual text := current_setting('lock_timeout'); wait integer := 25; spent integer := 0;
BEGIN
    WHILE spent < {{milliseconds}} LOOP BEGIN
        PERFORM set_config('lock_timeout', wait::text, true);
        PERFORM pg_advisory_xact_lock({_CLASS}, {_CLUSTER});
        PERFORM set_config('lock_timeout', usual, true);
        RETURN;
    EXCEPTION WHEN lock_not_available THEN
        PERFORM pg_sleep(wait * 0.004);
        spent := spent + 5 * wait;
        wait := least(2 * wait, 100);
    END; END LOOP;
END $$
"""
_SHARE_IN_TURNS = 0.7
# Upkeep waits longer for a row, since commits never step aside for it.
_ROW_WAIT_MILLISECONDS = {Scope.UPKEEP: 200, Scope.IN_ORDER: 5, Scope.ALONGSIDE: 5}
# A routine write finds its rows by an index. A plan that was made for a new and small table would
# otherwise go on reading all of it, until the server next looks at the table's size.
_BY_INDEX = dict.fromkeys(("enable_seqscan", "enable_hashjoin", "enable_mergejoin"), "off")
# A table with no index then seems so costly to read that the server would start processes for it.
_BY_INDEX["max_parallel_workers_per_gather"] = "0"


def opening(scope: Scope, own_lock: int, deadline: float) -> list[Call]:
    """Return what begins a write. `deadline` is the longest wait for a lock, and for a commit."""
    upkeep, milliseconds = _TAKE.format(_UPKEEP), int(deadline * 1000)
    if scope == Scope.EXCLUSIVE:
        in_turns = _TAKE_IN_TURNS.format(milliseconds=int(milliseconds * _SHARE_IN_TURNS))
        return [*map(Call, ("BEGIN", upkeep, in_turns)), Call(WRITE_LOCK, None, _check_version)]
    first = {Scope.UPKEEP: [upkeep], Scope.ALONGSIDE: []}.get(scope, [_TAKE.format(own_lock)])
    # A group waits only for other programs. That must fail before its commit seems to hang.
    wait = _ROW_WAIT_MILLISECONDS.get(scope, milliseconds // 2)
    settings = _BY_INDEX | {"lock_timeout": str(wait)}
    if scope == Scope.GROUPED:
        settings["plan_cache_mode"] = "force_generic_plan"
    changes = ", ".join(f"set_config('{name}', '{x}', true)" for name, x in settings.items())
    version = Call(f"SELECT version_num, {changes} FROM alembic_version", None, _check_version)
    return [*map(Call, ("BEGIN", *first, _SHARE)), version]


def _check_version(cursor: Any) -> None:
    versioning.require_known(cursor.fetchone()[0])
