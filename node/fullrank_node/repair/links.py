"""A node's transfers with other nodes during one request: checked, retried and counted."""

import struct
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
from msgspec import DecodeError, msgpack, structs

from fullrank.errors import NotDecodableError
from fullrank.kernel import Rows
from fullrank.pieces import Geometry, Span
from fullrank.subspace.transfer import Check
from fullrank_node.client.node_client import NodeClient, within
from fullrank_node.client.session import Session
from fullrank_node.protocol import packets, transit, wire
from fullrank_node.protocol.errors import GarbledError, NodeError, error_of
from fullrank_runtime.threads import in_thread

# Below the time for which a gateway waits for progress, so that the right node gets the blame.
PEER_SECONDS = wire.SILENCE_SECONDS / 2
# For the same reason, each node of a chain waits this much longer than the one before it.
_HOP_SECONDS = 0.1
_TRANSFER_ATTEMPTS = 3
_TRAIL_LENGTH = struct.Struct("<I")

Content = TypeVar("Content")


@dataclass(frozen=True)
class Arrival(Generic[Content]):
    """With packets, `check` is their state here, and `carried` the links that made it so."""

    content: Content
    check: Check
    carried: list[wire.Damage]


class Links:
    """A direct link that shows damage gets `fallback` parity packets from then on."""

    def __init__(self, session: Session, node: str, cluster: str, fallback: int = 0) -> None:
        self._session = session
        self.node = node
        self._cluster = cluster
        self._fallback = fallback
        self._clients: dict[wire.Address, NodeClient] = {}
        self._damaged: set[wire.Address] = set()
        self._traffic = wire.Traffic()
        self._taken_bytes = 0

    @property
    def wire_bytes(self) -> int:
        """All that is known to have moved, on the earlier links of a chain too."""
        direct = sum(client.wire_bytes for client in self._clients.values())
        return self._taken_bytes + self._traffic.wire_bytes + direct

    def client(self, address: wire.Address) -> NodeClient:
        if address not in self._clients:
            self._clients[address] = NodeClient(self._session, address, self._cluster)
        return self._clients[address]

    def take_traffic(self) -> wire.Traffic:
        """Return what has moved since the last call."""
        traffic, self._traffic = self._traffic, wire.Traffic()
        for client in self._clients.values():
            traffic.wire_bytes += client.wire_bytes
            client.wire_bytes = 0
        self._taken_bytes += traffic.wire_bytes
        return traffic

    def trail(self, check: Check, carried: list[wire.Damage]) -> bytes:
        """Return what a helper in a chain sends ahead of its sum."""
        sealed = transit.wrap(msgpack.encode(wire.Trail(self.take_traffic(), check, carried)), 0)
        return _TRAIL_LENGTH.pack(len(sealed)) + sealed

    def count_sent(self, address: wire.Address, size: int) -> None:
        self._traffic.count(self.node, address.node, size)

    def count_corrected(self, damage: wire.Damage) -> None:
        """Take what a node has said of a piece that this one sent it."""
        if damage.damaged:
            self._traffic.corrected_transfers += damage.corrected
            self._traffic.damage.append(structs.replace(damage, sender=self.node))

    async def fetch(
        self, chain: Sequence[wire.HelperShare], geometry: Geometry, span: Span
    ) -> Rows:
        """Return the sum of these helpers' shares, which the last of them sends.

        Raises NodeError, naming the helper at fault.
        """
        size = _size(chain[-1], span)

        def decode(received: memoryview, parity: int) -> tuple[Rows, Check]:
            content, check = transit.unwrap(received, parity)
            if len(content) != size:
                raise NotDecodableError("The transfer has the wrong size.")
            return _rows(content, span), check

        arrival = await self._pull(chain, size, partial(self._ask, chain, geometry, span), decode)
        return self._corrected(arrival)

    async def relay(
        self,
        chain: Sequence[wire.HelperShare],
        geometry: Geometry,
        span: Span,
        use: Callable[[packets.Parcel], Content],
    ) -> Arrival[Content]:
        """Like `fetch`, but only check the packets: the target corrects the whole chain.

        `use` gets them in the thread that has checked them, and may change them.
        """
        size = _size(chain[-1], span)

        def inspect(received: memoryview, parity: int) -> tuple[Content, Check]:
            parcel = packets.unpack(received)
            if (parcel.parity, parcel.generation.size) != (parity, size):
                raise NotDecodableError("The transfer has the wrong code or size.")
            check = parcel.code.check(parcel.generation)
            return use(parcel), check

        return await self._pull(chain, size, partial(self._ask, chain, geometry, span), inspect)

    async def fetch_many(
        self, wanted: Sequence[tuple[wire.HelperShare, Geometry]]
    ) -> list[Rows | NodeError]:
        """Return one helper's shares of small pieces, from one transfer."""
        first = max((share for share, _ in wanted), key=lambda share: share.parity)
        address = first.address
        reads = [
            wire.Read(share.name, geometry, next(geometry.spans()), share.rows, share.program)
            for share, geometry in wanted
        ]
        sizes = [_size(share, read.span) for (share, _), read in zip(wanted, reads, strict=True)]

        def decode(received: memoryview, parity: int) -> tuple[list[Rows | NodeError], Check]:
            content, check = transit.unwrap(received, parity)
            with suppress(DecodeError, ValueError):
                answers = wire.decode(content, list[bytes | wire.Failure])
                return [_entry(address, *x) for x in zip(answers, reads, sizes, strict=True)], check
            raise NotDecodableError("The transfer is not a batch.")

        async def ask(parity: int, _: int) -> memoryview:
            return await self.client(address).combine_many(wire.CombineMany(reads, parity))

        try:
            results = self._corrected(await self._pull([first], 0, ask, decode))
        except NodeError as error:
            return [error] * len(wanted)
        self._count_payload(address, sum(x.size for x in results if isinstance(x, np.ndarray)))
        return results

    async def _ask(
        self,
        chain: Sequence[wire.HelperShare],
        geometry: Geometry,
        span: Span,
        parity: int,
        attempt: int,
    ) -> memoryview:
        *upstream, share = chain
        tamper = share.tamper
        if tamper and attempt:
            tamper = structs.replace(tamper, drop=0)
        return await self.client(share.address).combine(
            wire.Read(
                share.name,
                geometry,
                span,
                share.rows,
                share.program,
                tuple(upstream),
                parity,
                tamper,
            )
        )

    async def _pull(
        self,
        chain: Sequence[wire.HelperShare],
        size: int,
        ask: Callable[[int, int], Awaitable[memoryview]],
        interpret: Callable[[memoryview, int], tuple[Content, Check]],
    ) -> Arrival[Content]:
        """Ask the last helper until its answer can be used. `ask` takes the parity and the try."""
        address, is_chained = chain[-1].address, len(chain) > 1
        for attempt in range(_TRANSFER_ATTEMPTS):
            self._traffic.retried_transfers += attempt > 0
            is_guarded = address in self._damaged and not is_chained
            parity = chain[-1].parity or (self._fallback if is_guarded else 0)
            try:
                async with within(PEER_SECONDS + _HOP_SECONDS * len(chain), address):
                    received = memoryview(await ask(parity, attempt))
            except GarbledError as error:
                # The helper that gave up on it has sent no trail.
                self._traffic.damage += [
                    wire.Damage(sender, receiver, _TRANSFER_ATTEMPTS)
                    for sender, receiver in pairwise(share.address.node for share in chain)
                    if sender == error.node
                ]
                raise
            self._count_payload(address, size)
            before, carried = Check(), []
            try:
                if is_chained:
                    trail, received = _split_trail(received)
                    self._traffic.add(trail.traffic)
                    before, carried = trail.check, trail.carried
                content, check = await in_thread(interpret, received, parity)
            except NotDecodableError:
                damage = wire.Damage(address.node, self.node, damaged=1)
                # Only corruption can have been past the radius before this link: too many losses
                # stop a chain at once. A link on which nothing was lost is known to have corrupted.
                if before.corrupted:
                    damage = min(carried, key=lambda each: each.lost_packets, default=damage)
                self._traffic.damage.append(damage)
                self._damaged.add(address)
                continue
            if check.lost > before.lost or check.corrupted > before.corrupted:
                lost = max(0, check.lost - before.lost)
                carried.append(wire.Damage(address.node, self.node, damaged=1, lost_packets=lost))
            return Arrival(content, check, carried)
        culprit = next((x.address for x in chain if x.address.node == damage.sender), address)
        raise GarbledError(f"What {culprit.url} sends keeps arriving damaged.", culprit.node)

    def _corrected(self, arrival: Arrival[Content]) -> Content:
        self._traffic.corrected_transfers += bool(arrival.carried)
        self._traffic.damage += [structs.replace(each, corrected=1) for each in arrival.carried]
        return arrival.content

    def _count_payload(self, address: wire.Address, size: int) -> None:
        self._traffic.helper_bytes += size
        self._traffic.count(address.node, self.node, size)


def _split_trail(received: memoryview) -> tuple[wire.Trail, memoryview]:
    start = _TRAIL_LENGTH.size
    stop = start + int.from_bytes(received[:start], "little")
    sealed, _ = transit.unwrap(received[start:stop], 0)
    with suppress(DecodeError, ValueError, RecursionError):
        return wire.decode(sealed, wire.Trail), received[stop:]
    raise NotDecodableError("The transfer has no trail.")


def _entry(
    address: wire.Address, answer: bytes | wire.Failure, read: wire.Read, size: int
) -> Rows | NodeError:
    if isinstance(answer, wire.Failure):
        return error_of(wire.Failure(answer.kind, f"{address.url}: {answer.message}", address.node))
    if len(answer) != size:
        raise ValueError("a share has the wrong size")
    return _rows(answer, read.span)


def _size(share: wire.HelperShare, span: Span) -> int:
    return span.count * share.sent_rows * span.width


def _rows(content: bytes | memoryview, span: Span) -> Rows:
    return np.frombuffer(content, dtype=np.uint8).reshape(span.count, -1, span.width)
