"""Carrying out orders: node to node, small ones in batches, or through the gateway at worst."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import aclosing, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial

from fullrank.errors import DamagedPieceError, FullrankError, NotDecodableError
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.counters import Counters, Purpose, RepairTally
from fullrank_gateway.cluster.links import LinkPolicy
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing.repair.orders import Order, OrderOptions, planned_bytes
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.throttle import Throttle
from fullrank_gateway.objects.read.reader import ExtentReader
from fullrank_gateway.objects.work import compute
from fullrank_gateway.objects.write.rebuilding import rebuild_pieces
from fullrank_gateway.objects.write.sender import Sender
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import NodeError, PieceDamagedError, error_of
from fullrank_runtime.tasks import together

# The target of a large extent holds some 25 MB.
_LARGE_BYTES = 4 << 20
_LARGE_PER_TARGET = 2


class Budget:
    """What all the transfers of one gateway share: bandwidth, targets' memory, and counters."""

    def __init__(
        self, bandwidth: float, counters: Counters, within: Throttle | None = None
    ) -> None:
        self.counters = counters
        self.throttle = Throttle(bandwidth, within)
        self.target_slots: dict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_LARGE_PER_TARGET)
        )

    def slowed(self, bandwidth: float) -> "Budget":
        """Return a share for one slow job. It has its own slots, or repairs would wait for it."""
        return Budget(bandwidth, self.counters, self.throttle)


@dataclass(frozen=True)
class OrderExecutor:
    cluster: Cluster
    budget: Budget
    report: Report
    # In a drill, the nodes that count as lost. What is rebuilt is then checked and not kept.
    without: frozenset[str] = frozenset()
    # A drill of links has a policy of its own, so that its faults count against no node.
    own_links: LinkPolicy | None = None
    tampering: Mapping[str, wire.Tamper] = field(default_factory=dict)

    @property
    def links(self) -> LinkPolicy:
        return self.own_links or self.cluster.links

    @property
    def _options(self) -> OrderOptions:
        return OrderOptions(
            self.links, self.budget.throttle.rate, bool(self.without), self.tampering
        )

    def tally(self, order: Order) -> RepairTally:
        """Return where the gateway's metrics count this order."""
        purpose: Purpose = "drill" if self.without else "move" if order.is_move else "rebuild"
        return self.budget.counters.of_code(order.extent.code)[purpose]

    async def carry_out(self, orders: Sequence[Order]) -> list[FullrankError | None]:
        """Return what stopped each: a node's fault, or that the extent cannot be read."""
        errors: list[FullrankError | None] = [None] * len(orders)
        groups: dict[object, list[int]] = defaultdict(list)
        for number, order in enumerate(orders):
            # A batch reports its traffic as a whole, so all its orders count in one tally.
            batch = order.members[0], order.extent.code, order.is_move
            groups[batch if self._is_batched(order) else number].append(number)

        async def attempt(numbers: list[int]) -> None:
            group = [orders[number] for number in numbers]
            outcomes: Sequence[FullrankError | None] = [None]
            try:
                if self._is_batched(group[0]):
                    outcomes = await self._batch(group)
                else:
                    await self._single(group[0])
            except (NodeError, NotDecodableError, DamagedPieceError) as error:
                outcomes = [error] * len(group)
            for number, outcome in zip(numbers, outcomes, strict=True):
                errors[number] = outcome

        await together(map(attempt, groups.values()))
        return errors

    async def _batch(self, orders: Sequence[Order]) -> list[NodeError | None]:
        involved = dict.fromkeys(member for order in orders for member in order.members)
        client, options = orders[0].members[0].client.metered(), self._options
        messages = await compute(
            lambda: [order.message(options, batched=True) for order in orders],
            code=orders[0].extent.shape[0],
        )
        planned = sum(map(planned_bytes, messages))
        await self.budget.throttle.admit(planned)
        try:
            async with node_timeout(*involved):
                answer = await client.rebuild_many(messages)
        finally:
            self.report.gateway_bytes += client.wire_bytes
        self._count(orders[0], answer.traffic)
        self.budget.throttle.charge(answer.traffic.wire_bytes - planned)
        return [error_of(failure) if failure else None for failure in answer.failures]

    async def _single(self, order: Order) -> None:
        large = order.extent.size > _LARGE_BYTES
        async with self.budget.target_slots[order.members[0].id] if large else nullcontext():
            if order.plan:
                return await self._between_nodes(order)
            # A piece that arrives damaged is sent once more, by then with parity.
            with suppress(PieceDamagedError):
                return await self._through_gateway(order)
            self.report.retried_transfers += 1
            return await self._through_gateway(order)

    async def _between_nodes(self, order: Order) -> None:
        throttle, client = self.budget.throttle, order.members[0].client.metered()
        message = await compute(
            partial(order.message, self._options, batched=False),
            code=order.extent.shape[0],
        )
        credit = planned_bytes(message)
        await throttle.admit(credit)
        try:
            async with aclosing(client.rebuild(message)) as reports:
                while True:
                    async with node_timeout(*dict.fromkeys(order.members)):
                        progress = await anext(reports)
                    self._count(order, progress.traffic)
                    throttle.charge(progress.traffic.wire_bytes - credit)
                    credit = max(0, credit - progress.traffic.wire_bytes)
                    if progress.failure:
                        raise error_of(progress.failure)
                    if progress.done:
                        return
        finally:
            self.report.gateway_bytes += client.wire_bytes

    async def _through_gateway(self, order: Order) -> None:
        """A read picks its pieces stripe by stripe, so this works when too few pieces are whole."""
        reader, sent = ExtentReader(self.cluster, order.extent, self.without), 0
        targets = {
            index: (Sender(self.links, target.member), target.piece.name)
            for index, target in order.targets.items()
            if not self.without
        }

        async def pace(read: int, passed_on: int) -> None:
            nonlocal sent
            await self.budget.throttle.admit(read + passed_on)
            sent += passed_on

        try:
            await rebuild_pieces(reader, order.extent, targets, pace, order.targets)
        finally:
            fetched = reader.fetched_bytes
            self._count(order, wire.Traffic(fetched, fetched + sent))
            self.report.gateway_bytes += fetched + sent

    def _is_batched(self, order: Order) -> bool:
        return bool(order.plan and not self.tampering and wire.is_small(order.extent.shape[1]))

    def _count(self, order: Order, traffic: wire.Traffic) -> None:
        self.report.count_traffic(order.extent.code, traffic)
        tally = self.tally(order)
        tally.helper_bytes += traffic.helper_bytes
        tally.wire_bytes += traffic.wire_bytes
        for damage in traffic.damage:
            self.links.note(damage)
