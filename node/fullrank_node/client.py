"""Talking to one node, from a gateway or from another node."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Container, Sized
from contextlib import asynccontextmanager
from typing import TypeVar

import aiohttp
import msgspec
from msgspec import msgpack

from fullrank.pieces import Descriptor
from fullrank_node import transit, wire
from fullrank_node.errors import NodeDownError, NodeError, NodeRefusedError, error_of
from fullrank_node.session import Session, failure_of
from fullrank_node.wire import Address, Frame

Answer = TypeVar("Answer")

_PAGE = 2_000
# Above every piece's name, and no lower than any record's subject.
LAST_NAME = "g"
LAST_SUBJECT = b"\xff" * 16


class NodeClient:
    """Every method raises NodeError. `wire_bytes` counts both ways, HTTP headers included."""

    def __init__(self, session: Session, address: Address, cluster: str) -> None:
        self._session = session
        self._headers = {wire.NODE_HEADER: address.node, wire.CLUSTER_HEADER: cluster}
        self.address = address
        self.wire_bytes = 0

    def metered(self) -> "NodeClient":
        """Return a client of the same node, whose `wire_bytes` count only its own requests."""
        return NodeClient(self._session, self.address, self._headers[wire.CLUSTER_HEADER])

    async def info(self) -> wire.Info:
        """Ask whichever node is at the address, in whichever cluster."""
        return self._decode(await self._call("info", None), wire.Info)

    async def read(self, request: wire.Read) -> bytes:
        """Return blocks that the node has not checked: pass them to `Blocks.verify`."""
        return await self._call("read", request)

    async def combine(self, request: wire.Read) -> bytes:
        """Return a combination of rows that the node has checked, for `Links` to unwrap."""
        upstream = {share.address.node for share in request.chain}
        return await self._send("combine", msgpack.encode(request), upstream)

    async def combine_many(self, request: wire.CombineMany) -> bytes:
        return await self._call("combine-many", request)

    async def verify(self, pieces: list[tuple[str, bytes]]) -> list[wire.Failure | None]:
        """Have the node read these pieces whole, and check each against its name and digest."""
        answer = await self._call("verify", wire.Verify(pieces))
        return self._one_each(self._decode(answer, list[wire.Failure | None]), pieces)

    async def delete(self, names: list[str]) -> None:
        await self._call("delete", wire.Delete(names))

    async def piece_names(self, after: str = "", until: str = LAST_NAME) -> list[str]:
        """Return the first names in the range. Only an empty page is the last."""
        request = wire.ListPieces(after, until, _PAGE)
        return self._decode(await self._call("list", request), list[str])

    async def put_records(self, records: list[wire.Record], stamp: wire.Stamp) -> None:
        await self._call("put-records", wire.PutRecords(records, stamp))

    async def records(
        self, after: bytes = b"", until: bytes = LAST_SUBJECT, *, bodies: bool = False
    ) -> list[wire.Record]:
        """Return the first records in the range. Only an empty page is the last."""
        request = wire.ListRecords(after, until, _PAGE, bodies)
        return self._decode(await self._call("list-records", request), list[wire.Record])

    async def drop_records(self, records: list[tuple[bytes, int]]) -> None:
        await self._call("drop-records", wire.DropRecords(records))

    async def set_faults(self, faults: wire.Faults) -> None:
        await self._call("faults", faults)

    async def put(
        self,
        name: str,
        payload: bytes | memoryview,
        descriptor: Descriptor,
        *,
        reserve: int = 0,
        parity: int = 0,
    ) -> wire.Damage:
        """Store a piece that is one batch of stripes at most, and leave `reserve` bytes free.

        Returns what the node had to correct.
        """
        kind, payload = await stripes_frame(payload, parity)
        header = wire.frame_header(kind, len(payload))
        body = b"".join((header, payload, wire.frame(Frame.DESCRIPTOR, msgpack.encode(descriptor))))
        shape = descriptor.geometry
        answer = await self._send(_put_route(name, shape.alpha, shape.row_bytes, reserve), body)
        return self._decode(answer, wire.Damage)

    async def put_stream(
        self,
        name: str,
        alpha: int,
        row_bytes: int,
        frames: AsyncIterable[bytes | memoryview],
        *,
        reserve: int = 0,
    ) -> wire.Damage:
        """Store a piece. The first frame is taken only once the node has agreed to it."""
        async with self._request(_put_route(name, alpha, row_bytes, reserve), frames) as response:
            return self._decode(await response.read(), wire.Damage)

    async def rebuild_many(self, orders: list[wire.Rebuild]) -> wire.Rebuilt:
        answer = await self._call("rebuild-many", wire.RebuildMany(orders))
        rebuilt = self._decode(answer, wire.Rebuilt)
        self._one_each(rebuilt.failures, orders)
        return rebuilt

    async def rebuild(self, request: wire.Rebuild) -> AsyncGenerator[wire.Progress, None]:
        """Yield the target's reports up to the last. Closing it abandons the rebuild."""
        order = msgpack.encode(request)
        async with self._request("rebuild", order) as response:
            self.wire_bytes += len(order)
            while True:
                try:
                    _, body = await wire.read_frame(response.content)
                except ValueError as error:
                    raise self._unreadable(error) from None
                self.wire_bytes += len(wire.frame(Frame.PROGRESS, body))
                progress = self._decode(body, wire.Progress)
                yield progress
                if progress.done or progress.failure:
                    return

    async def _call(self, route: str, message: msgspec.Struct | None) -> bytes:
        return await self._send(route, msgpack.encode(message))

    async def _send(self, route: str, body: bytes, upstream: Container[str] = ()) -> bytes:
        async with self._request(route, body, upstream) as response:
            answer = await response.read()
        self.wire_bytes += len(body) + len(answer)
        return answer

    @asynccontextmanager
    async def _request(
        self,
        route: str,
        body: bytes | AsyncIterable[bytes | memoryview],
        upstream: Container[str] = (),
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            # Every operation may be repeated. PUT tells aiohttp so, and it then retries once
            # when a kept connection turns out to be dead.
            async with self._session.request(
                "PUT", self.address.url, f"/v1/{route}", body, self._headers
            ) as response:
                self.wire_bytes += _header_bytes(response)
                await self._require_success(response, upstream)
                yield response
        except (aiohttp.ClientError, OSError, EOFError) as error:
            message = f"{self.address.url} {failure_of(error)}"
            raise NodeDownError(message, self.address.node) from error

    async def _require_success(
        self, response: aiohttp.ClientResponse, upstream: Container[str]
    ) -> None:
        """The node may pass the blame to one of those `upstream` of it, and to no other."""
        url, node = self.address.url, self.address.node
        if not (version := wire.version_in(response.headers.get(wire.VERSION_HEADER, ""))):
            if response.headers.get("Upgrade", "").startswith("TLS"):
                raise NodeRefusedError(f"{url} speaks TLS. Write https://, not http://.", node)
            raise NodeRefusedError(f"{url} is not a Fullrank node.", node)
        if version not in (own := self._session.versions):
            raise NodeRefusedError(wire.disagreement(version, own, url, "this process"), node)
        if response.status != 200:
            failure = self._decode(await response.read(), wire.Failure)
            if failure.node not in upstream:
                failure = wire.Failure(failure.kind, f"{url}: {failure.message}", node)
            raise error_of(failure)

    def _one_each(self, answers: list[Answer], questions: Sized) -> list[Answer]:
        if len(answers) != len(questions):
            raise self._unreadable(ValueError(f"it has {len(answers)} of {len(questions)} entries"))
        return answers

    def _decode(self, body: bytes, kind: type[Answer]) -> Answer:
        try:
            return msgpack.decode(body, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> NodeError:
        message = f"{self.address.url} gave an answer that cannot be read: {error}."
        return NodeError(message, self.address.node)


@asynccontextmanager
async def within(seconds: float, address: Address) -> AsyncIterator[asyncio.Timeout]:
    """Raise NodeDownError if the node takes longer."""
    try:
        async with asyncio.timeout(seconds) as timeout:
            yield timeout
    except TimeoutError:
        raise NodeDownError(f"{address.url} does not answer.", address.node) from None


async def stripes_frame(
    stripes: bytes | memoryview, parity: int
) -> tuple[Frame, bytes | memoryview]:
    """With no parity, the piece's digest is their only check."""
    if not parity:
        return Frame.STRIPES, stripes
    return Frame.PACKETS, await asyncio.to_thread(transit.wrap, stripes, parity)


def _put_route(name: str, alpha: int, row_bytes: int, reserve: int) -> str:
    return f"put/{name}?alpha={alpha}&row_bytes={row_bytes}&reserve={reserve}"


def _header_bytes(response: aiohttp.ClientResponse) -> int:
    request = response.request_info
    first_lines = f"PUT {request.url.raw_path_qs} HTTP/1.1\r\n\r\nHTTP/1.1 200 OK\r\n\r\n"
    fields = (*request.headers.items(), *response.raw_headers)
    return len(first_lines) + sum(len(name) + len(value) + len(": \r\n") for name, value in fields)
