"""Turning an extent's bytes into pieces, and a window's blocks back into bytes."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from blake3 import blake3

from fullrank import kernel
from fullrank.codes import Code, ReadPlan
from fullrank.codes.own.code import label_of
from fullrank.codes.plans import rows_by_piece
from fullrank.kernel import Rows
from fullrank.pieces.descriptor import Descriptor
from fullrank.pieces.geometry import Geometry, Span, Window

_choose = lru_cache(maxsize=64)(Geometry.choose)


def geometry_for(code: Code, size: int) -> Geometry:
    return _choose(n=code.n, k=code.k, alpha=code.alpha, size=size)


class ExtentEncoder:
    """Encodes one extent in order, a batch at a time, and keeps its digests."""

    def __init__(self, code: Code, extent: str, geometry: Geometry | None = None) -> None:
        self._code = code
        self._extent = extent
        self._shape = geometry or geometry_for(code, 0)
        self._extent_digest = blake3()
        self._piece_digests = [blake3() for _ in range(code.n)]
        self.row_bytes = self._shape.row_bytes
        self.batch_bytes = self._shape.batch_stripes * self._shape.stripe_bytes
        self.size = 0

    def encode(self, data: bytes | bytearray | memoryview) -> list[memoryview]:
        """Return each piece's share of `data`. Only the last call may end inside a stripe."""
        if self.size % self._shape.stripe_bytes:
            raise ValueError("the extent's last stripe is already encoded")
        code, flat = self._code, np.frombuffer(data, dtype=np.uint8)
        stripes, rest = divmod(len(flat), self._shape.stripe_bytes)
        full, tail = stripes * code.alpha * self.row_bytes, -(-rest // (code.k * code.alpha))
        pieces = np.empty((code.n, full + code.alpha * tail), dtype=np.uint8)
        if stripes:
            self._encode_stripes(flat[: len(flat) - rest], stripes, pieces[:, :full])
        if rest:
            last = flat[-rest:]
            if padding := code.k * code.alpha * tail - rest:
                last = np.concatenate([last, np.zeros(padding, dtype=np.uint8)])
            self._encode_stripes(last, 1, pieces[:, full:])
        views = [piece.data for piece in pieces]
        self._extent_digest.update(data)
        for digest, view in zip(self._piece_digests, views, strict=True):
            digest.update(view)
        self.size += len(data)
        return views

    def descriptors(self) -> list[Descriptor]:
        """Describe the n pieces of what has been encoded."""
        name, version = label_of(self._code), self._code.version
        shape, data = self._shape.resized(self.size), self._extent_digest.digest()
        return [
            Descriptor(self._extent, index, name, version, shape, digest.digest(), data)
            for index, digest in enumerate(self._piece_digests)
        ]

    def _encode_stripes(self, data: Rows, stripes: int, pieces: Rows) -> None:
        code = self._code
        shares = pieces.reshape(code.n, stripes, code.alpha, -1)
        shares[: code.k] = data.reshape(stripes, code.k, code.alpha, -1).swapaxes(0, 1)
        if code.alpha == 1:
            # The columns are coded apart, so a piece's rows of all the stripes count as one.
            kernel.run(code.encoder, [pieces[: code.k]], [pieces[code.k :]])
        else:
            for rows in shares.swapaxes(0, 1):
                kernel.run(code.encoder, list(rows[: code.k]), list(rows[code.k :]))


def plan_window(code: Code, window: Window, available: Iterable[int]) -> ReadPlan:
    """Plan a window's read in whole blocks. Raises NotDecodableError."""
    return code.plan_read(window.rows, available, whole_pieces=not window.span.rows_are_blocks)


def assemble_window(window: Window, plan: ReadPlan, fetched: Mapping[int, Rows]) -> memoryview:
    """Return the window's bytes, given each piece's rows from `Blocks.verify`."""
    span = window.span
    if not plan.decoder and sum(map(len, plan.fetch.values())) == len(window.rows):
        # The rows that were fetched are just the window's.
        data = np.concatenate([fetched[piece] for piece in sorted(plan.fetch)], axis=1)
        return data.data.cast("B")[window.keep].toreadonly()
    data = np.empty((span.count, len(window.rows), span.width), dtype=np.uint8)
    missing, done = [], 0
    for piece, rows in rows_by_piece(window.rows, plan.alpha).items():
        place = data[:, done : done + len(rows)]
        done += len(rows)
        if piece in plan.fetch:
            first = bisect_left(plan.fetch[piece], rows.start)
            place[:] = fetched[piece][:, first : first + len(rows)]
        else:
            missing.append(place)
    if plan.decoder:
        for stripe in range(span.count):
            inputs = [fetched[piece][stripe] for piece in plan.fetch]
            kernel.run(plan.decoder, inputs, [place[stripe] for place in missing])
    return data.data.cast("B")[window.keep].toreadonly()


def window_views(window: Window, plan: ReadPlan, fetched: Mapping[int, Rows]) -> list[memoryview]:
    """Like `assemble_window`, for a plan that decodes nothing: the bytes stay where they are."""
    runs = []
    for piece, rows in rows_by_piece(window.rows, plan.alpha).items():
        first = bisect_left(plan.fetch[piece], rows.start)
        runs.append(fetched[piece][:, first : first + len(rows)])
    views = [run[stripe].data.cast("B") for stripe in range(window.span.count) for run in runs]
    # A window has no row to spare, so only its first and its last are cut.
    views[-1] = views[-1][: len(views[-1]) + window.keep.stop - sum(map(len, views))]
    views[0] = views[0][window.keep.start :]
    return views


def single_stripes(window: Window) -> list[Window]:
    """Split a window, so that a bad block costs its piece one stripe and no more."""
    span = window.span
    if span.count == 1:
        return [window]
    keep = slice(0, len(window.rows) * span.width)
    stripes = range(span.first, span.first + span.count)
    return [Window(Span(stripe, 1, span.width), window.rows, keep) for stripe in stripes]
