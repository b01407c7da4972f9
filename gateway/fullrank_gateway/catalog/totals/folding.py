"""Folding the appended deltas into the totals, and flagging the sets that `status` must judge.

Most sets have every piece, and no more pieces on a machine or in a zone than their code can lose.
They get no flag, and while their nodes are up nothing reads them.

Invariant: the flags are those of the nodes' present machines and zones. So folds never run side by
side with each other, or with a change of a node's row.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cache, cached_property, partial

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fullrank_gateway.catalog.engine.statement import Row, Statement, in_lists
from fullrank_gateway.catalog.layout.node_sets import NodeSet, id_of
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.catalog.schema import nodes, total_deltas, totals
from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind, Sums, holders_in, id_for, parse_layout
from fullrank_gateway.catalog.totals.ledger import Flag

_THE_TOTAL = totals.c.kind == bindparam("of_kind"), totals.c.id == bindparam("of_id")
_ADD = Statement(
    insert(totals),
    then="ON CONFLICT (kind, id) DO UPDATE SET items = totals.items + excluded.items, "
    "bytes = totals.bytes + excluded.bytes, extra = totals.extra + excluded.extra",
)
_DROP_IF_ZERO = Statement(
    delete(totals).where(*_THE_TOTAL, *(x == 0 for x in totals.c["items", "bytes", "extra"]))
)
_SET_FLAGS = Statement(update(totals).where(*_THE_TOTAL), "flags")
_OLDEST = Statement(
    select(total_deltas.c.id, func.length(total_deltas.c.document).label("size"))
    .order_by(total_deltas.c.id)
    .limit(bindparam("rows"))
)
_UP_TO = Statement(select(total_deltas).where(total_deltas.c.id <= bindparam("last")))
_SITES = Statement(select(*nodes.c["id", "host", "zone"]))
# Other upkeep waits for a fold.
_DELTAS_PER_FOLD = 2_000
_BYTES_PER_FOLD = 2 << 20
_TOTALS_PER_PAGE = 2_000
_FLAGS = select(*totals.c["id", "key", "flags"]).order_by(totals.c.id).limit(_TOTALS_PER_PAGE)


def is_due(connection: Connection) -> bool:
    return bool(_OLDEST.rows(connection, rows=1))


def fold(connection: Connection) -> bool:
    """Fold the oldest deltas. Return whether more may be waiting."""
    last, total, sizes = 0, 0, _OLDEST.rows(connection, rows=_DELTAS_PER_FOLD)
    for row in sizes:
        last, total = row.id, total + row.size
        if total >= _BYTES_PER_FOLD:
            break
    rows = _UP_TO.rows(connection, last=last)
    _add(connection, ledger.add_up(rows, list(Kind)))
    # By their ids, since a delta with a lower one may have been committed meanwhile.
    for some in in_lists(row.id for row in rows):
        connection.execute(delete(total_deltas).where(total_deltas.c.id.in_(some)))
    return len(sizes) == _DELTAS_PER_FOLD or total >= _BYTES_PER_FOLD


def fold_all(connection: Connection) -> None:
    """For a catalog that no gateway serves."""
    while fold(connection):
        pass


def flag_anew(connection: Connection, node: str) -> None:
    """Call after a node has got or lost its row, or has moved to another machine or zone."""
    counted = totals.c.kind.in_([Kind.NODE_PIECES.value, Kind.NODE_RECORDS.value])
    if not connection.execute(select(totals).where(counted, totals.c.id == id_of(node))).first():
        return
    judge = _Judge(connection)
    with_node = _FLAGS.where(ledger.naming(node))
    for kind in (Kind.LAYOUT, Kind.HOLDER_SET):
        page, after = with_node.where(totals.c.kind == kind.value), b""
        while rows := connection.execute(page.where(totals.c.id > after)).all():
            _SET_FLAGS.run_each(connection, judge.changes(kind, rows))
            after = rows[-1].id


def check_flags(
    connection: Connection, after: bytes, *, kind: Kind, mend: bool = False
) -> tuple[int, bytes | None]:
    """Count the wrong flags in a page of totals. Also returns where to go on, unless at the end."""
    rows = connection.execute(_FLAGS.where(totals.c.kind == kind.value, totals.c.id > after)).all()
    wrong = _Judge(connection).changes(kind, rows)
    if mend:
        _SET_FLAGS.run_each(connection, wrong)
    return len(wrong), rows[-1].id if len(rows) == _TOTALS_PER_PAGE else None


def _add(connection: Connection, sums: Mapping[Kind, Sums]) -> None:
    judge = _Judge(connection)
    rows = [
        {
            "kind": kind.value,
            "id": id_for(kind, key),
            "key": key,
            "flags": judge.flags(kind, key),
            "items": items,
            "bytes": size,
            "extra": extra,
        }
        for kind, own in sums.items()
        for key, (items, size, extra) in own.items()
        if items or size or extra
    ]
    _ADD.run_all(connection, rows)
    _DROP_IF_ZERO.run_all(
        connection,
        (
            {"of_kind": kind.value, "of_id": id_for(kind, key)}
            for kind, own in sums.items()
            for key, amounts in own.items()
            if min(amounts) < 0
        ),
    )


class _Judge:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._code = cache(partial(codes.named, connection))

    def changes(self, kind: Kind, rows: Iterable[Row]) -> list[dict[str, object]]:
        return [
            {"of_kind": kind.value, "of_id": row.id, "flags": flags}
            for row in rows
            if (flags := self.flags(kind, row.key)) != row.flags
        ]

    def flags(self, kind: Kind, key: str) -> int | None:
        """Return them as they are stored."""
        flags = Flag(0)
        if kind == Kind.NODE_SET and not NodeSet.parse(key).is_whole:
            flags = Flag.WEAK
        elif kind == Kind.LAYOUT:
            for node_set in map(NodeSet.parse, parse_layout(key)[2]):
                tolerance = self._code(node_set.code, node_set.code_version).survives()
                flags |= self._crowding(node_set.nodes, tolerance)
                if not (tolerance and node_set.is_whole):
                    flags |= Flag.WEAK
        elif kind == Kind.HOLDER_SET:
            holders = holders_in(key)
            flags = self._crowding(holders, len(holders) - 1)
            if len(holders) <= 1:
                flags |= Flag.WEAK
        return flags.value or None

    def _crowding(self, holders: Collection[str], tolerance: int) -> Flag:
        flags = Flag(0)
        for flag, domains in self._domains.items():
            # A node without a row may turn out to be anywhere.
            shares = Counter(map(domains.get, holders))
            if None in shares or max(shares.values(), default=0) > tolerance:
                flags |= flag
        return flags

    @cached_property
    def _domains(self) -> dict[Flag, dict[str, str]]:
        rows = _SITES.rows(self._connection)
        return {
            Flag.MACHINE: {row.id: row.host for row in rows},
            Flag.ZONE: {row.id: row.zone for row in rows},
        }
