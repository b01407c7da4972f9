"""The codes that users have added. A name keeps its matrix for as long as the cluster lasts."""

from msgspec import structs
from sqlalchemy import Connection, bindparam, insert, select

from fullrank.codes import Code, get_code
from fullrank.codes.own.code import OwnCode, load
from fullrank.codes.own.limits import full_name, is_own
from fullrank.errors import InvalidCodeError
from fullrank_gateway.catalog.engine.damage import require_hash, row_hash
from fullrank_gateway.catalog.engine.statement import Row
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import AddedCode
from fullrank_gateway.catalog.schema import codes
from fullrank_gateway.errors import ConflictError

_FIND = select(codes).where(codes.c.name == bindparam("name"))
_NO_CODE = records.AbsenceCheck("a code", codes.c.name)


def find(connection: Connection, name: str) -> AddedCode | None:
    if row := connection.execute(_FIND, {"name": name}).first():
        return _code_of(row)
    _NO_CODE.confirm(connection, name, entries.subject_of(AddedCode(name, b"", 0)))
    return None


def all_codes(connection: Connection) -> list[AddedCode]:
    # Sorted here, since PostgreSQL's order may pass over hyphens.
    return sorted(map(_code_of, connection.execute(select(codes))), key=lambda x: x.name)


def named(connection: Connection, name: str, version: int | None = None) -> Code:
    """Like `get_code`, but it knows the cluster's own codes too."""
    return own(connection, name) if is_own(name) else get_code(name, version=version)


def own(connection: Connection, name: str) -> OwnCode:
    """Raises InvalidCodeError. A process's first call for a large code can take seconds."""
    if (added := find(connection, full_name(name))) is None:
        raise InvalidCodeError(absent(full_name(name)))
    return load(added.definition)


def absent(name: str) -> str:
    return f"The cluster has no code {name}. Add it with `fullrank codes add`."


def add(connection: Connection, new: AddedCode) -> AddedCode | None:
    """Return the same code if it was there already. Raises ConflictError if another was."""
    old = find(connection, new.name)
    if old is None:
        row = structs.asdict(new) | {"row_hash": row_hash(new.name, new.definition, new.created)}
        connection.execute(insert(codes).values(row))
    elif old.definition != new.definition:
        raise taken(new.name, "another definition")
    return old


def taken(name: str, difference: str) -> ConflictError:
    return ConflictError(
        f"The cluster has {name} with {difference}, and a code never changes. "
        "Add this one under another name."
    )


def _code_of(row: Row) -> AddedCode:
    require_hash("a code", row.row_hash, row.name, row.definition, row.created)
    return AddedCode(row.name, row.definition, row.created)
