"""Filling a stopped gateway's catalog with the rows of millions of files, quickly.

The files are modelled on those that the catalog has, and lie on the same node sets. No node has
their pieces, so they are left out of the digests of ranges. A sweep then finds that the nodes agree
with the catalog, as it would if they had the pieces. A scrub would not.
"""

import asyncio
import random
import sqlite3
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import psycopg
from msgspec.structs import replace
from sqlalchemy import Connection, select

from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.engine.damage import row_hash
from fullrank_gateway.catalog.journal import records, references
from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.layout import footprints
from fullrank_gateway.catalog.namespace import entries, version_rows
from fullrank_gateway.catalog.namespace.entries import File
from fullrank_gateway.catalog.totals import folding, ledger
from fullrank_gateway.catalog.totals.deltas import Deltas, Footprint, Kind

_MODELS = 1_000
_FILES_PER_CHUNK = 25_000
_WORKERS = 2
_LARGE = schema.versions, schema.extents, schema.files, schema.records

# The columns and the rows for each table, by its name.
Chunk = dict[str, tuple[list[str], list[tuple[object, ...]]]]


class _Model(NamedTuple):
    file: File
    head: Head
    footprint: Footprint
    extent_row: dict[str, object]
    record_row: dict[str, object]


def generate_files(place: Path | str, count: int) -> None:
    """`place` is a SQLite file or a PostgreSQL URL. The files that it has must have one extent."""
    models = asyncio.run(_run(place, _begin))
    chunks = [
        range(at, min(at + _FILES_PER_CHUNK, count)) for at in range(0, count, _FILES_PER_CHUNK)
    ]
    with ProcessPoolExecutor(_WORKERS, get_context("spawn")) as workers:
        if isinstance(place, Path):
            make = partial(_chunk, models, count)
            # A few at a time, or the workers would fill the memory with rows.
            rounds = (workers.map(make, chunks[at : at + 8]) for at in range(0, len(chunks), 8))
            _insert(place, (chunk for some in rounds for chunk in some))
        else:
            list(workers.map(partial(_copy, place, models, count), chunks))
    asyncio.run(_run(place, _finish))
    if isinstance(place, str):
        with psycopg.connect(place, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")
            connection.execute("CHECKPOINT")


async def _run(place: Path | str, query):
    async with open_catalog(place) as catalog:
        return await catalog.write(query)


def _begin(connection: Connection) -> list[_Model]:
    models = []
    heads = records.heads_after(connection, b"", _MODELS)
    for head, placed in zip(heads, records.with_bodies(connection, heads), strict=True):
        if isinstance(file := entries.decode(placed.record.body), File):
            footprint, _ = footprints.find(connection, file.version.id)
            its_extent = select(schema.extents).where(schema.extents.c.version == file.version.id)
            extent_row = connection.execute(its_extent).one()._asdict()
            models.append(_Model(file, head, footprint, extent_row, records.row_of(head)))
    for table in _LARGE:
        for index in table.indexes:
            index.drop(connection)
    return models


def _finish(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL maintenance_work_mem = '1GB'")
    for table in _LARGE:
        for index in table.indexes:
            index.create(connection)
    folding.fold_all(connection)


def _chunk(models: Sequence[_Model], count: int, numbers: range) -> Chunk:
    chance, deltas = random.Random(numbers.start), Deltas()
    rows: dict[str, list[Mapping[str, object]]] = {table.name: [] for table in _LARGE}
    for number in numbers:
        model = models[number % len(models)]
        # In rising order, which is the quickest to insert.
        name = f"{(number << 32) // count:08x}{chance.getrandbits(96):024x}"
        version = replace(model.file.version, id=name, key=f"generated/{number:030}")
        file = File(version, (extent := replace(model.file.extents[0], id=name),))
        subject = entries.subject_of(file)
        stored = references.stored_form(file, entries.encode(file))
        rows["versions"].append(row := version_rows.row_of(version))
        rows["files"].append({"bucket": version.bucket, "key": row["key"], "version": name})
        hashed = version_rows.extent_hash(version, extent)
        rows["extents"].append(model.extent_row | {"id": name, "version": name, "row_hash": hashed})
        hashed = row_hash(subject, model.head.number, model.head.copies, 0, stored)
        rows["records"].append(
            model.record_row | {"subject": subject, "body": stored, "row_hash": hashed}
        )
    for index, files in Counter(number % len(models) for number in numbers).items():
        deltas.count_version(models[index].footprint, files)
        deltas.add(Kind.HOLDER_SET, models[index].head.holder_set, files, 0, files)
    rows[schema.total_deltas.name] = [ledger.row_of(deltas)]
    return {name: ([*own[0]], [tuple(x.values()) for x in own]) for name, own in rows.items()}


def _insert(path: Path, chunks: Iterable[Chunk]) -> None:
    with closing(sqlite3.connect(path)) as connection:
        for setting in ("journal_mode = OFF", "synchronous = OFF", "cache_size = -1000000"):
            connection.execute(f"PRAGMA {setting}")
        with connection:
            for chunk in chunks:
                for table, (columns, rows) in chunk.items():
                    names, marks = ", ".join(columns), ", ".join("?" * len(columns))
                    connection.executemany(f"INSERT INTO {table} ({names}) VALUES ({marks})", rows)


def _copy(url: str, models: Sequence[_Model], count: int, numbers: range) -> None:
    with psycopg.connect(url) as connection, connection.cursor() as cursor:
        # This passes over the foreign keys, which are checked row by row.
        cursor.execute("SET session_replication_role = replica; SET synchronous_commit = off")
        for table, (columns, rows) in _chunk(models, count, numbers).items():
            names = ", ".join(columns)
            described = cursor.execute(f"SELECT {names} FROM {table} LIMIT 0").description
            kinds = [column.type_code for column in described]
            with cursor.copy(f"COPY {table} ({names}) FROM STDIN (FORMAT BINARY)") as copy:
                copy.set_types(kinds)
                for row in rows:
                    copy.write_row(row)
