"""A helper's side of a repair: its own term, added to the sum of the helpers before it."""

from fullrank.kernel import Rows
from fullrank.subspace.transfer import Check
from fullrank_node.protocol import transit, wire
from fullrank_node.protocol.packets import Parcel
from fullrank_node.repair.combinations import add, contribute
from fullrank_node.repair.links import Links
from fullrank_node.store import Store
from fullrank_runtime.buffers import Buffer


async def combine(
    store: Store, links: Links, request: wire.Read, tamper: wire.Tamper | None
) -> list[Buffer]:
    """Return the answer's parts. In a chain, a report on the earlier links comes before the sum.

    The own rows are read only once the sum has come. They are then still in the CPU's cache when
    they are added, and a request that waits holds no memory.
    """
    parity, upstream = request.parity, (request.chain, request.geometry, request.span)
    readers = store.pieces.readers

    def wrap(*others: Rows) -> list[Buffer]:
        total = add([own_term(store, request), *others])
        return transit.wrap_parts(total.data.cast("B"), parity, tamper)

    def add_to(parcel: Parcel) -> Buffer:
        parcel.code.add_in_place(parcel.generation, own_term(store, request))
        return transit.seal(parcel, tamper)

    if not request.chain:
        return await readers.run(wrap)
    if not parity:
        parts = await readers.run(wrap, await links.fetch(*upstream))
        return [links.trail(Check(), []), *parts]
    arrival = await links.relay(*upstream, add_to)
    return [links.trail(arrival.check, arrival.carried), arrival.content]


def own_term(store: Store, request: wire.Read) -> Rows:
    """Blocks, so call it in one of the store's readers."""
    with store.pieces.open(request.name) as reader:
        return contribute(reader, request)
