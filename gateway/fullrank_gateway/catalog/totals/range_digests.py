"""The digests of what each node should hold, and proving that the rows add up to them.

A *cell* is one node's pieces, or its commit records, in one range of names.
"""

from collections.abc import Iterable, Mapping

from sqlalchemy import Connection, func, select

from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import garbage
from fullrank_gateway.catalog.schema import extents, nodes
from fullrank_gateway.catalog.schema import records as record_rows
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Deltas, Kind, range_key
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_node.client.node_client import LAST_NAME, LAST_SUBJECT
from fullrank_node.protocol import ranges
from fullrank_node.protocol.ranges import RANGES, Digest

# A node, and the index of a range.
Cell = tuple[str, int]

_ROWS_PER_FETCH = 500
_NODE_COUNT = select(func.count()).select_from(nodes)


def name_bounds(span: range) -> tuple[str, str]:
    """The pieces in these ranges have names between the two. So have their extents."""
    return f"{span.start:02x}", f"{span.stop:02x}" if span.stop < RANGES else LAST_NAME


def subject_bounds(span: range) -> tuple[bytes, bytes]:
    """The subjects in these ranges are above the first, and not above the second."""
    rest = LAST_SUBJECT[1:]
    return bytes([span.start - 1]) + rest if span.start else b"", bytes([span.stop - 1]) + rest


def expected(
    connection: Connection, kind: Kind, wanted: Mapping[str, Iterable[int]]
) -> dict[Cell, Digest]:
    """Return the digests of these ranges of each node. Its garbage and its strays count."""
    cells = {range_key(node, x): (node, x) for node, indices in wanted.items() for x in indices}
    digests = dict.fromkeys(cells.values(), (0, 0))
    # To read every row of a kind is quicker than to look most of them up.
    is_most = 2 * len(cells) > RANGES * connection.execute(_NODE_COUNT).scalar_one()
    found = ledger.all_of(connection, kind) if is_most else ledger.find(connection, kind, cells)
    for key in found.keys() & cells.keys():
        digests[cells[key]] = found[key].items, found[key].extra
    if kind == Kind.PIECE_RANGE:
        for node, name in garbage.unlisted_on(connection, wanted):
            if old := digests.get(cell := (node, ranges.piece_range(name))):
                digests[cell] = old[0] + 1, old[1] + ranges.piece_term(name)
    return digests


def require_every_extent(connection: Connection, index: int) -> None:
    """Call before deleting a piece in this range because no extent lists it.

    It looks each row up by its id, as the deletion does. A row that damage hides from either the
    scan or the look-up is then missing from the sum. Raises CatalogDamagedError.
    """
    (start, stop), counted = name_bounds(range(index, index + 1)), Deltas()
    query = select(extents.c.id).where(extents.c.id >= start, extents.c.id < stop)
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        for ids in rows.scalars().partitions():
            counted.count_pieces(garbage.placed_in(connection, ids), 1)
    _require_totals(connection, Kind.PIECE_RANGE, index, counted, "extents")


def require_every_record(connection: Connection, index: int) -> None:
    """Like `require_every_extent`, before dropping a node's record that the catalog lacks."""
    (after, until), subject = subject_bounds(range(index, index + 1)), record_rows.c.subject
    query, counted = select(subject).where(subject > after, subject <= until), Deltas()
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        for subjects in rows.scalars().partitions():
            for head in records.heads_of(connection, subjects).values():
                head.count(counted, 1)
            counted.sums[Kind.HOLDER_SET].clear()
    _require_totals(connection, Kind.RECORD_RANGE, index, counted, "commit records")


def _require_totals(
    connection: Connection, kind: Kind, index: int, counted: Deltas, what: str
) -> None:
    sums = {key: tuple(amounts) for key, amounts in counted.sums[kind].items()}
    keys = {range_key(x, index) for x in connection.scalars(select(nodes.c.id))}
    if ledger.find(connection, kind, {*keys, *sums}) != sums:
        raise CatalogDamagedError(f"its {what} do not add up to its totals")
