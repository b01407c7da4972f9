"""A user's code, and the two forms in which it is stored.

docs/research/own-codes.md describes them.
"""

import base64
import struct
import threading
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from blake3 import blake3
from cachetools import LRUCache, cached
from msgspec import Struct, msgpack

from fullrank.codes.code import Code
from fullrank.codes.construction import Builder, Construction, Regeneration
from fullrank.codes.own import limits
from fullrank.codes.own.losses import Losses, pieces_of, survey
from fullrank.codes.own.proof import columns_of, prove, suspect
from fullrank.codes.own.sampling import explore
from fullrank.codes.own.schemes import Scheme, search
from fullrank.codes.registry import get_code
from fullrank.errors import InvalidCodeError, NewerFormatError
from fullrank.kernel import Value, field
from fullrank.kernel.field import Matrix

# n, k and α, before the parity rows.
_SHAPE = struct.Struct("<HHH")
_LABEL_MARK = ":"


class _StoredScheme(Struct, frozen=True):
    lost: int
    # Compressed.
    recipe: bytes
    given: bool


class Bounds(Struct, frozen=True):
    """What is proved of a code's distance. It is known if `fatal` has one piece more."""

    # So many losses are survived, whichever they are.
    survives: int
    # Pieces whose loss is not.
    fatal: tuple[int, ...]


class _Definition(Struct, frozen=True, omit_defaults=True):
    label: str
    order: tuple[int, ...]
    schemes: tuple[_StoredScheme, ...]
    # Only for a wide code.
    bounds: Bounds | None = None


class OwnConstruction(Construction):
    """Any systematic code. It assumes nothing: some sets of pieces may overlap in part."""

    def __init__(self, name: str, parity: Matrix, alpha: int, schemes: Sequence[Scheme]) -> None:
        height, width = parity.shape
        super().__init__(name, n=(height + width) // alpha, k=width // alpha, alpha=alpha)
        self.parity = parity
        self.generator = np.concatenate([np.eye(width, dtype=np.uint8), parity])
        self.checks = np.concatenate([parity, np.eye(height, dtype=np.uint8)], axis=1)
        self.schemes = tuple(schemes)
        self._losses: Losses | None = None
        self._surveying = threading.Lock()

    @property
    def losses(self) -> Losses:
        # The first call can take seconds and hundreds of megabytes, so others wait for its result.
        with self._surveying:
            if self._losses is None:
                self._losses = survey(self.checks, self.alpha)
            return self._losses

    @property
    def bounds(self) -> Bounds:
        known, most = self.losses.fatal, self.n - self.k
        fatal = pieces_of(int(known[0])) if len(known) else tuple(range(most + 1))
        return Bounds(len(fatal) - 1, fatal)

    def solve(
        self, builder: Builder, lost: Sequence[int], available: Sequence[int]
    ) -> list[Value] | None:
        known = self._rows(available)
        matrix = field.express(self.generator[self._rows(lost)], self.generator[known])
        return None if matrix is None else builder.multiply(matrix, self._inputs(builder, known))

    def shortcut(self, builder: Builder, lost: int, available: Sequence[int]) -> list[Value] | None:
        best = min(self._usable(lost, available), key=lambda x: len(x.rows_read), default=None)
        if best is None:
            return None
        rows = best.rows_read.tolist()
        return builder.multiply(best.recipe[:, rows], self._inputs(builder, rows))

    def regenerate(self, lost: int, available: Sequence[int]) -> Regeneration | None:
        usable = self._usable(lost, available) if self.alpha > 1 else []
        best = min(usable, key=lambda scheme: scheme.cost, default=None)
        if best is None:
            return None
        # What a helper sends is in reduced form, so its share's pivot columns say how to use it.
        parts = [best.share(x)[:, (rows != 0).argmax(axis=1)] for x, rows in best.sends.items()]
        return Regeneration(best.sends, np.concatenate(parts, axis=1))

    def rank(self, available: frozenset[int]) -> int:
        if self.margin(available) >= 0:
            return self.k * self.alpha
        return field.rank(self.generator[self._rows(sorted(available))])

    def margin(self, available: frozenset[int]) -> int:
        return self.losses.margin(frozenset(range(self.n)) - available)

    def _usable(self, lost: int, available: Sequence[int]) -> list[Scheme]:
        at_hand = set(available)
        return [x for x in self.schemes if x.lost == lost and at_hand.issuperset(x.helpers)]

    def _rows(self, pieces: Sequence[int]) -> list[int]:
        return [piece * self.alpha + row for piece in pieces for row in range(self.alpha)]

    def _inputs(self, builder: Builder, rows: list[int]) -> list[Value]:
        return [builder.input(divmod(row, self.alpha)) for row in rows]


class WideConstruction(OwnConstruction):
    """A code with too many losses to try. Its ranks are exact, and its margins lower bounds."""

    # 0.1.0 would try them all.
    version = 2
    # A margin that the code's own bound leaves below this is worked out for the pieces at hand.
    _EXACT_MARGIN = 2

    def __init__(
        self,
        name: str,
        parity: Matrix,
        alpha: int,
        schemes: Sequence[Scheme],
        bounds: Bounds | None,
    ) -> None:
        super().__init__(name, parity, alpha, schemes)
        self._bounds = bounds

    @property
    def losses(self) -> Losses:
        raise AssertionError("a wide code's losses cannot all be tried")

    @property
    def bounds(self) -> Bounds:
        # A definition holds them. A code that is made from its label must prove them again.
        with self._surveying:
            if self._bounds is None:
                fatal = explore(self.checks, self.alpha).fatal
                self._bounds = Bounds(*prove(self.checks, self.alpha, fatal))
            return self._bounds

    def rank(self, available: frozenset[int]) -> int:
        lost = columns_of(self._absent(available), self.alpha)
        return self.k * self.alpha - len(lost) + field.rank(self.checks[:, lost])

    def margin(self, available: frozenset[int]) -> int:
        absent = self._absent(available)
        margin = max(0, self.bounds.survives - len(absent))
        if margin >= self._EXACT_MARGIN or not absent:
            return margin
        # The checks that are left once the lost pieces are eliminated are those of the others.
        lost = columns_of(absent, self.alpha)
        kept = columns_of(tuple(sorted(available)), self.alpha)
        checks = field.reduce(self.checks[:, lost + kept], len(lost))[0][len(lost) :, len(lost) :]
        # With α > 1, trying all pairs would take too long for a request.
        most = self._EXACT_MARGIN if self.alpha == 1 else 1
        while margin < most and suspect(checks, self.alpha, margin + 1) is None:
            margin += 1
        return margin

    def _absent(self, available: frozenset[int]) -> tuple[int, ...]:
        return tuple(piece for piece in range(self.n) if piece not in available)


class OwnCode(Code):
    """Two are equal if their definitions are: a name alone is only one cluster's."""

    def __init__(self, stored: _Definition) -> None:
        name, parity, alpha = _unpack(stored.label)
        schemes = [
            Scheme(each.lost, _as_matrix(zlib.decompress(each.recipe), alpha), each.given)
            for each in stored.schemes
        ]
        self.construction = _construction(name, parity, alpha, schemes, stored.bounds)
        super().__init__(self.construction)
        self._stored = stored
        # The name and the matrix, as every piece carries them.
        self.label = stored.label
        # The file's number for each piece.
        self.order = stored.order or tuple(range(self.n))
        self.digest = blake3(_plain(parity, alpha)).hexdigest(16)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnCode) and self._stored == other._stored

    def __hash__(self) -> int:
        return hash(self.label)

    @property
    def is_wide(self) -> bool:
        return isinstance(self.construction, WideConstruction)

    @property
    def survives_exact(self) -> bool:
        return len(self.construction.bounds.fatal) == self.survives() + 1

    @property
    def definition(self) -> bytes:
        """All that `load` needs: the label, the order and the repairs."""
        return bytes([self.version]) + msgpack.encode(self._stored)

    @property
    def given_repairs(self) -> set[tuple[int, bytes]]:
        return {(x.lost, x.recipe.tobytes()) for x in self.construction.schemes if x.given}

    @property
    def source(self) -> dict[str, object]:
        """The JSON of a file that gives this code, with its pieces as they are stored."""
        repairs = [
            {"lost": x.lost, "helpers": {str(i): rows.tolist() for i, rows in x.sends.items()}}
            for x in self.construction.schemes
            if x.given
        ]
        parity = self.construction.parity.tolist()
        return {"name": self.name, "alpha": self.alpha, "parity": parity, "repairs": repairs}


def define(
    name: str,
    parity: Matrix,
    alpha: int,
    order: Sequence[int],
    given: Sequence[Scheme],
    survives: int = 0,
) -> OwnCode:
    """Search for repairs once, so that a definition holds them and no gateway searches again.

    The same goes for a wide code's proof. That begins at `survives`, if so much is known.
    """
    draft, bounds = _construction(name, parity, alpha, given, None), None
    if isinstance(draft, WideConstruction):
        findings = explore(draft.checks, alpha)
        bounds = Bounds(*prove(draft.checks, alpha, findings.fatal, survives))
    ties = findings.groups if bounds else draft.losses
    schemes = [*given, *search(draft.generator, draft.checks, alpha, ties)]
    packed = base64.b64encode(zlib.compress(_plain(parity, alpha), 9)).decode()
    stored = (_StoredScheme(x.lost, zlib.compress(x.recipe.tobytes()), x.given) for x in schemes)
    code = OwnCode(_Definition(name + _LABEL_MARK + packed, tuple(order), tuple(stored), bounds))
    code.construction._losses = draft._losses
    return code


def define_anew(name: str, bare: OwnCode) -> OwnCode:
    """Give a name, and the repairs that can be found, to a code that was made from its label."""
    return define(name, bare.construction.parity, bare.alpha, range(bare.n), [])


def load(definition: bytes) -> OwnCode:
    """Return the code, ready to answer at once. The first call can take seconds."""
    code = decode_definition(definition)
    _ = code.construction.bounds
    return code


# Unlike lru_cache, this gives one object to all the threads that miss together.
@cached(LRUCache(256), lock=threading.Lock())
def decode_definition(definition: bytes) -> OwnCode:
    if definition[0] > WideConstruction.version:
        raise NewerFormatError("A code's definition", definition[0], WideConstruction.version)
    return OwnCode(msgpack.decode(definition[1:], type=_Definition))


def label_of(code: Code) -> str:
    """Return what a piece says of its code, which is enough to decode it."""
    return code.label if isinstance(code, OwnCode) else code.name


@lru_cache(maxsize=16)
def code_labelled(label: str, version: int) -> Code:
    """Undo `label_of`. Raises InvalidCodeError or NewerFormatError."""
    if not label.startswith(limits.PREFIX):
        return get_code(label, version=version)
    if version > WideConstruction.version:
        raise NewerFormatError(f"The code {name_in(label)}", version, WideConstruction.version)
    if (code := OwnCode(_Definition(label, (), ()))).version != version:
        raise InvalidCodeError(f"{code.name} has no version {version} in this release.")
    return code


def name_in(label: str) -> str:
    return label.partition(_LABEL_MARK)[0]


def _construction(
    name: str, parity: Matrix, alpha: int, schemes: Sequence[Scheme], bounds: Bounds | None
) -> OwnConstruction:
    height, width = parity.shape
    if limits.is_wide((height + width) // alpha, width // alpha, alpha):
        return WideConstruction(name, parity, alpha, schemes, bounds)
    return OwnConstruction(name, parity, alpha, schemes)


def _plain(parity: Matrix, alpha: int) -> bytes:
    height, width = parity.shape
    return _SHAPE.pack((height + width) // alpha, width // alpha, alpha) + parity.tobytes()


def _unpack(label: str) -> tuple[str, Matrix, int]:
    name, _, packed = label.partition(_LABEL_MARK)
    try:
        plain = zlib.decompressobj().decompress(base64.b64decode(packed), limits.MAX_ROWS**2)
        n, k, alpha = _SHAPE.unpack_from(plain)
        if not (0 < k < n and 0 < n * alpha <= limits.MAX_ROWS):
            raise ValueError
        parity = np.frombuffer(plain, np.uint8, offset=_SHAPE.size)
        parity = parity.reshape((n - k) * alpha, k * alpha)
    except (ValueError, zlib.error, struct.error):
        raise InvalidCodeError(f"The matrix of {name} is past what this release reads.") from None
    return name, parity, alpha


def _as_matrix(flat: bytes, height: int) -> Matrix:
    return np.frombuffer(flat, dtype=np.uint8).reshape(height, -1)
