"""Sending pieces to the nodes: `Sender` talks to one node, and `Scatter` chooses the nodes."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Self

from msgspec import structs

from fullrank.codes import Code
from fullrank.pieces import Descriptor
from fullrank_gateway.cluster import Member
from fullrank_gateway.cluster.links import GATEWAY, LinkPolicy
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.cluster.placement.nodes import Demand
from fullrank_gateway.cluster.placement.pieces import place
from fullrank_gateway.cluster.placement.topology import searching
from fullrank_node.client.upload import PieceUpload
from fullrank_node.protocol.errors import NodeError, PieceDamagedError
from fullrank_node.protocol.wire import MAX_BATCHED_BYTES, Damage, Put
from fullrank_runtime.tasks import stop

# The node that has each piece of an extent, by the piece's index.
Holders = dict[int, Member]
Retry = Callable[[], Awaitable[None]]

_DAMAGED = Damage("", "", damaged=1)


class Sender:
    """Sends to one node, with the parity that the link to it needs. Its methods raise NodeError."""

    def __init__(self, links: LinkPolicy, member: Member, reserve: int = 0) -> None:
        self._links = links
        self.member = member
        self._reserve = reserve

    def put(self, name: str, payload: memoryview, descriptor: Descriptor) -> Awaitable[None]:
        """A small piece joins the node's next batch, and so needs no task."""
        member = self.member
        if len(payload) <= MAX_BATCHED_BYTES and not self._links.parity(GATEWAY, member.id):
            return member.small_puts.submit(Put(name, descriptor, payload, self._reserve))
        return self._put_alone(name, payload, descriptor)

    async def put_again(self, name: str, payload: memoryview, descriptor: Descriptor) -> None:
        """For a piece that has arrived damaged. By now it goes with parity."""
        self._note(_DAMAGED)
        with self._noting_damage():
            await self.put(name, payload, descriptor)

    def begin(self, name: str, alpha: int, row_bytes: int) -> PieceUpload:
        client, parity = self.member.client, self._links.parity(GATEWAY, self.member.id)
        return PieceUpload(
            client, name, alpha, row_bytes, reserve=self._reserve, parity=parity, encoded=True
        )

    async def send(self, upload: PieceUpload, stripes: memoryview) -> None:
        with self._noting_damage():
            await upload.send(stripes)

    async def finish(self, upload: PieceUpload, descriptor: Descriptor) -> None:
        with self._noting_damage():
            self._note(await upload.finish(descriptor))

    async def _put_alone(self, name: str, payload: memoryview, descriptor: Descriptor) -> None:
        member = self.member
        parity = self._links.parity(GATEWAY, member.id)
        async with node_timeout(member):
            found = await member.client.put(
                name, payload, descriptor, reserve=self._reserve, parity=parity, encoded=True
            )
        self._note(found)

    def _note(self, found: Damage) -> None:
        self._links.note(structs.replace(found, sender=GATEWAY, receiver=self.member.id))

    @contextmanager
    def _noting_damage(self) -> Iterator[None]:
        try:
            yield
        except PieceDamagedError:
            self._note(_DAMAGED)
            raise


class Scatter:
    """Gives each piece to a node of its own, and to a spare if that node fails.

        async with Scatter(code, pieces, candidates, demand) as scatter:
            while chosen := await scatter.next_nodes():
                for index, member in chosen.items():
                    scatter.start(index, send(index, member))

    Afterwards `holders` has the pieces that arrived, and those that were `held` before. A piece is
    left out when the nodes run out. An error stops whatever is still being sent. The `planned`
    nodes are tried first, if they are for just these pieces.
    """

    def __init__(
        self,
        code: Code,
        pieces: Sequence[int],
        candidates: Sequence[Member],
        demand: Demand,
        held: Holders | None = None,
        planned: Holders | None = None,
    ) -> None:
        self._code = code
        self._unplaced = list(pieces)
        self._candidates = list(candidates)
        self._demand = demand
        self._planned = planned if planned and planned.keys() == set(pieces) else None
        self._under_way: dict[asyncio.Future[None], tuple[int, Retry | None]] = {}
        self.holders = dict(held or {})
        self.failures: list[NodeError] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._under_way:
            await stop(self._under_way)

    async def next_nodes(self) -> Holders:
        """Wait until pieces need nodes, and choose those. Returns none once all sends are over.

        The nodes are writable as it returns, so no drain has passed them yet.
        """
        while self._unplaced or self._under_way:
            if wanted := self._unplaced:
                search = partial(
                    place, self._code, wanted, self._candidates, self._demand, self.holders
                )
                chosen, self._planned = self._planned or await searching(self._code, search), None
                if not all(member.writable for member in chosen.values()):
                    self._candidates = [member for member in self._candidates if member.writable]
                    continue
                self._unplaced = []
                if chosen:
                    self.holders.update(chosen)
                    return chosen
                continue
            await asyncio.wait(self._under_way, return_when=asyncio.FIRST_EXCEPTION)
            for sending in [each for each in self._under_way if each.done()]:
                index, retry = self._under_way.pop(sending)
                try:
                    sending.result()
                except NodeError as failure:
                    if retry and isinstance(failure, PieceDamagedError):
                        self.start(index, retry())
                        continue
                    self.failures.append(failure)
                    failed = self.holders.pop(index)
                    self._candidates = [x for x in self._candidates if x is not failed]
                    self._unplaced.append(index)
        return {}

    def start(self, index: int, sending: Awaitable[None], retry: Retry | None = None) -> None:
        """If the piece arrives damaged, `retry` gives its node a second try."""
        self._under_way[asyncio.ensure_future(sending)] = index, retry
