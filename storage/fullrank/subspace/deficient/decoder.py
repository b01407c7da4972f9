"""Decoding: a strategy says when to try, and a solver estimates each column."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fullrank.errors import FullrankError, InvalidCodeError
from fullrank.subspace.deficient.arguments import Seed, check_integer, check_matrix
from fullrank.subspace.deficient.equations import Equations, plain
from fullrank.subspace.deficient.hamming import missing_rank, reach
from fullrank.subspace.deficient.solvers import Solver, column_solver, objection
from fullrank.subspace.deficient.strategies import ErrorFree, Greedy, Strategy, is_ready

if TYPE_CHECKING:
    from galois import FieldArray


@dataclass(frozen=True, eq=False)
class Estimate:
    """The n × N `packets`, and for each column whether it was `decoded`.

    A decoded column solves A·w = v, and below rank n it has at most `max_weight` nonzeros. The
    others hold zeros, or the guess that "lp1" rounded.
    """

    packets: FieldArray
    decoded: NDArray[np.bool_]


def decode(
    coefficients: FieldArray,
    payloads: FieldArray,
    strategy: Strategy,
    *,
    max_weight: int | None = None,
    solver: Solver = "hamming",
    echelon: bool | None = None,
    seed: Seed = None,
) -> Estimate:
    """Estimate the n × N data X from the m × n `coefficients` A and the `payloads` Y = A·X.

    This is Xie §4.2. `max_weight` is her cw, the most nonzeros in a column of X; `ErrorFree` and
    `Greedy` need it. At rank n the answer is X, whatever the strategy and the solver. Below it,
    only `ErrorFree` is never wrong, and each column is given to the solver:

    - "hamming" (§4.2.4) gives a lightest solution, unless that is over cw. `seed` breaks ties.
    - "lp2" (§4.2.6, GF(2)), "xlp" (§4.5.4, GF(2^e)) and "flp" (§4.5.2, any field) give a lightest
      solution, or leave the column undecoded if their optimum is fractional or over cw.
    - "lp1" (§4.2.6, GF(2)) rounds a fractional optimum, halves up. If that is no solution, the
      column keeps the guess and is not marked as decoded.

    A linear program takes the rows in reduced echelon form, and then as received for a column
    that this leaves fractional. `echelon=False` takes them only as received, as the thesis defines
    its programs, and True only reduced. They raise SetupError without highspy. Work past a solver's
    limit raises InvalidCodeError, and packets that contradict each other raise ValueError.
    """
    _check_packets(coefficients, payloads)
    equations = Equations.of(coefficients, payloads)
    bound = _weight_bound(strategy, max_weight, equations.n)
    if cause := objection(solver, equations.field):
        raise ValueError(f"{cause} {_advice(equations, strategy, bound, echelon=echelon)}")
    random = np.random.default_rng(seed)

    length = payloads.shape[1]
    if equations.rank == equations.n:
        return Estimate(equations.solution, np.ones(length, dtype=np.bool_))
    estimate = Estimate(equations.field.Zeros((equations.n, length)), np.zeros(length, np.bool_))
    column = None
    try:
        if not is_ready(strategy, equations, bound):
            return estimate
        solve = column_solver(solver, equations, bound, echelon=echelon, random=random)
        for column in range(length):
            if (vector := solve(column)) is None:
                continue
            sound = solver != "lp1" or (
                np.count_nonzero(vector) <= bound and equations.is_solved_by(column, vector)
            )
            estimate.decoded[column] = sound
            # ErrorFree gives only what Lemma 9 vouches for, so it keeps no guess.
            if sound or not isinstance(strategy, ErrorFree):
                plain(estimate.packets)[:, column] = vector
    except InvalidCodeError as error:
        ways = _advice(equations, strategy, bound, echelon=echelon, failed=column)
        raise InvalidCodeError(f"{error} {ways}") from None
    return estimate


def _check_packets(coefficients: FieldArray, payloads: FieldArray) -> None:
    check_matrix("coefficients", coefficients)
    check_matrix("payloads", payloads)
    first, second = type(coefficients), type(payloads)
    if first is not second:
        raise TypeError(
            f"coefficients and payloads must share one field class, and they are over {first.name} "
            f"and another class, {second.name}."
        )
    if len(coefficients) != len(payloads):
        raise ValueError(
            f"There are {len(coefficients)} rows of coefficients and {len(payloads)} payloads. "
            "Each packet needs one of each."
        )


def _weight_bound(strategy: Strategy, max_weight: int | None, n: int) -> int:
    if not isinstance(strategy, Strategy):
        raise TypeError(
            "strategy must be FullRank(), ErrorFree(), Greedy(level) or BestEffort(), "
            f"not {strategy!r}."
        )
    if max_weight is not None:
        check_integer("max_weight", max_weight, 0, n)
        return int(max_weight)
    if isinstance(strategy, ErrorFree | Greedy):
        raise ValueError(f"{strategy} needs max_weight, the most nonzeros in a column of the data.")
    return n


def _advice(
    equations: Equations,
    strategy: Strategy,
    max_weight: int,
    *,
    echelon: bool | None,
    failed: int | None = None,
) -> str:
    """Say what to do after a refusal, in sentences that name only calls which will not be refused.

    Each way is first checked against the packets at hand.
    `echelon` is the caller's choice of rows, which may be what a linear program refuses.
    `failed` is the column that was too heavy for the Hamming-norm solver, if one was.
    """
    if not (missing := missing_rank(equations)):
        return 'Use solver="hamming".'
    packets = "packet" if missing == 1 else "packets"
    wait = f'{missing} more independent {packets} and use solver="hamming".'
    heaviest = reach(equations)
    if heaviest >= min(max_weight, equations.rank):
        way = f"Use {_arguments('hamming', equations, strategy, max_weight)}."
    elif max_weight == equations.n and failed is None and heaviest:
        arguments = _arguments("hamming", equations, strategy, heaviest)
        way = f"If no column has more nonzeros, use max_weight={heaviest} with {arguments}."
    elif program := _program_that_decodes(equations, max_weight, failed):
        rows = "" if echelon is None else "echelon=None with "
        way = f"Use {rows}{_arguments(program, equations, strategy, max_weight)}."
    else:
        return f"Receive {wait}"
    return f"{way} Or receive {wait}"


def _arguments(solver: Solver, equations: Equations, strategy: Strategy, max_weight: int) -> str:
    try:
        is_ready(strategy, equations, max_weight)
    except InvalidCodeError:
        return f'solver="{solver}" under BestEffort(), whose answer can be wrong'
    return f'solver="{solver}"'


def _program_that_decodes(
    equations: Equations, max_weight: int, column: int | None
) -> Solver | None:
    """Try one column. A program is refused for its size alone, which all the columns share."""
    if column is None:
        column = int((equations.payloads != 0).any(axis=0).argmax())
    field, random = equations.field, np.random.default_rng(0)
    solver: Solver = "lp2" if field.order == 2 else "xlp" if field.characteristic == 2 else "flp"
    with suppress(FullrankError):
        solve = column_solver(solver, equations, max_weight, echelon=None, random=random)
        if solve(column) is not None:
            return solver
    return None
