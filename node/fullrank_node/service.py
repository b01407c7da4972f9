"""A node's routes."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import TypeVar

from aiohttp import web
from msgspec import msgpack

from fullrank import kernel
from fullrank.errors import DamagedPieceError, FullrankError, NotDecodableError
from fullrank.pieces import Descriptor
from fullrank.subspace.transfer import Check
from fullrank_node import helping, metering, metrics, transit, wire
from fullrank_node.access import Access
from fullrank_node.batch_rebuilding import rebuild_many
from fullrank_node.combining import blocks_of
from fullrank_node.errors import NodeRefusedError
from fullrank_node.guard import Guard
from fullrank_node.links import Links
from fullrank_node.rebuilding import rebuild
from fullrank_node.reloading import Followed
from fullrank_node.session import Session
from fullrank_node.settings import NodeSettings
from fullrank_node.stopping import Phase, Requests
from fullrank_node.store import Store
from fullrank_node.tls import Certificate
from fullrank_node.wire import Frame

Message = TypeVar("Message")


class Service:
    def __init__(
        self,
        settings: NodeSettings,
        store: Store,
        session: Session,
        access: Access,
        requests: Requests,
        certificate: Followed[Certificate] | None,
    ) -> None:
        self._settings = settings
        self._store = store
        self._session = session
        self._guard = Guard(store, access, requests)
        self._access = access
        self._requests = requests
        self._certificate = certificate
        self._boot = secrets.token_hex(8)
        self._release = version("fullrank")

    def application(self) -> web.Application:
        app = web.Application(
            middlewares=[self._guard.__call__], client_max_size=wire.MAX_MESSAGE_BYTES
        )
        app.on_response_prepare.append(self._guard.state_version)
        app.router.add_put(
            f"/v1/put/{{name:{wire.NAME_PATTERN}}}",
            self._put,
            name="put",
            expect_handler=_leave_to_handler,
        )
        for name, handler in {
            "info": self._info,
            "read": self._read,
            "combine": self._combine,
            "combine-many": self._combine_many,
            "rebuild": self._rebuild,
            "rebuild-many": self._rebuild_many,
            "verify": self._verify,
            "delete": self._delete,
            "list": self._list,
            "put-records": self._put_records,
            "list-records": self._list_records,
            "drop-records": self._drop_records,
            "faults": self._faults,
        }.items():
            app.router.add_put(f"/v1/{name}", handler, name=name)
        app.router.add_get("/healthz", self._health, name="healthz")
        app.router.add_get("/readyz", self._readiness, name="readyz")
        app.router.add_get("/metrics", self._metrics, name="metrics")
        return app

    async def _health(self, _: web.Request) -> web.StreamResponse:
        return web.json_response({"status": "ok"})

    async def _readiness(self, _: web.Request) -> web.StreamResponse:
        if self._requests.phase > Phase.SERVING:
            return web.json_response({"status": "It is stopping."}, status=503)
        try:
            self._store.require_present()
        except FullrankError:
            return web.json_response({"status": "Its data directory is gone."}, status=503)
        return web.json_response({"status": "ok"})

    async def _metrics(self, _: web.Request) -> web.StreamResponse:
        found = metrics.collect(self._store, self._guard.meter, self._release)
        return web.Response(
            body=metering.render(found), headers={"Content-Type": metering.MEDIA_TYPE}
        )

    async def _info(self, request: web.Request) -> web.StreamResponse:
        await _body(request)
        store = self._store
        store.require_present()
        free, total = store.pieces.space()
        return _answer(
            wire.Info(
                node=store.node,
                boot=self._boot,
                cluster=store.records.cluster,
                stamp=store.records.stamp,
                zone=self._settings.zone,
                host=self._settings.machine,
                kernel=kernel.describe(),
                free_bytes=free,
                total_bytes=total,
                problem=store.health.problem,
                allows_faults=self._settings.allow_faults,
                version=self._release,
                url=self._settings.advertise or "",
                secrets=self._access.fingerprints,
                certificate=self._certificate.value.validity if self._certificate else None,
            )
        )

    async def _put(self, request: web.Request) -> web.StreamResponse:
        alpha, row_bytes = int(request.query["alpha"]), int(request.query["row_bytes"])
        pieces, name = self._store.pieces, request.match_info["name"]
        reserve = max(0, int(request.query.get("reserve", 0)))
        with pieces.receiving(name, alpha, row_bytes, reserve=reserve) as incoming:
            if "Expect" in request.headers:
                pieces.require_room(alpha * row_bytes + reserve)
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                # aiohttp takes any output for the start of the real response.
                request.writer.output_size = 0
            corrected = lost = 0
            while True:
                async with asyncio.timeout(wire.SILENCE_SECONDS):
                    kind, body = await wire.read_frame(request.content)
                if kind == Frame.STRIPES:
                    await incoming.send(body)
                elif kind == Frame.PACKETS:
                    stripes, check = await asyncio.to_thread(_decode_stripes, body)
                    corrected, lost = corrected + (check != Check()), lost + check.lost
                    await incoming.send(stripes)
                elif kind == Frame.DESCRIPTOR:
                    await incoming.finish(msgpack.decode(body, type=Descriptor))
                    return _answer(wire.Damage("", self._store.node, corrected, corrected, lost))

    async def _read(self, request: web.Request) -> web.StreamResponse:
        wanted = await _message(request, wire.Read)
        tamper = self._tamper(wanted.tamper)

        def read() -> bytes | memoryview:
            with self._store.pieces.open(wanted.name) as reader:
                blocks = reader.read(blocks_of(wanted, wanted.rows))
            return transit.wrap_blocks(blocks, wanted.parity, tamper)

        return web.Response(body=await asyncio.to_thread(read))

    async def _combine(self, request: web.Request) -> web.StreamResponse:
        wanted = await _message(request, wire.Read)
        tamper = self._tamper(wanted.tamper)
        return web.Response(body=await helping.combine(self._store, self._links(), wanted, tamper))

    async def _combine_many(self, request: web.Request) -> web.StreamResponse:
        wanted = await _message(request, wire.CombineMany)
        if not all(wire.is_small(read.geometry) and not read.chain for read in wanted.reads):
            raise ValueError("a batch has only small pieces, and no chains")

        def term(read: wire.Read) -> memoryview:
            return helping.own_term(self._store, read).data.cast("B")

        def combine() -> bytes:
            shares = self._each(partial(term, read) for read in wanted.reads)
            return transit.wrap(shares, wanted.parity, self._guard.tamper)

        return web.Response(body=await asyncio.to_thread(combine))

    async def _rebuild(self, request: web.Request) -> web.StreamResponse:
        order = await _message(request, wire.Rebuild)
        links = self._links(order.fallback)
        self._store.pieces.require_room(order.outputs[0].descriptor.geometry.piece_bytes)
        response = web.StreamResponse()
        await response.prepare(request)

        async def report(*, done: bool = False, failure: wire.Failure | None = None) -> None:
            progress = wire.Progress(links.take_traffic(), done, failure)
            # This raises once the gateway has gone, which ends the rebuild.
            await response.write(wire.frame(Frame.PROGRESS, msgpack.encode(progress)))

        failure = None
        try:
            await rebuild(self._store, links, order, report)
        except Exception as error:
            failure = self._guard.describe(error)
        with suppress(ConnectionError):
            await report(done=failure is None, failure=failure)
        return response

    async def _rebuild_many(self, request: web.Request) -> web.StreamResponse:
        orders = (await _message(request, wire.RebuildMany)).orders
        links = self._links(max((order.fallback for order in orders), default=0))
        errors = await rebuild_many(self._store, links, orders)
        failures = [self._guard.describe(error) if error else None for error in errors]
        return _answer(wire.Rebuilt(links.take_traffic(), failures))

    async def _verify(self, request: web.Request) -> web.StreamResponse:
        pieces = (await _message(request, wire.Verify)).pieces
        steps = (partial(self._store.pieces.verify, *piece) for piece in pieces)
        return web.Response(body=await asyncio.to_thread(self._each, steps))

    async def _delete(self, request: web.Request) -> web.StreamResponse:
        await self._store.pieces.delete((await _message(request, wire.Delete)).names)
        return _answer(None)

    async def _list(self, request: web.Request) -> web.StreamResponse:
        wanted = await _message(request, wire.ListPieces)
        return _answer(await asyncio.to_thread(self._store.pieces.names, wanted))

    async def _put_records(self, request: web.Request) -> web.StreamResponse:
        await self._store.records.put(await _message(request, wire.PutRecords))
        return _answer(None)

    async def _list_records(self, request: web.Request) -> web.StreamResponse:
        wanted = await _message(request, wire.ListRecords)
        return _answer(await asyncio.to_thread(self._store.records.page, wanted))

    async def _drop_records(self, request: web.Request) -> web.StreamResponse:
        await self._store.records.drop(await _message(request, wire.DropRecords))
        return _answer(None)

    async def _faults(self, request: web.Request) -> web.StreamResponse:
        self._require_faults()
        self._guard.set_faults(await _message(request, wire.Faults))
        return _answer(None)

    def _require_faults(self) -> None:
        if not self._settings.allow_faults:
            raise NodeRefusedError("This node was started without --allow-faults.")

    def _tamper(self, asked: wire.Tamper | None) -> wire.Tamper | None:
        if asked:
            self._require_faults()
        return asked or self._guard.tamper

    def _links(self, fallback: int = 0) -> Links:
        return Links(self._session, self._store.node, self._store.records.cluster, fallback)

    def _each(self, steps: Iterable[Callable[[], object]]) -> bytes:
        """Encode the result or the failure of each of these steps. Blocks, as they do."""

        def attempt(step: Callable[[], object]) -> object:
            try:
                return step()
            except Exception as error:
                return self._guard.describe(error)

        return msgpack.encode([attempt(step) for step in steps])


def _decode_stripes(frame: bytes) -> tuple[memoryview, Check]:
    try:
        return transit.unwrap_packets(frame)
    except NotDecodableError as error:
        raise DamagedPieceError(f"A piece arrived damaged. {error}") from None


async def _body(request: web.Request) -> bytes:
    async with asyncio.timeout(wire.SILENCE_SECONDS):
        return await request.read()


async def _message(request: web.Request, kind: type[Message]) -> Message:
    return msgpack.decode(await _body(request), type=kind)


def _answer(value: object) -> web.Response:
    return web.Response(body=msgpack.encode(value))


async def _leave_to_handler(_: web.Request) -> None:
    """By default aiohttp would invite the body before the request has been checked."""
