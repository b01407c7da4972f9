"""Reading rows of numbers as people paste them: from a paper, a spreadsheet, numpy or MATLAB."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from fullrank.codes.own.limits import MAX_ROWS
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import power_of_two

# A spreadsheet's #DIV/0! or #N/A is a bad cell. As a comment it would take its row away unseen.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]{3,8}[!?]|#+[,;\t])|(?<![0-9])%|//).*")
_SETTING = re.compile(r"(name|alpha|α|base|field|n|k)\s*[=:]\s*(.*)", re.IGNORECASE)
# "G =" before the matrix, and "node 3:" before a row.
_LABEL = re.compile(r"^([^\W\d][\w ]{0,30}?)\s*[=:]")
# What says which matrix follows: "H =", "$\mathbf{G} =" or "Parity-check matrix:".
_KIND = re.compile(
    r"(?:\$+|\\\[)? ?(?:\\\w{1,12}\{)?(?:(?P<generator>g|generator(?: matrix)?(?: g)?)"
    r"|(?P<parity_check>h|(?:parity[-_ ]?)?checks?(?:[_ ]matrix)?(?: h)?)|(?P<parity>parity))"
    r"\}? ?[=:]",
    re.IGNORECASE,
)
_CHECKS_IN_PROSE = re.compile(r"(?i:check[-_ ]matrix)|\bH(_[\w{},]{1,9})?\W{0,3}(=|$)")
# What numpy, galois and LaTeX print around the numbers, and the rules of a drawn table.
_WRAPPING = re.compile(
    r"[A-Za-z_][\w.]{0,30}\(|,\s*dtype=[\w.]+|,\s*order=(2\^8|256|2)(?=\))"
    r"|\\begin\{array\}\{[clr|]*\}|\\(begin|end)\{\w+\}|\\(hline|left|right)\b|\\\]$|[$\"']"
    r"|^[\s|:+=-]*$|^sep=.$"
)
_POWER = re.compile(r"(?:\\alpha|[aαgw])(?:\^(-?[0-9]{1,9}))?")
_WHOLE = re.compile(r"[0-9]{1,20}(\.0*)?|[0-9](\.[0-9]{1,30})?e\+?0{0,2}[0-2]")
_DIGITS = {2: re.compile("[01]+"), 16: re.compile("[0-9a-f]{1,8}")}
_BRACKETS = str.maketrans("({)}", "[[]]")


@dataclass(frozen=True)
class Row:
    cells: list[object]
    # Where to look for it, such as "Row 3 (line 5)".
    place: str


@dataclass
class Table:
    rows: list[Row] = field(default_factory=list)
    settings: dict[str, object] = field(default_factory=dict)
    # The lines above the matrix that were taken for titles.
    skipped: list[int] = field(default_factory=list)
    # Which matrix the text says this is, and a title or comment that speaks of parity checks.
    kind: str | None = None
    mentions_checks: int | None = None


def read_table(text: str) -> Table:
    """Find the rows and the settings. The cells are left as words, for `entries` to judge.

    It stops at the first row past the limit.
    """
    table, lines = Table(), list[tuple[int, str]]()
    for number, raw in enumerate(text.splitlines(), 1):
        if not lines and _CHECKS_IN_PROSE.search(raw):
            table.mentions_checks = number
        if not (line := " ".join(_COMMENT.sub("", raw).replace("\t", ",").split())):
            continue
        if setting := _SETTING.fullmatch(line.replace('"', "").replace("'", "")):
            key = setting[1].lower().replace("α", "alpha")
            if key in table.settings:
                raise InvalidCodeError(f"Line {number} sets {key} a second time.")
            table.settings[key] = setting[2].rstrip(" ,;")
            continue
        if not lines and (kind := _KIND.match(line)):
            table.kind, line = kind.lastgroup, line[kind.end() :]
        elif label := _LABEL.match(line):
            line = line[label.end() :]
        line = re.sub(r"\^\{(-?\w+)\}", r"^\1", line)
        line = _WRAPPING.sub(lambda match: "(" * match[0].endswith("("), line)
        if not lines and _is_title(line):
            table.skipped.append(number)
        elif lines or line.strip(" ,;"):
            lines.append((number, line))
    for number, row in _split_rows(lines):
        if cells := _cells(row):
            table.rows.append(Row(cells, f"Row {len(table.rows) + 1} (line {number})"))
        if len(table.rows) > MAX_ROWS:
            break
    return table


def entries(row: Row, base: int | None) -> list[int]:
    """Return a row's elements of GF(256). Raises InvalidCodeError, which names the place."""
    cells = row.cells
    if base == 2:
        cells = [digit for cell in cells for digit in str(cell)]
    values = []
    for column, cell in enumerate(cells, 1):
        try:
            values.append(_entry(cell, base))
        except ValueError as error:
            raise InvalidCodeError(
                f"{row.place}, entry {column}: {str(cell)[:24]!r} {error}."
            ) from None
    return values


def are_words(rows: list[Row]) -> bool:
    """Whether each row is one word of bits, such as 0110, and is hardly meant as one number."""
    words = [row.cells[0] if len(row.cells) == 1 else None for row in rows]
    bits = [word for word in words if isinstance(word, str) and _DIGITS[2].fullmatch(word)]
    if len(bits) == len(rows) and {len(word) for word in bits} in ({2}, {3}):
        return True
    return 2 * len(bits) > len(rows) and any(len(w) > 3 or w[0] == "0" != w for w in bits)


def _entry(cell: object, base: int | None) -> int:
    word = str(cell).strip().lower()
    if re.fullmatch("0x[0-9a-f]{1,8}", word):
        value = int(word, 16)
    elif base in _DIGITS and isinstance(cell, str):
        if not _DIGITS[base].fullmatch(word):
            raise ValueError(f"is not a number in base {base}")
        value = int(word, base)
    elif power := _POWER.fullmatch(word):
        value = power_of_two(int(power[1] or 1))
    elif base is None and re.fullmatch("0[0-9]+", word):
        raise ValueError("could be bits or hexadecimal. Set base = 2, base = 10 or base = 16")
    elif _WHOLE.fullmatch(word) and float(word).is_integer():
        value = int(float(word))
    elif not word:
        raise ValueError("is empty. Write 0 for zero")
    elif re.fullmatch("[0-9a-f]{1,2}", word):
        raise ValueError(f"is not a number. For hexadecimal write 0x{word}, or set base = 16")
    else:
        raise ValueError("is not a whole number from 0 to 255")
    if value > 255:
        raise ValueError("is past 255, the last element of GF(256)")
    return value


def _is_title(line: str) -> bool:
    """Mostly words. A first row with a slip in it must be refused, and not passed over."""
    words = re.findall(r"[^\s,;|&\[\]()]+", line)
    numbers = [
        w for w in words if re.fullmatch(r"[-+]?[0-9].*|#.*|[a-fA-F][0-9a-fA-F]|[aαgw]|.*\^.*", w)
    ]
    # d0, d1, d2 head columns, though each could be a byte in hexadecimal.
    names = len(words) > 1 and words in (
        [f"{words[0][0]}{first + place}" for place in range(len(words))] for first in (0, 1)
    )
    begins_with_word = bool(words) and words[0] not in numbers and len(words[0]) > 3
    return names or (2 * len(numbers) < len(words)) or (begins_with_word and "(" in line)


def _split_rows(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield each row with the number of its first line."""
    # Where rows have their own brackets inside the matrix's, a long one may run over lines.
    nested = re.search(r"[\[{]\s*[\[{(]", " ".join(line for _, line in lines)) is not None
    start, parts = 0, list[str]()
    for number, line in lines:
        line = line.translate(_BRACKETS).replace("\\\\", "]")
        # MATLAB ends a row with a semicolon, and a spreadsheet a cell.
        if any(len(_cells(part)) > 1 for part in line.split(";")):
            line = line.replace(";", "]")
        for part in re.split(r"([\[\]])", line if nested else f"{line}]"):
            if part in ("[", "]"):
                yield start, " ".join(parts)
                parts = []
            elif part.strip():
                start = start if parts else number
                parts.append(part)
    yield start, " ".join(parts)


def _cells(row: str) -> list[object]:
    """Split at blanks or marks. Two marks in a row leave an empty cell, except at the ends."""
    row = row.replace("|", " ").strip(" ,;&[]")
    return list(re.split(r" *[,;&] *| +", row)) if row else []
