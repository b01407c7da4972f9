"""The library's way to a user's code: from an array, with no file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fullrank.codes.code import Code
from fullrank.codes.own import limits
from fullrank.codes.own.code import OwnCode, define
from fullrank.codes.own.design import design
from fullrank.codes.own.files.source import source_of
from fullrank.codes.own.study import Study, study
from fullrank.errors import InvalidCodeError


def code_from_matrix(
    generator: ArrayLike | None = None,
    *,
    parity: ArrayLike | None = None,
    parity_columns: ArrayLike | None = None,
    parity_check: ArrayLike | None = None,
    alpha: int | None = None,
    repairs: Sequence[Mapping[str, Any]] = (),
    field: int | str | None = None,
    modulus: int | str | None = None,
    name: str = "code",
) -> OwnCode:
    """Return the code of one matrix. The arguments mean what a matrix file's keys do.

    A galois array brings its own field and modulus. The code is systematic, with the same
    codewords, and `code.order` gives the matrix's number for each of its pieces. Raises
    InvalidCodeError.
    """
    matrices = {
        "generator": generator,
        "parity": parity,
        "parity_columns": parity_columns,
        "parity_check": parity_check,
    }
    given = {kind: matrix for kind, matrix in matrices.items() if matrix is not None}
    if len(given) != 1:
        raise InvalidCodeError(f"Give one of {', '.join(matrices)}, and not {len(given)}.")
    fields: set[tuple[int, int]] = set()
    document = _plain({**given, "repairs": repairs}, fields)
    if len(fields) > 1 or (fields and (field, modulus) != (None, None)):
        raise InvalidCodeError("A galois array has its own field. Give no other beside it.")
    field, modulus = fields.pop() if fields else (field, modulus)
    document |= {"alpha": alpha, "field": field, "modulus": modulus}
    return design(source_of(document), limits.full_name(name))[0]


def analyse(code: Code, *, samples: int | None = None, seed: int = 0) -> Study:
    """Return what `fullrank codes check` reports. This can take seconds.

    A wide code's shares of decodable losses are estimates, from so many `samples` of each size.
    Raises InvalidCodeError for a built-in code of more than 256 stored rows.
    """
    if samples is not None and samples < 1:
        raise ValueError(f"samples must be 1 or more, and it is {samples}")
    if isinstance(code, OwnCode):
        return study(code, samples=samples, seed=seed)
    if code.n * code.alpha > limits.MAX_ROWS or code.n == code.k:
        raise InvalidCodeError(
            f"{code.name} stores {code.n * code.alpha:,} rows, and an analysis needs some parity "
            f"and at most {limits.MAX_ROWS}. Use survives() and plan_repair()."
        )
    twin = define(code.name, code.parity_rows(), code.alpha, range(code.n), [], code.survives())
    return study(twin, samples=samples, seed=seed, built_in=code)


def _plain(value: Any, fields: set[tuple[int, int]]) -> Any:
    """Turn arrays into lists, and note the order and the modulus of each galois array's field."""
    if hasattr(own := type(value), "irreducible_poly"):
        fields.add((own.order, int(own.irreducible_poly)))
    if isinstance(value, Mapping):
        return {str(key): _plain(part, fields) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part, fields) for part in value]
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.size > limits.MAX_ROWS**2:
        raise InvalidCodeError(
            f"The matrix has the shape {array.shape}, and the limit is {limits.MAX_ROWS} rows."
        )
    return (array.astype(np.uint8) if array.dtype == bool else array).tolist()
