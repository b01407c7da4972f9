"""The target's side of a repair: fetch the helpers' combinations, combine them, verify."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing

from fullrank.kernel import Rows
from fullrank.pieces import Geometry, Span
from fullrank_node.client.node_client import within
from fullrank_node.client.upload import PieceUpload
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import NodeDownError, NodeError
from fullrank_node.repair.combinations import add, combine, load_program
from fullrank_node.repair.links import PEER_SECONDS, Links
from fullrank_node.settings import NodeTuning
from fullrank_node.store import Store
from fullrank_runtime.tasks import ahead, together
from fullrank_runtime.threads import in_thread

# The most that the target holds for one round of requests, unless a single stripe needs more.
_HELD_BYTES = 8 << 20
_TRANSFERS_IN_FLIGHT = 2
# A transfer crosses one link of a chain at a time, so it takes several to keep the links busy.
_CHAINED_TRANSFERS_IN_FLIGHT = 4
# Under a bandwidth limit, a transfer is worth no more time than this, or else one batch.
_BURST_SECONDS = 0.1
# Of a run, so many extents are rebuilt at once: no more than these bytes, unless one has more.
_EXTENTS_AT_ONCE = 8
_BYTES_AT_ONCE = 16 << 20

Report = Callable[[], Awaitable[None]]
# An order's number in the batch, and a helper's in the order.
Slot = tuple[int, int]


async def rebuild(
    store: Store, links: Links, order: wire.Rebuild, report: Report, tuning: NodeTuning
) -> None:
    """Raises NodeError for another node's fault, and DamagedPieceError for a wrong digest."""
    own, *others = order.outputs
    shape = own.descriptor.geometry
    combiner = None if order.combiner is None else await in_thread(load_program, order.combiner)
    chains = [[share] for share in order.helpers] if combiner else [order.helpers]
    clock = asyncio.get_running_loop().time
    began = clock()

    async def fetch(span: Span) -> list[Rows]:
        return await together(links.fetch(chain, shape, span) for chain in chains)

    async with AsyncExitStack() as stack:
        incoming = await stack.enter_async_context(
            store.pieces.receiving(own.name, shape.alpha, shape.row_bytes)
        )
        uploads = []
        for output in others:
            peer = links.client(output.address)
            uploads.append(
                PieceUpload(peer, output.name, shape.alpha, shape.row_bytes, parity=output.parity)
            )
            stack.push_async_callback(uploads[-1].close)
        depth = _TRANSFERS_IN_FLIGHT if combiner else _CHAINED_TRANSFERS_IN_FLIGHT
        transfers = ahead(map(fetch, _spans(shape, _stripes_per_transfer(order, tuning))), depth)
        async for shares in await stack.enter_async_context(aclosing(transfers)):
            mine, *theirs = (
                await in_thread(combine, combiner, shares, 1 + len(others)) if combiner else shares
            )
            for upload, output, rows in zip(uploads, others, theirs, strict=True):
                async with within(PEER_SECONDS, output.address):
                    await upload.send(rows.data.cast("B"))
                links.count_sent(output.address, rows.size)
            await incoming.send(mine.data.cast("B"))
            await report()
            while order.rate and (wait := began + links.wire_bytes / order.rate - clock()) > 0:
                await asyncio.sleep(min(wait, tuning.report_interval))
                await report()
        await incoming.finish(own.descriptor, keep=not order.scratch)
        for upload, output in zip(uploads, others, strict=True):
            await report()
            async with within(PEER_SECONDS, output.address):
                links.count_corrected(await upload.finish(output.descriptor))


async def rebuild_run(
    store: Store, links: Links, orders: Sequence[wire.Rebuild], report: Report, tuning: NodeTuning
) -> list[Exception | None]:
    """Return each order's error, if any."""
    largest = max(order.outputs[0].descriptor.geometry.size for order in orders)
    places = asyncio.Semaphore(max(1, min(_EXTENTS_AT_ONCE, _BYTES_AT_ONCE // max(1, largest))))
    # A helper that hangs is waited for only once.
    down: dict[str, NodeDownError] = {}

    async def attempt(order: wire.Rebuild) -> Exception | None:
        async with places:
            for share in order.helpers:
                if share.address.node in down:
                    return down[share.address.node]
            try:
                await report()
                await store.pieces.require_room(order.outputs[0].descriptor.geometry.piece_bytes)
                await rebuild(store, links, order, report, tuning)
            except Exception as error:
                if isinstance(error, NodeDownError):
                    down[error.node] = error
                return error
            return None

    return await together(map(attempt, orders))


def _stripes_per_transfer(order: wire.Rebuild, tuning: NodeTuning) -> int:
    shape = order.outputs[0].descriptor.geometry
    sent = sum(share.sent_rows for share in order.helpers) * shape.row_bytes
    rebuilt = len(order.outputs) * shape.alpha * shape.row_bytes
    held = max(sent, rebuilt) if order.combiner else rebuilt
    stripes = min(tuning.batches_per_transfer * shape.batch_stripes, _HELD_BYTES // held)
    if order.rate:
        stripes = min(stripes, max(shape.batch_stripes, int(order.rate * _BURST_SECONDS) // sent))
    return max(1, stripes)


def _spans(shape: Geometry, stripes: int) -> Iterator[Span]:
    full = shape.size // shape.stripe_bytes
    for first in range(0, full, stripes):
        yield Span(first, min(stripes, full - first), shape.row_bytes)
    yield from (window.span for window in shape.windows(full * shape.stripe_bytes, shape.size))


async def rebuild_many(
    store: Store, links: Links, orders: Sequence[wire.Rebuild]
) -> list[Exception | None]:
    """Rebuild small pieces with one request to each helper. Return each order's error, if any."""
    shapes = [order.outputs[0].descriptor.geometry for order in orders]
    if not all(wire.is_small(shape) and shape.size for shape in shapes):
        raise ValueError("a batch has only small pieces")
    slots: dict[wire.Address, list[Slot]] = defaultdict(list)
    for number, order in enumerate(orders):
        for place, share in enumerate(order.helpers):
            slots[share.address].append((number, place))
    fetched: dict[Slot, Rows | NodeError] = {}

    async def fetch(own: list[Slot]) -> None:
        wanted = [(orders[number].helpers[place], shapes[number]) for number, place in own]
        fetched.update(zip(own, await links.fetch_many(wanted), strict=True))

    def solve(number: int, order: wire.Rebuild) -> list[Rows] | Exception:
        shares = []
        for place in range(len(order.helpers)):
            if isinstance(share := fetched.pop((number, place)), NodeError):
                return share
            shares.append(share)
        if order.combiner is None:
            return [add(shares)]
        return combine(load_program(order.combiner), shares, len(order.outputs))

    async def keep(order: wire.Rebuild, pieces: list[Rows] | Exception) -> Exception | None:
        if isinstance(pieces, Exception):
            return pieces
        try:
            await _keep(store, links, order, pieces)
        except Exception as error:
            return error
        return None

    await together(map(fetch, slots.values()))
    solved = await in_thread(lambda: [solve(*each) for each in enumerate(orders)])
    return await together(map(keep, orders, solved))


async def _keep(store: Store, links: Links, order: wire.Rebuild, pieces: list[Rows]) -> None:
    (own, mine), *others = zip(order.outputs, pieces, strict=True)
    shape = own.descriptor.geometry
    async with store.pieces.receiving(own.name, shape.alpha, shape.row_bytes) as incoming:
        await incoming.send(mine.data.cast("B"))
        await incoming.finish(own.descriptor, keep=not order.scratch)
    for output, rows in others:
        async with within(PEER_SECONDS, output.address):
            damage = await links.client(output.address).put(
                output.name, rows.data.cast("B"), output.descriptor, parity=output.parity
            )
        links.count_corrected(damage)
        links.count_sent(output.address, rows.size)
