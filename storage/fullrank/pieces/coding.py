"""Turning an extent's bytes into pieces, and a window's blocks back into bytes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from blake3 import blake3

from fullrank import kernel
from fullrank.codes import Code, ReadPlan
from fullrank.codes.own.code import label_of
from fullrank.kernel import Rows
from fullrank.pieces.descriptor import Descriptor
from fullrank.pieces.geometry import Geometry, Span, Window


def geometry_for(code: Code, size: int) -> Geometry:
    return Geometry.choose(n=code.n, k=code.k, alpha=code.alpha, size=size)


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

    def encode(self, data: bytes | bytearray) -> list[memoryview]:
        """Return each piece's share of `data`. Only the last call may end inside a stripe."""
        if self.size % self._shape.stripe_bytes:
            raise ValueError("the extent's last stripe is already encoded")
        code, shape = self._code, replace(self._shape, size=len(data))
        flat = np.frombuffer(data, dtype=np.uint8)
        pieces = np.empty((code.n, shape.piece_bytes), dtype=np.uint8)
        done = 0
        for start in range(0, len(flat), shape.stripe_bytes):
            stripe = flat[start : start + shape.stripe_bytes]
            share = code.alpha * -(-len(stripe) // (code.k * code.alpha))
            if padding := code.k * share - len(stripe):
                stripe = np.concatenate([stripe, np.zeros(padding, dtype=np.uint8)])
            shares = pieces[:, done : done + share]
            shares[: code.k] = stripe.reshape(code.k, share)
            rows = [piece.reshape(code.alpha, -1) for piece in shares]
            kernel.run(code.encoder, rows[: code.k], rows[code.k :])
            done += share
        views = [piece.data for piece in pieces]
        self._extent_digest.update(data)
        for digest, view in zip(self._piece_digests, views, strict=True):
            digest.update(view)
        self.size += len(data)
        return views

    def descriptors(self) -> list[Descriptor]:
        """Describe the n pieces of what has been encoded."""
        name, version = label_of(self._code), self._code.version
        shape, data = replace(self._shape, size=self.size), self._extent_digest.digest()
        return [
            Descriptor(self._extent, index, name, version, shape, digest.digest(), data)
            for index, digest in enumerate(self._piece_digests)
        ]


def plan_window(code: Code, window: Window, available: Iterable[int]) -> ReadPlan:
    """Plan a window's read in whole blocks. Raises NotDecodableError."""
    return code.plan_read(window.rows, available, whole_pieces=not window.span.rows_are_blocks)


def assemble_window(window: Window, plan: ReadPlan, fetched: Mapping[int, Rows]) -> bytes:
    """Return the window's bytes, given each piece's rows from `Blocks.verify`."""
    parts = [
        part.data
        for stripe in range(window.span.count)
        for part in plan.assemble({index: rows[stripe] for index, rows in fetched.items()})
    ]
    return b"".join(parts)[window.keep]


def single_stripes(window: Window) -> list[Window]:
    """Split a window, so that a bad block costs its piece one stripe and no more."""
    span = window.span
    if span.count == 1:
        return [window]
    keep = slice(0, len(window.rows) * span.width)
    stripes = range(span.first, span.first + span.count)
    return [Window(Span(stripe, 1, span.width), window.rows, keep) for stripe in stripes]
