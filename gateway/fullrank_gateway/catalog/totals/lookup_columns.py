"""Checking the columns that only repeat others, and by which the totals lead to their rows.

Those are `extents.node_set`, `versions.layout` and `records.holder_set`. Each function takes a
page, and returns how many values were wrong and where to go on, or None at the end. With `mend`,
it must be called within a write.
"""

from collections import defaultdict
from contextlib import suppress
from functools import cache, partial

from msgspec import MsgspecError
from sqlalchemy import Connection, bindparam, select, update

from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.catalog.layout import footprints, node_sets
from fullrank_gateway.catalog.layout.node_sets import Layout, number_of
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.schema import extents, records, versions
from fullrank_gateway.catalog.totals.deltas import holder_set_of

_VERSIONS_PER_PAGE = 500
_RECORDS_PER_PAGE = 2_000
# All the extents of a page's versions are in memory at once.
_BYTES_PER_PAGE = 1 << 40

_SET_NODE_SET = Statement(update(extents).where(extents.c.id == bindparam("extent")), "node_set")
_SET_LAYOUT = Statement(update(versions).where(versions.c.id == bindparam("version")), "layout")
# A commit that changes the holders meanwhile sets the column itself.
_SET_HOLDER_SET = Statement(
    update(records).where(
        *(x == bindparam(f"of_{x.name}") for x in records.c["subject", "copies", "holders"])
    ),
    "holder_set",
)


def check_versions(
    connection: Connection, after: str, *, mend: bool = False
) -> tuple[int, str | None]:
    if not (ids := _next_versions(connection, after)):
        return 0, None
    if mend:
        footprints.lock(connection, ids)
    columns = versions.c["id", "code", "code_version", "layout", "collect_after"]
    rows = connection.execute(select(*columns).where(versions.c.id.in_(ids))).all()
    named = cache(partial(codes.named, connection))
    code_of = {row.id: named(row.code, row.code_version) for row in rows}
    layouts: dict[str, Layout] = defaultdict(dict)
    query = select(*extents.c["id", "version", "nodes", "row_bytes", "size", "node_set"])
    wrong_sets = []
    for extent in connection.execute(query.where(extents.c.version.in_(ids))).all():
        code = code_of[extent.version]
        text = node_sets.text_of(code, extent.nodes)
        piece_bytes = footprints.piece_bytes(code, extent.row_bytes, extent.size)
        node_sets.shift(layouts[extent.version], text, 1, piece_bytes)
        if extent.node_set != number_of(text):
            wrong_sets.append({"extent": extent.id, "node_set": number_of(text)})
    wrong_layouts = [
        {"version": row.id, "layout": node_sets.encode(layouts[row.id])}
        for row in rows
        # That of a replaced version is not kept up.
        if row.collect_after is None and not _is_stored_as(layouts[row.id], row.layout)
    ]
    if mend:
        _SET_NODE_SET.run_each(connection, wrong_sets)
        _SET_LAYOUT.run_each(connection, wrong_layouts)
    return len(wrong_sets) + len(wrong_layouts), ids[-1]


def check_records(
    connection: Connection, after: bytes, *, mend: bool = False
) -> tuple[int, bytes | None]:
    query = select(*records.c["subject", "copies", "holders", "holder_set"])
    query = query.where(records.c.subject > after).order_by(records.c.subject)
    rows = connection.execute(query.limit(_RECORDS_PER_PAGE)).all()
    wrong = [
        {"of_subject": subject, "of_copies": copies, "of_holders": holders, "holder_set": number}
        for subject, copies, holders, stored in rows
        if stored != (number := number_of(holder_set_of(copies, holders.split())))
    ]
    if mend:
        _SET_HOLDER_SET.run_each(connection, wrong)
    return len(wrong), rows[-1].subject if rows else None


def _next_versions(connection: Connection, after: str) -> list[str]:
    query = select(versions.c.id, versions.c.size).where(versions.c.id > after)
    ids, total = [], 0
    for row in connection.execute(query.order_by(versions.c.id).limit(_VERSIONS_PER_PAGE)).all():
        ids.append(row.id)
        if (total := total + row.size) > _BYTES_PER_PAGE:
            break
    return ids


def _is_stored_as(layout: Layout, stored: bytes | None) -> bool:
    expected = node_sets.encode(layout)
    # The order of its sets depends on its history.
    if expected and stored:
        with suppress(MsgspecError, TypeError, ValueError):
            return node_sets.decode(stored) == layout
    return stored == expected
