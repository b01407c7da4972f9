"""From a user's matrix to a systematic code with the same codewords."""

import numpy as np

from fullrank.codes.own import limits
from fullrank.codes.own.code import OwnCode, define
from fullrank.codes.own.files.source import Source, read_source
from fullrank.codes.own.files.written import Repair
from fullrank.codes.own.losses import survey
from fullrank.codes.own.schemes import Scheme, scheme_from
from fullrank.errors import InvalidCodeError
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

_MOST_NAMED_ROWS = 8


def read_code(
    content: bytes, *, name: str | None = None, fallback: str = "code"
) -> tuple[OwnCode, list[str]]:
    """Return the code in a file, and notes on how it was read. Raises InvalidCodeError.

    It is called `name`, or else what the file says, or else `fallback`. This can take seconds.
    """
    source = read_source(content)
    chosen = next(x for x in (name, source.name, fallback) if x is not None)
    return design(source, limits.full_name(chosen))


def design(source: Source, full_name: str) -> tuple[OwnCode, list[str]]:
    generator, reading = _generator(source)
    alpha, columns = source.alpha, generator.shape[1]
    pieces = generator.reshape(-1, alpha, columns)
    given = [_checked(repair, generator, alpha) for repair in source.repairs]
    order = _data_first(pieces)
    arranged = pieces[order].reshape(-1, columns)
    parity = field.express(arranged[columns:], arranged[:columns])
    assert parity is not None, "the first k pieces have full rank"
    moved = [
        Scheme(
            order.index(scheme.lost),
            scheme.recipe.reshape(alpha, -1, alpha)[:, order].reshape(alpha, -1),
            given=True,
        )
        for scheme in given
    ]
    notes = [*source.notes, reading]
    if not np.array_equal(arranged[:columns], np.eye(columns)):
        notes.append("It is stored in systematic form, which has the same codewords.")
    if order != sorted(order):
        notes.append(f"Data comes first, so a cluster numbers the pieces in the order {order}.")
    return define(full_name, parity, alpha, order, moved), notes


def _generator(source: Source) -> tuple[Matrix, str]:
    """Return the generator with a row for each stored row, and a sentence on what was read."""
    matrix, places, alpha = source.matrix, source.places, source.alpha
    height, width = matrix.shape
    size = f"{height} rows of {width} entries"
    if source.kind == "parity":
        shape, what = (height + width, width), "the parity rows of a systematic code"
    elif source.kind == "parity_columns":
        shape, what = (height + width, height), "the P of a generator [I | P]"
    elif source.kind == "parity_check":
        shape = max(height, width), abs(width - height)
        what = "parity checks" if height <= width else "parity checks, one in each column"
    elif height >= width:
        shape, what = (height, width), "a generator with a row for each stored row"
    else:
        shape, what = (width, height), "a generator with a column for each stored row"
    reading = f"Read {size} as {what}, with alpha = {alpha}."
    _check_shape(source, *shape, reading)
    if source.kind in ("generator", "parity") and not (used := matrix.any(axis=1)).all():
        raise InvalidCodeError(f"{places[int(used.argmin())]} is all zeros.")
    if source.kind == "parity":
        return np.concatenate([np.eye(width, dtype=np.uint8), matrix]), reading
    if source.kind == "parity_columns":
        generator, before = np.concatenate([np.eye(height, dtype=np.uint8), matrix.T]), height
    else:
        _require_rank(matrix, places)
        generator, before = matrix if height > width else matrix.T, 0
    if source.kind == "parity_check":
        generator = _null_space(generator.T).T
    if not (used := generator.any(axis=1)).all():
        side = "Row" if source.kind == "parity_check" and height > width else "Column"
        raise InvalidCodeError(
            f"{side} {int(used.argmin()) - before + 1} would always store zeros."
        )
    return np.ascontiguousarray(generator), reading


def _check_shape(source: Source, stored: int, data: int, reading: str) -> None:
    alpha, last = source.alpha, source.places[-1]
    if not 0 < data < stored:
        lacking = "parity" if data > 0 else "data"
        raise InvalidCodeError(f"{reading} {last} is the last, which leaves no {lacking}.")
    if stored > limits.MAX_ROWS:
        raise InvalidCodeError(
            f"{reading} With {last.lower()} it stores {stored} rows, and the limit is "
            f"{limits.MAX_ROWS}."
        )
    if stored % alpha or data % alpha:
        raise InvalidCodeError(
            f"{reading} It ends at {last.lower()} with {stored} stored rows and {data} data rows, "
            "and both must be multiples of alpha."
        )
    shape = {"n": stored // alpha, "k": data // alpha}
    for key, stated in source.stated.items():
        if stated != shape[key]:
            raise InvalidCodeError(
                f"{reading} It ends at {last.lower()} with {key} = {shape[key]}, and the file "
                f"says {stated}."
            )


def _require_rank(matrix: Matrix, places: list[str]) -> None:
    reduced, independent = field.reduce(matrix.T, len(matrix))
    if len(independent) == min(matrix.shape):
        return
    row = next(row for row in range(len(matrix)) if row not in independent)
    terms = [independent[place] + 1 for place in np.flatnonzero(reduced[:, row])]
    if len(terms) > _MOST_NAMED_ROWS:
        what = f"a combination of {len(terms)} rows above it"
    elif len(terms) > 1:
        what = f"a combination of rows {', '.join(map(str, terms[:-1]))} and {terms[-1]}"
    else:
        what = f"a multiple of row {terms[0]}" if terms else "all zeros"
    ending = ""
    if len(matrix) > matrix.shape[1]:
        column = int(_null_space(matrix).any(axis=0).argmax())
        ending = f", and no set of rows determines the data of column {column + 1}"
    raise InvalidCodeError(
        f"The matrix has rank {len(independent)} and needs {min(matrix.shape)}. "
        f"{places[row]} is {what}{ending}."
    )


def _null_space(matrix: Matrix) -> Matrix:
    """Return a basis of the rows x with matrix·xᵀ = 0. Its identity is as far left as can be."""
    return field.null_space(matrix[:, ::-1])[::-1, ::-1]


def _checked(repair: Repair, generator: Matrix, alpha: int) -> Scheme:
    n = len(generator) // alpha
    if (last := max(repair.lost, *repair.sends)) >= n:
        raise InvalidCodeError(f"{repair.place} names piece {last}. The pieces are 0 to {n - 1}.")
    if repair.lost in repair.sends:
        raise InvalidCodeError(f"{repair.place} has its lost piece, {repair.lost}, as a helper.")
    scheme = scheme_from(generator, alpha, repair.lost, repair.sends, given=True)
    if scheme is None:
        raise InvalidCodeError(
            f"{repair.place} does not work: what helpers {sorted(repair.sends)} send does not "
            f"determine piece {repair.lost}. Pieces count from 0."
        )
    return scheme


def _data_first(pieces: Matrix) -> list[int]:
    """Order the pieces so that the first k have full rank. Those that hold plain data lead."""
    n, alpha, columns = pieces.shape

    plain = (np.count_nonzero(pieces, axis=(1, 2)) == alpha) & (pieces.max(axis=(1, 2)) == 1)
    candidates = sorted(range(n), key=lambda piece: not plain[piece])
    _, rows = field.reduce(pieces[candidates].reshape(-1, columns).T, n * alpha)
    data = [candidates[place] for place in sorted({row // alpha for row in rows})]
    if len(data) * alpha > columns:
        # Some pieces overlap in part, and then the first choices may be the wrong ones.
        if limits.is_wide(n, columns // alpha, alpha):
            return _as_given(pieces)
        redundant = survey(_null_space(pieces.reshape(-1, columns).T).copy(), alpha).redundant
        if redundant is None:
            raise InvalidCodeError(
                f"No {columns // alpha} pieces have full rank together, and Fullrank keeps the "
                f"data in k whole pieces. Piece {data[-1]} is needed as well."
            )
        data = [piece for piece in range(n) if piece not in redundant]
    return data + [piece for piece in range(n) if piece not in data]


def _as_given(pieces: Matrix) -> list[int]:
    """A wide code has too many sets of k pieces to search for one of full rank."""
    n, alpha, columns = pieces.shape
    if field.rank(pieces.reshape(-1, columns)[:columns]) < columns:
        raise InvalidCodeError(
            f"The first {columns // alpha} pieces do not have full rank together, and Fullrank "
            "keeps the data in k whole pieces. Put k that do first."
        )
    return list(range(n))
