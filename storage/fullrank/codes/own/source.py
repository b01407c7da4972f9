"""Reading a user's file: JSON, TOML or rows of numbers. docs/own-codes.md gives the format."""

import codecs
import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fullrank.codes.own.limits import MAX_FILE_BYTES, MAX_LINES, MAX_ROWS, MAX_SCHEME_ROWS
from fullrank.codes.own.table import Row, Table, are_words, entries, read_table
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import Matrix

MATRICES = ("generator", "parity", "parity_check")
_KEYS = ("name", "description", "alpha", "n", "k", "base", "field", *MATRICES, "repairs")
_SYNONYMS = {"α": "alpha", "g": "generator", "h": "parity_check", "repair": "repairs"}
_SYNONYMS |= dict.fromkeys(("matrix", "rows", "generator_matrix"), "generator")
_FIELDS = ("2", "256", "2^8", "gf(2)", "gf(256)", "gf(2^8)")
# A key at the start of a line, that rows of numbers do not have.
_TOML = re.compile(r"^[ \t]*(\[\[?repairs?\b|(generator|parity\w*) *= *[\[\"'])", re.I | re.M)
_JSON = re.compile(r"\s*\{\s*[^\s\d{]")
_FENCE = re.compile(r"^```\w* *$", re.M)
# Far more than a file needs, and far less than `str` gives up at.
_MOST_DEPTH, _MOST_BITS = 16, 2_000
_TOP_COMMENTS = re.compile(r"(?:[ \t]*(?:(?:#|//).*)?\n)*+")


@dataclass(frozen=True)
class Repair:
    place: str
    lost: int
    # What each helper sends, as combinations of its rows.
    sends: dict[int, Matrix]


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
    document = _document(_text(content))
    for key, value in document.items():
        _require_printable(value, key)
    kinds = [kind for kind in MATRICES if kind in document]
    if len(kinds) != 1:
        raise InvalidCodeError(
            f"The file needs one of generator, parity and parity_check, and has {len(kinds)}."
        )
    table = _table(document[kinds[0]])
    kind, rows, settings = _kind(table, kinds[0]), table.rows, table.settings
    for key in settings.keys() & document.keys():
        if str(settings[key]) != str(document[key]):
            raise InvalidCodeError(
                f"The file sets {key} to {str(document[key])[:24]!r}, and its rows differ."
            )
    document |= settings
    if str(document.get("field", 256)).lower().replace(" ", "") not in _FIELDS:
        raise InvalidCodeError(
            f"The field is {str(document['field'])[:24]!r}. Codes run over GF(256) modulo 0x11D, "
            "or GF(2). Write the entries as elements of one of those."
        )
    base = _count(document["base"], "base") if "base" in document else None
    if base not in (None, 2, 10, 16):
        raise InvalidCodeError(f"base is {base}. It can be 2, 10 or 16.")
    alpha = _count(document.get("alpha", 1), "alpha", least=1)
    return Source(
        name=str(document["name"]) if "name" in document else None,
        kind=kind,
        matrix=_matrix(rows, base),
        places=[row.place for row in rows],
        alpha=alpha,
        stated={key: _count(document[key], key) for key in ("n", "k") if key in document},
        repairs=_repairs(document.get("repairs", []), alpha, base),
        notes=_notes(table),
    )


def _text(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # Only titles and comments can hold letters outside ASCII.
        text = content.decode("latin-1")
    if "\0" in text:
        raise InvalidCodeError("The file is not text. Save it as JSON, TOML or rows of numbers.")
    if len(lines := text.replace("\xa0", " ").splitlines()) > MAX_LINES:
        raise InvalidCodeError(
            f"The file has {len(lines):,} lines, and the limit is {MAX_LINES:,}."
        )
    return _FENCE.sub("", "\n".join(lines))


def _document(text: str) -> dict[str, object]:
    # JSON has no comments, but people put them above it. The lines keep their numbers.
    bare = _TOP_COMMENTS.sub(lambda top: "\n" * top[0].count("\n"), text, count=1)
    try:
        if _JSON.match(bare):
            return _fields(json.loads(bare, object_pairs_hook=_unique), _KEYS, "The file")
        if _TOML.search(text):
            # tomllib takes time and memory as the square of a dotted key's length.
            if any(part.count(".") > MAX_ROWS for part in re.split("[,;\n]", text)):
                raise InvalidCodeError(f"A row or a key is past the limit of {MAX_ROWS} entries.")
            return _fields(tomllib.loads(text), _KEYS, "The file")
        if re.match(r"\s*\[\s*\[\s*\[", bare):
            return {"generator": json.loads(bare)}
    except InvalidCodeError:
        raise
    except (ValueError, RecursionError) as error:
        form = "TOML" if isinstance(error, tomllib.TOMLDecodeError) else "JSON or TOML"
        form = "JSON" if isinstance(error, json.JSONDecodeError) else form
        raise InvalidCodeError(f"The file is not valid {form}: {str(error)[:200]}.") from None
    return {"generator": text}


def _require_printable(value: object, key: str, depth: int = 0) -> None:
    """Any value may be turned into text later, and TOML allows some that cannot be."""
    if depth > _MOST_DEPTH:
        raise InvalidCodeError(f"{key} is nested more than {_MOST_DEPTH} deep.")
    if isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise InvalidCodeError(f"{key} has a number of more than {_MOST_BITS:,} bits.")
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _require_printable(part, key, depth + 1)


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields: dict[str, object] = {}
    for key, value in pairs:
        if key in fields:
            raise InvalidCodeError(f"The file has the key {key[:24]!r} twice in one place.")
        fields[key] = value
    return fields


def _fields(value: object, known: tuple[str, ...], place: str) -> dict[str, object]:
    if not isinstance(value, Mapping):
        raise InvalidCodeError(f"{place} must be a table with the keys {', '.join(known)}.")
    pairs = []
    for key, content in value.items():
        plain = re.sub("[ -]", "_", key.strip().lower())
        if (plain := _SYNONYMS.get(plain, plain)) not in known:
            raise InvalidCodeError(
                f"{place} has the unknown key {key[:24]!r}. The keys are {', '.join(known)}."
            )
        if content is not None:
            pairs.append((plain, content))
    return _unique(pairs)


def _kind(table: Table, key: str) -> str:
    """Checks read as a generator give the dual code, which is valid and not what was meant."""
    if table.kind is None and key == "generator" and table.mentions_checks:
        raise InvalidCodeError(
            f"Line {table.mentions_checks} speaks of parity checks. Write H = before the rows if "
            "that is what they are, or G = if they are a generator."
        )
    if table.kind and key not in ("generator", table.kind):
        raise InvalidCodeError(f"The file gives {key}, and its rows are headed as {table.kind}.")
    return table.kind or key


def _notes(table: Table) -> list[str]:
    notes = [f"Line {number} was skipped as a title." for number in table.skipped[:5]]
    first = table.rows[0]
    counts = [str(x) for x in range(len(first.cells) + 1)]
    if len(first.cells) > 2 and first.cells in (counts[:-1], counts[1:]):
        notes.append(f"{first.place} was read as part of the matrix. If it is a header, delete it.")
    return notes


def _table(value: object) -> Table:
    if isinstance(value, str):
        return read_table(value)
    if not isinstance(value, list):
        raise InvalidCodeError("The matrix must be a list of rows.")
    settings: dict[str, object] = {}
    if value and all(isinstance(x, list) and x and isinstance(x[0], list) for x in value):
        alpha = settings["alpha"] = len(value[0])
        for piece, own in enumerate(value):
            if len(own) != alpha:
                raise InvalidCodeError(
                    f"Piece {piece}, from row {piece * alpha + 1}, has {len(own)} rows, and "
                    f"piece 0 has {alpha}."
                )
        value = [row for own in value for row in own]
    return Table([_row(row, f"Row {number}") for number, row in enumerate(value, 1)], settings)


def _row(value: object, place: str) -> Row:
    if isinstance(value, str):
        return Row(list(value.replace(",", " ").split()), place)
    return Row(value if isinstance(value, list) else [value], place)


def _matrix(rows: list[Row], base: int | None) -> Matrix:
    if not rows:
        raise InvalidCodeError("The file holds no row of numbers.")
    if len(rows) > MAX_ROWS:
        raise InvalidCodeError(f"{rows[MAX_ROWS].place} is past the limit of {MAX_ROWS} rows.")
    base = 2 if base is None and are_words(rows) else base
    values = []
    for row in rows:
        if len(row.cells) <= MAX_ROWS:
            values.append(entries(row, base))
        if len(row.cells) > MAX_ROWS or len(values[-1]) > MAX_ROWS:
            raise InvalidCodeError(f"{row.place} is past the limit of {MAX_ROWS} entries.")
    lengths = list(map(len, values))
    usual = max(lengths, key=lengths.count)
    for row, length in zip(rows, lengths, strict=True):
        if length != usual or not length:
            other = f", and row {lengths.index(usual) + 1} has {usual}" if usual else ""
            raise InvalidCodeError(f"{row.place} has {length} entries{other}.")
    return np.array(values, dtype=np.uint8)


def _repairs(value: object, alpha: int, base: int | None) -> list[Repair]:
    listed = value if isinstance(value, list) else [value]
    if alpha > MAX_ROWS:
        raise InvalidCodeError(f"alpha is {alpha}, and a code has at most {MAX_ROWS} rows.")
    if len(listed) * alpha > MAX_SCHEME_ROWS:
        raise InvalidCodeError(
            f"The file has {len(listed):,} repairs, and with alpha = {alpha} the limit is "
            f"{MAX_SCHEME_ROWS // alpha:,}."
        )
    return [_repair(each, f"Repair {n}", alpha, base) for n, each in enumerate(listed, 1)]


def _repair(value: object, place: str, alpha: int, base: int | None) -> Repair:
    fields = _fields(value, ("lost", "helpers"), place)
    helpers = fields.get("helpers")
    if "lost" not in fields or not helpers or not isinstance(helpers, list | Mapping):
        raise InvalidCodeError(f"{place} needs lost, a piece, and helpers, a list or a table.")
    sends, whole = {}, np.eye(alpha, dtype=np.uint8)
    for key in helpers:
        helper = _count(key, f"A helper in {place.lower()}")
        if helper in sends:
            raise InvalidCodeError(f"{place} has helper {helper} twice.")
        if isinstance(helpers, list):
            sends[helper] = whole
            continue
        sent, where = helpers[key], f"{place}, helper {helper}"
        several = isinstance(sent, list) and sent and isinstance(sent[0], list | str)
        rows = [_row(x, f"{where}, row {n}") for n, x in enumerate(sent if several else [sent], 1)]
        sends[helper] = _matrix(rows, base)
        if sends[helper].shape[1] != alpha or len(rows) > alpha:
            raise InvalidCodeError(
                f"{where} sends {len(rows)} rows of {sends[helper].shape[1]} entries. A row needs "
                f"alpha = {alpha} entries, and more rows than that add nothing."
            )
    return Repair(place, _count(fields["lost"], f"lost in {place.lower()}"), sends)


def _count(value: object, what: str, least: int = 0) -> int:
    match = re.fullmatch(r"([0-9]{1,6})(\.0*)?", str(value).strip())
    if match is None or int(match[1]) < least:
        raise InvalidCodeError(f"{what} is {str(value)[:24]!r}, not a whole number from {least}.")
    return int(match[1])
