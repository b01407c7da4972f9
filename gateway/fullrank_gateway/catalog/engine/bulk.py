"""Rewriting a statement for PostgreSQL, so that one execution serves many sets of values.

The driver and the server each spend far more on an execution than on a row. So the sets travel as
one JSON array, which the server reads as the table `given`, and each parameter becomes a column of
that. An array for each parameter would do too, but the driver encodes those item by item in Python.
"""

import re

from sqlalchemy import LargeBinary, String
from sqlalchemy.sql.compiler import SQLCompiler

_PARAMETER = re.compile(r"%\((\w+)\)s")


def text_of(compiled: SQLCompiler) -> str:
    """Return SQL whose one parameter is the array, with bytes in Base64.

    Each row of a query begins with the number of its set, from 1. Every parameter needs a type.
    """
    columns: dict[str, str] = {}
    values: dict[str, str] = {}
    for parameter, name in compiled.bind_names.items():
        if not parameter.required:
            values[name] = compiled.render_literal_value(parameter.value, parameter.type)
            continue
        is_bytes = isinstance(parameter.type, LargeBinary)
        kind = String() if is_bytes else parameter.type
        columns[name] = f'"{name}" {kind.compile(compiled.dialect)}'
        values[name] = f"decode(given.\"{name}\", 'base64')" if is_bytes else f'given."{name}"'
    table = f"json_to_recordset(%s::json) AS ({', '.join(columns.values())})"
    given = f"ROWS FROM ({table}) WITH ORDINALITY AS given"
    text = _PARAMETER.sub(lambda found: values[found[1]], compiled.string)
    if compiled.isinsert:
        head, _, row = text.partition(" VALUES (")
        return f"{head} SELECT {row.removesuffix(')')} FROM {given}"
    if compiled.isupdate or compiled.isdelete:
        head, _, condition = text.partition(" WHERE ")
        return f"{head} {'FROM' if compiled.isupdate else 'USING'} {given} WHERE {condition}"
    # The OFFSET has the server run the query for each set, as it is written.
    return f"SELECT given.ordinality, found.* FROM {given}, LATERAL ({text} OFFSET 0) AS found"
