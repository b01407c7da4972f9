"""Turning the pieces that an extent needs into orders for nodes."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from fullrank.codes import Code, RepairPlan
from fullrank.codes.own.code import label_of
from fullrank.codes.plans import Helper
from fullrank.errors import NotDecodableError
from fullrank.kernel import Program, Step
from fullrank.pieces import Descriptor
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Member
from fullrank_gateway.cluster.links import LinkPolicy
from fullrank_node.protocol import wire
from fullrank_node.protocol.packets import PACKETS
from fullrank_node.protocol.wire import PieceId


@dataclass(frozen=True, slots=True)
class Target:
    """Where a rebuilt piece goes, and under which name."""

    member: Member
    piece: PieceId


class Route(IntEnum):
    """A rebuild whose result does not match its digest takes the next."""

    USUAL = 0
    GUARDED = 1
    THROUGH_GATEWAY = 2


@dataclass(frozen=True, slots=True)
class OrderOptions:
    """What all of a job's orders have in common."""

    links: LinkPolicy
    rate: float
    scratch: bool
    # What a drill has nodes do to their transfers, by id.
    tampering: Mapping[str, wire.Tamper]


@dataclass(frozen=True, slots=True)
class Order:
    """The mappings are by piece index. With no `plan`, the gateway encodes the extent again."""

    extent: PlacedExtent
    targets: Mapping[int, Target]
    helpers: Mapping[int, Member]
    plan: RepairPlan | None
    # Whether every link carries parity, as a chain's do anyway.
    guarded: bool = False

    @property
    def is_move(self) -> bool:
        return self.targets.keys() == self.helpers.keys()

    @property
    def target(self) -> Member:
        """The node that carries it out."""
        return next(iter(self.targets.values())).member

    @property
    def members(self) -> list[Member]:
        """The `target`, then the others."""
        return [*(target.member for target in self.targets.values()), *self.helpers.values()]

    def descriptor(self, index: int) -> Descriptor:
        """Describe a piece by the digests that were recorded at upload."""
        extent = self.extent
        return Descriptor(
            extent=extent.id,
            index=index,
            code=label_of(extent.shape[0]),
            code_version=extent.code_version,
            geometry=extent.shape[1],
            piece_digest=extent.pieces[index].digest,
            extent_digest=extent.digest,
        )

    def message(self, options: OrderOptions, *, batched: bool) -> wire.Rebuild:
        assert self.plan
        links, target = options.links, self.target.id
        is_sum = self.is_move or self.plan.is_sum
        is_guarded = self.guarded or (is_sum and len(self.helpers) > 1 and not batched)

        def parity(sender: str, receiver: str) -> int:
            return links.fallback if is_guarded else links.parity(sender, receiver)

        helpers = [
            wire.HelperShare(
                address=(member := self.helpers[helper.index]).client.address,
                name=self.extent.pieces[helper.index].id.name,
                rows=helper.rows,
                program=helper.program.to_bytes() if helper.program else None,
                sent_rows=helper.sent_rows,
                parity=parity(member.id, target),
                tamper=options.tampering.get(member.id),
            )
            for helper in self.plan.helpers
        ]
        outputs = [
            wire.Output(
                each.piece.name,
                self.descriptor(index),
                each.member.client.address,
                parity(target, each.member.id),
            )
            for index, each in self.targets.items()
        ]
        combiner = None if is_sum else self.plan.combiner.to_bytes()
        rate = 0 if batched else options.rate
        return wire.Rebuild(helpers, combiner, outputs, options.scratch, rate, links.fallback)


def planned_bytes(message: wire.Rebuild) -> int:
    """Return what the order puts on its links, with parity, but with no headers or retries."""
    geometry = message.outputs[0].descriptor.geometry
    links = [(share.sent_rows, share.parity) for share in message.helpers]
    links += [(geometry.alpha, output.parity) for output in message.outputs[1:]]
    row = geometry.piece_bytes // geometry.alpha
    return sum(rows * row * PACKETS // (PACKETS - parity) for rows, parity in links)


def plan_orders(
    extent: PlacedExtent, targets: Mapping[int, Member], helpers: Mapping[int, Member], route: Route
) -> list[Order]:
    """A piece that is itself among the `helpers` is copied, and the others are rebuilt."""
    code = extent.shape[0]

    def order(indices: Collection[int], plan: RepairPlan | None) -> Order:
        return Order(
            extent,
            {index: Target(targets[index], PieceId.anew(extent.id, index)) for index in indices},
            {helper.index: helpers[helper.index] for helper in plan.helpers} if plan else {},
            plan,
            route == Route.GUARDED,
        )

    if route == Route.THROUGH_GATEWAY:
        return [order(sorted(targets), None)] if targets else []
    orders = [order([index], _copy(index, code.alpha)) for index in targets if index in helpers]
    if lost := tuple(sorted(targets.keys() - helpers.keys())):
        try:
            orders += [order(plan.lost, plan) for plan in cheapest_plans(code, lost, helpers)]
        except NotDecodableError:
            orders.append(order(lost, None))
    return orders


def cheapest_plans(code: Code, lost: tuple[int, ...], helpers: Collection[int]) -> list[RepairPlan]:
    """Prefer a chain for each piece, unless rebuilding them together moves fewer bytes."""
    joint = code.plan_repair(lost, helpers)
    if len(lost) > 1 and code.alpha == 1:
        with suppress(NotDecodableError):
            singles = [code.plan_repair([index], helpers) for index in lost]
            if sum(len(plan.helpers) for plan in singles) <= joint.combiner.inputs:
                return singles
    return [joint]


@lru_cache(maxsize=64)
def _copy(index: int, alpha: int) -> RepairPlan:
    rows = tuple(range(alpha))
    identity = Program(alpha, alpha, 0, tuple(Step((alpha + row,), (row,), b"\1") for row in rows))
    return RepairPlan(alpha, (index,), (Helper(index, rows, None),), identity)
