"""Taking part in a repair, as a helper or as its target."""

from contextlib import suppress
from functools import partial

from msgspec import msgpack

from fullrank_node.api.exchange import Exchange, Handler, Parts, answer_of
from fullrank_node.api.guard import Guard
from fullrank_node.client.session import Session
from fullrank_node.protocol import transit, wire
from fullrank_node.protocol.wire import Frame
from fullrank_node.repair import helper
from fullrank_node.repair.links import Links
from fullrank_node.repair.target import rebuild, rebuild_many
from fullrank_node.settings import NodeTuning
from fullrank_node.store import Store


class RepairRoutes:
    def __init__(self, store: Store, guard: Guard, session: Session, tuning: NodeTuning) -> None:
        self._tuning = tuning
        self._store = store
        self._guard = guard
        self._session = session
        self.routes: dict[str, Handler] = {
            "combine": self._combine,
            "combine-many": self._combine_many,
            "rebuild": self._rebuild,
            "rebuild-many": self._rebuild_many,
        }

    async def _combine(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.Read)
        tamper = self._guard.tamper_for(wanted.tamper)
        return await helper.combine(self._store, self._links(), wanted, tamper)

    async def _combine_many(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.CombineMany)
        if not all(wire.is_small(read.geometry) and not read.chain for read in wanted.reads):
            raise ValueError("a batch has only small pieces, and no chains")

        def term(read: wire.Read) -> memoryview:
            return helper.own_term(self._store, read).data.cast("B")

        def combine() -> bytes | memoryview:
            shares = self._guard.each_of(partial(term, read) for read in wanted.reads)
            return transit.wrap(shares, wanted.parity, self._guard.tamper)

        return [await self._store.pieces.readers.run(combine)]

    async def _rebuild(self, exchange: Exchange) -> Parts:
        order = await exchange.message(wire.Rebuild)
        links = self._links(order.fallback)
        await self._store.pieces.require_room(order.outputs[0].descriptor.geometry.piece_bytes)
        await exchange.begin()

        async def report(*, done: bool = False, failure: wire.Failure | None = None) -> None:
            progress = wire.Progress(links.take_traffic(), done, failure)
            # This raises once the gateway has gone, which ends the rebuild.
            await exchange.send(wire.frame(Frame.PROGRESS, msgpack.encode(progress)))

        failure = None
        try:
            await rebuild(self._store, links, order, report, self._tuning)
        except Exception as error:
            failure = self._guard.describe(error)
        with suppress(ConnectionError, TimeoutError):
            await report(done=failure is None, failure=failure)
        return []

    async def _rebuild_many(self, exchange: Exchange) -> Parts:
        orders = (await exchange.message(wire.RebuildMany)).orders
        links = self._links(max((order.fallback for order in orders), default=0))
        errors = await rebuild_many(self._store, links, orders)
        failures = [self._guard.describe(error) if error else None for error in errors]
        return answer_of(wire.Rebuilt(links.take_traffic(), failures))

    def _links(self, fallback: int = 0) -> Links:
        return Links(self._session, self._store.node, self._store.records.cluster, fallback)
