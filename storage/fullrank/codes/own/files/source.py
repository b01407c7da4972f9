"""Reading a user's file.

It is JSON, TOML or rows of numbers. docs/research/own-codes.md gives the format. Where no setting
gives α, the size or the base, the titles and the layout may suggest them.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fullrank.codes.own.files import documents
from fullrank.codes.own.files.documents import read_count
from fullrank.codes.own.files.fields import field_of
from fullrank.codes.own.files.kinds import CODE_SIZE, MATRICES, infer_kind, stated_kind
from fullrank.codes.own.files.lines import plain
from fullrank.codes.own.files.remarks import Remark
from fullrank.codes.own.files.table import Table, read_table
from fullrank.codes.own.files.written import Repair, as_row, read_repairs, read_rows
from fullrank.codes.own.limits import MAX_FILE_BYTES
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import Matrix

_OTHER_NOTATIONS = re.compile(
    r"(?i)\b(?P<hex>hex(adecimal)?|base[ -]16)\b|\boctal\b|logarithms|\blogs\b"
    r"|\blog[ _]?(form|table)|\b(as|are) (exponents|powers)|exponents of|MatrixMarket"
)


@dataclass(frozen=True)
class Source:
    name: str | None
    # One of MATRICES.
    kind: str
    matrix: Matrix
    # Where each row of the matrix is in the file.
    places: list[str]
    alpha: int
    # The n and k that the file states, if it does.
    stated: dict[str, int]
    repairs: list[Repair]
    notes: list[str]


def read_source(content: bytes) -> Source:
    """Raises InvalidCodeError, which names the row or the key that is wrong."""
    if len(content) > MAX_FILE_BYTES:
        raise InvalidCodeError(f"The file is larger than {MAX_FILE_BYTES >> 20} MiB, the limit.")
    text = documents.decode_text(content)
    if (document := documents.read_document(text)) is None:
        return _source(read_table(text, {}), None, {})
    comments = [
        Remark(plain(found[0]), f"Line {number}", is_comment=True)
        for number, line in enumerate(text.splitlines(), 1)
        if (found := re.search("(#|^ *//).*", line))
    ]
    return source_of(document, comments)


def source_of(fields: Mapping[str, object], comments: Sequence[Remark] = ()) -> Source:
    """Take the keys and values of a JSON file."""
    document = documents.known_fields(fields, documents.KEYS, "The file")
    for key, value in document.items():
        documents.require_printable(value, key)
    kinds = [kind for kind in MATRICES if kind in document]
    if len(kinds) != 1:
        raise InvalidCodeError(
            f"The file needs one of {', '.join(MATRICES[:-1])} and {MATRICES[-1]}, "
            f"and has {len(kinds)}."
        )
    table = _table(document[kinds[0]], document)
    described = plain(str(document.get("description", "")))
    # The key "matrix" does not say which matrix it is, so the words around it may.
    is_unnamed = any(key.strip().lower() in ("matrix", "rows") for key in fields)
    said = table.captions if is_unnamed else table.remarks
    said += [*comments, Remark(described, "The description", is_comment=True)]
    # Pasted rows may say for themselves that they are no generator.
    is_open = kinds[0] == "generator" and ("kind" in document or "kind" in table.settings)
    return _source(table, None if is_open else kinds[0], document)


def _source(table: Table, key: str | None, document: dict[str, object]) -> Source:
    for name in table.settings.keys() & document.keys():
        if str(table.settings[name]) != str(document[name]):
            raise InvalidCodeError(
                f"The file sets {name} to {str(document[name])[:24]!r}, and its rows differ."
            )
    settings = document | table.settings
    for name in settings.keys() & {"field", "modulus", "primitive"}:
        settings[name] = plain(str(settings[name]))
    base = read_count(settings["base"], "base") if "base" in settings else None
    if base not in (None, 2, 10, 16):
        raise InvalidCodeError(f"base is {base}. It can be 2, 10 or 16.")
    alpha = (
        read_count(settings["alpha"], "alpha", least=1)
        if "alpha" in settings
        else _default_alpha(table)
    )
    stated: dict[str, int] = {
        name: read_count(settings[name], name) for name in ("n", "k") if name in settings
    }
    written = read_rows(
        table.rows, base, "Row", splits_bits=_are_bits_entries(table, base, settings)
    )
    repairs = read_repairs(settings.get("repairs", []), alpha, base)
    parts = [written, *(rows for repair in repairs for rows in repair.sends.values() if rows)]
    entries = {entry for part in parts for row in part.rows for entry in row}
    field = field_of(entries, settings, [*table.captions, *table.remarks])
    if base is None:
        _require_decimal(table, max((x for x in entries if isinstance(x, int)), default=0))
    matrix = written.over(field)
    if "alpha" not in settings:
        stated = _titled_size(table, matrix) | stated
    return Source(
        name=str(settings["name"]) if "name" in settings else None,
        kind=_kind(table, key, settings, matrix, {x: size * alpha for x, size in stated.items()}),
        matrix=matrix,
        places=written.places,
        alpha=alpha,
        stated=stated,
        repairs=[repair.over(field, alpha) for repair in repairs],
        notes=[*table.notes, *filter(None, [field.note])],
    )


def _kind(
    table: Table,
    key: str | None,
    settings: Mapping[str, object],
    matrix: Matrix,
    sizes: dict[str, int],
) -> str:
    kind = stated_kind(key, settings.get("kind"), table.label)
    is_own_word = "kind" not in settings and key in (None, "generator")
    if kind == "parity" and is_own_word and table.is_transposed:
        raise InvalidCodeError(
            "The file speaks of a transpose. Add the line `kind = parity` if each row, as it is "
            "written, makes a parity, or `kind = parity_columns` if each column does."
        )
    if kind is not None and not (is_own_word and stated_kind(None, None, table.label) is None):
        return kind
    if kind is not None and not (table.label or table.captions):
        return kind
    names = table.row_names if len(matrix) < matrix.shape[1] else table.column_names
    return infer_kind(matrix, table.label, table.captions, names, sizes)


def _table(value: object, settings: Mapping[str, object]) -> Table:
    if isinstance(value, str):
        return read_table(value, settings)
    if not isinstance(value, list):
        raise InvalidCodeError("The matrix must be a list of rows.")
    own_settings: dict[str, object] = {}
    if value and all(isinstance(x, list) and x and isinstance(x[0], list) for x in value):
        alpha = own_settings["alpha"] = len(value[0])
        for piece, own in enumerate(value):
            if len(own) != alpha:
                raise InvalidCodeError(
                    f"Piece {piece}, from row {piece * alpha + 1}, has {len(own)} rows, and "
                    f"piece 0 has {alpha}."
                )
        value = [row for own in value for row in own]
    return Table(list(map(as_row, value)), own_settings)


def _default_alpha(table: Table) -> int:
    """Return 1, unless the file suggests that its pieces have several rows."""
    hints = [("The rows' names come in runs", table.grouped)]
    for caption in table.captions:
        for size in re.findall(
            r"(?i)(?:alpha|α|sub-?packeti[sz]ation|stores|holds)[ =:]{1,3}(\d{1,3})\b", caption.text
        ):
            hints.append((f"{caption.place} speaks of α", int(size)))
    for hint, size in hints:
        if size > 1 and table.rows and not len(table.rows) % size + len(table.rows[0].cells) % size:
            raise InvalidCodeError(
                f"{hint}, and the file does not set alpha. Add the line `alpha = {size}` if a "
                f"piece holds {size} rows, or `alpha = 1`."
            )
    return 1


def _titled_size(table: Table, matrix: Matrix) -> dict[str, int]:
    """Return the n and k of a title such as "[16, 12] code", if it can be about this matrix."""
    for caption in table.captions:
        found = re.search(CODE_SIZE, caption.text)
        if (
            found
            and not caption.is_comment
            and int(found[1]) in (max(matrix.shape), sum(matrix.shape))
        ):
            return {"n": int(found[1]), "k": int(found[2])}
    return {}


def _require_decimal(table: Table, largest: int) -> None:
    """Numbers are elements in decimal, unless the file gives a reason for doubt."""
    is_digits = all(str(cell).isdigit() for row in table.rows for cell in row.cells)
    for caption in table.captions if is_digits else ():
        found = _OTHER_NOTATIONS.search(caption.text)
        if found and largest > (9 if found["hex"] else 1):
            advice = "`base = 16` if the entries are hexadecimal, or " if found["hex"] else ""
            raise InvalidCodeError(
                f"{caption.place} says {found[0]!r}. Write each row in full, and a power as a^5. "
                f"Add the line {advice}`base = 10` if the numbers are the elements themselves."
            )
    if table.coerced_at and largest > 1:
        raise InvalidCodeError(
            f"Line {table.coerced_at} gives whole numbers to a field, which Sage and Magma take "
            "modulo 2. Add the line `base = 10` if their bits are meant as coefficients."
        )


def _are_bits_entries(table: Table, base: int | None, settings: Mapping[str, object]) -> bool:
    """In base 2 each digit is an entry, unless a row has several words that are each a byte."""
    words = [str(cell) for row in table.rows for cell in row.cells]
    if base != 2 or len(words) == len(table.rows) or {len(word) for word in words} != {8}:
        return True
    if "field" not in settings:
        raise InvalidCodeError(
            "The rows have words of 8 bits. Add the line `field = GF(256)` if each word is an "
            "entry, or `field = GF(2)` if each bit is."
        )
    return str(settings["field"]).lower().replace(" ", "") in ("2", "gf(2)")
