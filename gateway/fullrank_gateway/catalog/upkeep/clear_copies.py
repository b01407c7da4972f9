"""Erasing the access keys' secrets that release 0.1.0 stored in the clear.

A database keeps the bytes of a row that was replaced or deleted, so sealing the keys is not enough:
the tables must then be written afresh. The migration leaves a mark until both have been done.
"""

import logging
import re
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from msgspec import DecodeError
from sqlalchemy import Connection, delete, select, text

from fullrank_gateway.catalog.engine.database import FILE_NAME, Catalog
from fullrank_gateway.catalog.namespace import entries, keys
from fullrank_gateway.catalog.namespace.entries import AccessKey
from fullrank_gateway.catalog.namespace.sealing import Sealer
from fullrank_gateway.catalog.schema import clear_copies
from fullrank_gateway.errors import UnavailableError
from fullrank_gateway.log_lines import CONVERTING

log = logging.getLogger("fullrank.catalog")

# A key's id and secret, as MessagePack has them.
_CLEAR_SECRET = re.compile(rb"\xb4FR[A-Z2-7]{18}\xa6secret\xd9\x28([0-9a-f]{1,40})")
_WINDOW_BYTES = 1 << 20
_OVERLAP_BYTES = 128
# What a move and a rebuild leave. Any other file may be the operator's own.
_SET_ASIDE = re.compile(
    rf"({re.escape(FILE_NAME)}\.(moved|new|\d{{8}}-\d{{6}}-[0-9a-f]{{4}}))(-wal)?"
)
# A standby's snapshots show in its replication slot, or else in a session that has no database.
_OLDER_SNAPSHOTS = text(
    "SELECT 1 FROM pg_stat_activity WHERE (datname = current_database() OR datname IS NULL) "
    "AND age(backend_xmin) >= age(CAST(:xid AS xid)) "
    "UNION ALL SELECT 1 FROM pg_replication_slots WHERE age(xmin) >= age(CAST(:xid AS xid))"
)
# The gateway's other writes wait meanwhile.
_SNAPSHOT_SECONDS = 3.0
_POLL_SECONDS = 0.02


def may_remain(connection: Connection) -> bool:
    return connection.execute(select(clear_copies)).first() is not None


async def erase(catalog: Catalog, sealer: Sealer) -> None:
    """Seal the keys that are in the clear, and leave no trace of those or of revoked ones."""
    log.warning("%s: writing its tables afresh, which erases the old keys.", CONVERTING)
    await catalog.write(_seal_all, sealer)
    await catalog.write_outside_transaction(_rewrite)
    await catalog.write(lambda connection: connection.execute(delete(clear_copies)).close())


def in_old_catalogs(directory: Path) -> list[Path]:
    """Name the catalogs that were set aside here and hold a secret in the clear. Blocks."""
    named = ((path, _SET_ASIDE.fullmatch(path.name)) for path in directory.iterdir())
    return sorted({directory / match[1] for path, match in named if match and _secrets_in(path)})


def erase_from_old_catalog(path: Path, sealer: Sealer) -> None:
    """Its format stays as it is, and it may be damaged, or a journal alone. Blocks."""
    try:
        _seal_in_place(path, sealer)
    except (sqlite3.Error, DecodeError, UnicodeDecodeError) as error:
        log.warning("The keys in %s cannot be sealed, so they are overwritten: %s.", path, error)
    for each in (path, Path(f"{path}-wal")):
        if spans := _secrets_in(each):
            with each.open("r+b") as file:
                for start, end in spans:
                    file.seek(start)
                    # No text has this byte, so the key cannot be taken for one with another secret.
                    file.write(b"\xff" * (end - start))


def _seal_all(connection: Connection, sealer: Sealer) -> None:
    for key in keys.all_keys(connection):
        if isinstance(key, AccessKey):
            keys.replace(connection, sealer.seal(key))


def _rewrite(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":
        # The planner's statistics hold samples of the rows.
        for statement in (
            "VACUUM (FULL, ANALYZE) access_keys, records",
            "VACUUM FULL pg_statistic",
        ):
            _wait_for_older_snapshots(connection)
            connection.exec_driver_sql(statement)
    else:
        connection.exec_driver_sql("VACUUM")
        if connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]:
            raise UnavailableError("The catalog's journal is in use.")


def _wait_for_older_snapshots(connection: Connection) -> None:
    """PostgreSQL copies a replaced row into the rewritten table while any snapshot may see it."""
    now = connection.exec_driver_sql("SELECT txid_current() & 4294967295").scalar_one()
    deadline = time.monotonic() + _SNAPSHOT_SECONDS
    while connection.execute(_OLDER_SNAPSHOTS, {"xid": str(now)}).first():
        if time.monotonic() > deadline:
            raise UnavailableError(
                "A long transaction in the catalog's database keeps the access keys' old secrets "
                "from being erased."
            )
        time.sleep(_POLL_SECONDS)


def _seal_in_place(path: Path, sealer: Sealer) -> None:
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as connection:
        with connection:
            for (document,) in connection.execute("SELECT document FROM access_keys").fetchall():
                if isinstance(key := entries.decode(b"\x01" + document), AccessKey):
                    body = entries.encode(sealer.seal(key))
                    connection.execute(
                        "UPDATE access_keys SET document = ? WHERE id = ?", (body[1:], key.id)
                    )
                    connection.execute(
                        "UPDATE records SET body = ? WHERE subject = ?",
                        (body, entries.subject_of(key)),
                    )
        connection.execute("VACUUM")


def _secrets_in(path: Path) -> list[tuple[int, int]]:
    """Return where they lie. The file is read in overlapping windows."""
    found: set[tuple[int, int]] = set()
    if path.exists():
        with path.open("rb") as file:
            for offset in range(0, path.stat().st_size, _WINDOW_BYTES):
                file.seek(offset)
                matches = _CLEAR_SECRET.finditer(file.read(_WINDOW_BYTES + _OVERLAP_BYTES))
                found.update((offset + x.start(1), offset + x.end(1)) for x in matches)
    return sorted(found)
