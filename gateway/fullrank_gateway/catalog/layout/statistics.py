"""Questions about all the pieces at once. Each reads the whole catalog, in constant memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from fullrank.codes import Code
from fullrank.codes.own.limits import is_own
from fullrank_gateway.catalog.engine.statement import Row
from fullrank_gateway.catalog.layout.placed_extents import CURRENT, PieceState
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.schema import buckets, extents, parts, pieces, versions

_HOLDERS = select(pieces.c.node).select_from(pieces.join(extents).join(versions)).where(CURRENT)


@dataclass(frozen=True)
class Load:
    pieces: int = 0
    bytes: int = 0


class Totals(NamedTuple):
    files: int
    bytes: int


def loads(connection: Connection) -> dict[str, Load]:
    """Count each node's sound pieces, but none that only waits to be collected."""
    sound = select(pieces.c.node, func.count(), func.sum(pieces.c.size))
    sound = sound.where(pieces.c.state == PieceState.OK).group_by(pieces.c.node)
    # Those are usually few, and so are subtracted. A join with all the others would take several
    # times as long, and PostgreSQL's NOT IN takes quadratic time once its list outgrows work_mem.
    waiting = sound.join_from(pieces, extents).join(versions).where(versions.c.collect_after > -1)
    replaced = _load_by_node(connection.execute(waiting))
    return {
        node: Load(load.pieces - less.pieces, load.bytes - less.bytes)
        for node, load in _load_by_node(connection.execute(sound)).items()
        if (less := replaced.get(node, Load())) != load
    }


def _load_by_node(rows: Iterable[Row]) -> dict[str, Load]:
    return {node: Load(count, int(size)) for node, count, size in rows}


def files_by_code(connection: Connection) -> dict[Code, Totals]:
    """Count the files under each code, leaving out the parts of unfinished uploads."""
    code = versions.c.code, versions.c.code_version
    query = select(*code, func.count(), func.sum(versions.c.size)).group_by(*code)
    is_part = select(parts.c.version).where(parts.c.version == versions.c.id).exists()
    rows = connection.execute(query.where(CURRENT, ~is_part))
    return {
        codes.named(connection, name, number): Totals(count, int(size))
        for name, number, count, size in rows.all()
    }


def codes_in_use(connection: Connection) -> list[Code]:
    query = select(versions.c.code, versions.c.code_version).where(CURRENT, versions.c.size > 0)
    return [codes.named(connection, *code) for code in connection.execute(query.distinct()).all()]


def codes_of_buckets(connection: Connection) -> dict[str, Code]:
    """Return the codes that are fixed. A bucket with a family follows the cluster."""
    is_fixed = buckets.c.code.is_not(None), buckets.c.family.is_(None)
    query = select(buckets.c.name, buckets.c.code).where(*is_fixed)
    return {
        name: codes.named(connection, code)
        for name, code in connection.execute(query).all()
        # A rebuild may have found a bucket, and not the code that it is set to.
        if not is_own(code) or codes.find(connection, code)
    }


def holders_of(connection: Connection, code: str | None) -> set[str]:
    """Name the nodes with a sound piece of a current file, under this code if one is given."""
    query = _HOLDERS.where(pieces.c.state == PieceState.OK).distinct()
    return set(connection.scalars(query.where(versions.c.code == code) if code else query))


def holds_current(connection: Connection, node: str) -> bool:
    return connection.execute(_HOLDERS.where(pieces.c.node == node).limit(1)).first() is not None
