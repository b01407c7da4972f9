"""Filling a SQLite catalog that nothing else uses yet, at a cost that follows its rows."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Connection, Index

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.engine.statement import in_lists
from fullrank_gateway.catalog.totals import folding, ledger
from fullrank_gateway.catalog.totals.deltas import Deltas, Kind

# Rows come in no order that suits these, so each row would write a page of each. Built afterwards,
# each takes one sort.
LATE_INDEXES = sorted(
    (
        index
        for table in (schema.versions, schema.files, schema.extents, schema.records)
        for index in table.indexes
    ),
    key=lambda index: str(index.name),
)
_CACHE_KIB = 64 << 10
_WAITING_KEYS = 20_000


def begin(connection: Connection) -> None:
    connection.exec_driver_sql(f"PRAGMA cache_size = -{_CACHE_KIB}")
    for index in LATE_INDEXES:
        index.drop(connection)


def build_index(connection: Connection, index: Index, directory: Path) -> None:
    """The sort spills into `directory`. The system's temporary folder may be too small."""
    with suppress(UnicodeEncodeError):
        _sort_in(connection, str(directory.absolute()))
    try:
        index.create(connection)
    finally:
        _sort_in(connection, "")


def _sort_in(connection: Connection, directory: str) -> None:
    quoted = directory.replace("'", "''")
    connection.exec_driver_sql(f"PRAGMA temp_store_directory = '{quoted}'")


class WaitingTotals:
    """Adds up many writes' deltas, since most of those count towards the same totals."""

    def __init__(self) -> None:
        self._deltas = Deltas()

    def add(self, deltas: Deltas) -> None:
        for kind, sums in deltas.sums.items():
            for key, amounts in sums.items():
                self._deltas.add(kind, key, *amounts)

    def take_overflow(self) -> list[Deltas]:
        """Take out what keeps memory bounded. Ranges of pieces stay: a node has only so many."""
        growing = [kind for kind in self._deltas.sums if kind != Kind.PIECE_RANGE]
        is_full = sum(len(self._deltas.sums[kind]) for kind in growing) > _WAITING_KEYS
        return self._take(growing) if is_full else []

    def take_all(self) -> list[Deltas]:
        return self._take(list(self._deltas.sums))

    def _take(self, kinds: Collection[Kind]) -> list[Deltas]:
        taken = []
        for kind in kinds:
            for some in in_lists(self._deltas.sums.pop(kind).items()):
                taken.append(part := Deltas())
                part.sums[kind] = dict(some)
        return taken


def save_totals(connection: Connection, parts: Collection[Deltas]) -> None:
    """Fold them one by one, so that memory stays bounded and no delta is left waiting."""
    for part in parts:
        ledger.append(connection, part)
        folding.fold_all(connection)
    folding.fold_all(connection)
