"""Stripe geometry and the self-describing piece format. Start at `geometry`.

`coding` and `folder` need the code families, which nodes do not load, so import them by name.
"""

from fullrank.pieces.blocks import Blocks
from fullrank.pieces.descriptor import Descriptor
from fullrank.pieces.geometry import Geometry, Span, Window
from fullrank.pieces.reader import PieceReader
from fullrank.pieces.writer import PieceWriter

__all__ = ["Blocks", "Descriptor", "Geometry", "PieceReader", "PieceWriter", "Span", "Window"]
