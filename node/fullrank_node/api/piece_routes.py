"""Storing, reading, listing and deleting pieces."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec import msgpack
from xxhash import xxh3_64_digest

from fullrank.errors import DamagedPieceError, FullrankError, NotDecodableError
from fullrank.pieces import Descriptor, PieceReader
from fullrank.subspace.transfer import Check
from fullrank_node.api.exchange import Exchange, Handler, Parts, answer_of
from fullrank_node.api.guard import Guard
from fullrank_node.api.long_reads import LongReads
from fullrank_node.protocol import transit, wire
from fullrank_node.protocol.wire import Frame
from fullrank_node.repair.combinations import blocks_of
from fullrank_node.store import Store
from fullrank_runtime.buffers import Buffer
from fullrank_runtime.threads import in_thread

_CHECK_PATIENCE_SECONDS = 20.0


class PieceRoutes:
    def __init__(self, store: Store, guard: Guard) -> None:
        self._store = store
        self._guard = guard
        self._readers = store.pieces.readers
        self._long_reads = LongReads(store)
        self.routes: dict[str, Handler] = {
            "put-many": self._put_many,
            "read": self._read,
            "read-many": self._read_many,
            "read-run": self._long_read,
            "verify": self._verify,
            "check-database": self._check_database,
            "describe": self._describe,
            "delete": self._delete,
            "list": self._list,
        }

    async def put(self, exchange: Exchange) -> Parts:
        """Its path ends with the piece's name, so it is not among the `routes`."""
        url = exchange.request.rel_url
        query = url.query
        alpha, row_bytes = int(query["alpha"]), int(query["row_bytes"])
        pieces, name = self._store.pieces, url.name
        reserve = max(0, int(query.get("reserve", 0)))
        async with pieces.receiving(name, alpha, row_bytes, reserve=reserve) as incoming:
            if "expect" in exchange.headers:
                await pieces.require_room(alpha * row_bytes + reserve)
            exchange.invite_body()
            corrected = lost = 0
            checksums = None
            while True:
                kind, body = await exchange.frame()
                if kind == Frame.STRIPES:
                    await incoming.send(body, checksums)
                elif kind == Frame.PACKETS:
                    stripes, check = await in_thread(_decode_stripes, body)
                    corrected, lost = corrected + (check != Check()), lost + check.lost
                    await incoming.send(stripes, checksums)
                elif kind == Frame.DESCRIPTOR:
                    await exchange.read(0)
                    if checksums is not None and checksums != xxh3_64_digest(body):
                        raise DamagedPieceError("A piece's descriptor has arrived damaged.")
                    await incoming.finish(msgpack.decode(body, type=Descriptor))
                    return answer_of(wire.Damage("", self._store.node, corrected, corrected, lost))
                checksums = body if kind == Frame.CHECKSUMS else None

    async def _put_many(self, exchange: Exchange) -> Parts:
        pieces = (await exchange.message(wire.PutMany)).pieces
        errors = await self._store.pieces.put_small(pieces)
        return answer_of([self._guard.describe(error) if error else None for error in errors])

    async def _read(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.Read)
        return [await self._readers.run(self._blocks, wanted)]

    async def _read_many(self, exchange: Exchange) -> Parts:
        reads = (await exchange.message(wire.ReadMany)).reads
        if any(read.geometry.piece_bytes > wire.MAX_BATCHED_BYTES for read in reads):
            raise ValueError("a batch has only small pieces")

        def read() -> bytes:
            found = self._store.pieces.small([wanted.name for wanted in reads])
            steps = (partial(self._blocks, wanted, found.get(wanted.name)) for wanted in reads)
            return self._guard.each_of(steps)

        return [await self._readers.run(read)]

    async def _long_read(self, exchange: Exchange) -> Parts:
        read = await exchange.message(wire.LongRead)
        if not self._guard.tamper:
            await self._long_reads.send(exchange, read)
        return []

    async def _verify(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.Verify)
        steps = (partial(self._store.pieces.verify, *piece) for piece in wanted.pieces)
        return [await self._readers.run(self._guard.each_of, steps)]

    async def _check_database(self, exchange: Exchange) -> Parts:
        await exchange.read()
        # A longer check goes on, and `info` tells what it finds.
        await asyncio.wait([self._store.database.check()], timeout=_CHECK_PATIENCE_SECONDS)
        return answer_of(None)

    async def _describe(self, exchange: Exchange) -> Parts:
        names = (await exchange.message(wire.Describe)).names
        return answer_of(await self._readers.run(lambda: list(map(self._descriptor, names))))

    async def _delete(self, exchange: Exchange) -> Parts:
        await self._store.pieces.delete((await exchange.message(wire.Delete)).names)
        return answer_of(None)

    async def _list(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.ListPieces)
        return answer_of(await self._store.pieces.names(wanted))

    def _descriptor(self, name: str) -> Descriptor | None:
        with suppress(FullrankError), self._store.pieces.open(name) as reader:
            return reader.descriptor
        return None

    def _blocks(self, wanted: wire.Read, stored: bytes | None = None) -> Buffer:
        blocks = blocks_of(wanted, wanted.rows)
        if stored is None:
            with self._store.pieces.open(wanted.name) as reader:
                content = reader.read(blocks)
        else:
            content = PieceReader.of_bytes(stored, f"Piece {wanted.name}").read(blocks)
        return transit.wrap_blocks(content, wanted.parity, self._guard.tamper_for(wanted.tamper))


def _decode_stripes(frame: memoryview) -> tuple[memoryview, Check]:
    try:
        return transit.unwrap_packets(frame)
    except NotDecodableError as error:
        raise DamagedPieceError(f"A piece arrived damaged. {error}") from None
