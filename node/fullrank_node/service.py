"""A node's routes."""

import re
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import TypeVar
from urllib.parse import parse_qsl

from msgspec import msgpack

from fullrank import kernel
from fullrank.errors import DamagedPieceError, NotDecodableError
from fullrank.pieces import Descriptor, PieceReader
from fullrank.subspace.transfer import Check
from fullrank_node import helping, transit, wire
from fullrank_node.access import Access
from fullrank_node.batch_rebuilding import rebuild_many
from fullrank_node.combining import blocks_of
from fullrank_node.errors import NodeRefusedError
from fullrank_node.guard import Guard, Handler, Parts
from fullrank_node.http.connection import Buffer
from fullrank_node.http.server import Exchange
from fullrank_node.links import Links
from fullrank_node.probes import Probes
from fullrank_node.rebuilding import rebuild
from fullrank_node.reloading import Followed
from fullrank_node.runs import send_run
from fullrank_node.session import Session
from fullrank_node.settings import NodeSettings
from fullrank_node.stopping import Requests
from fullrank_node.store import Store
from fullrank_node.tasks import in_thread
from fullrank_node.threads import WORKERS
from fullrank_node.tls import Certificate
from fullrank_node.wire import Frame

Message = TypeVar("Message")

_PUT = re.compile(f"put/{wire.NAME_PATTERN}")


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
        self._certificate = certificate
        self._boot = secrets.token_hex(8)
        self._release = version("fullrank")
        self._probes = Probes(store, requests, self._guard.meter, self._release)
        self._routes: dict[str, Handler] = {
            "info": self._info,
            "put-many": self._put_many,
            "read": self._read,
            "read-many": self._read_many,
            "read-run": self._read_run,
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
        }

    async def handle(self, request: Exchange) -> None:
        if self._probes.answer(request):
            return await request.finish()
        route = request.path.removeprefix("/v1/") if request.method == "PUT" else ""
        if handler := self._routes.get(route):
            return await self._guard.serve(request, route, handler)
        if _PUT.fullmatch(route):
            return await self._guard.serve(request, "put", self._put)
        return await self._guard.serve(request, "", _no_route)

    async def _info(self, request: Exchange) -> Parts:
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

    async def _put(self, request: Exchange) -> Parts:
        query = dict(parse_qsl(request.query))
        alpha, row_bytes = int(query["alpha"]), int(query["row_bytes"])
        pieces, name = self._store.pieces, request.path.rpartition("/")[2]
        reserve = max(0, int(query.get("reserve", 0)))
        with pieces.receiving(name, alpha, row_bytes, reserve=reserve) as incoming:
            if "expect" in request.headers:
                pieces.require_room(alpha * row_bytes + reserve)
            request.invite_body()
            corrected = lost = 0
            while True:
                request.connection.allow(wire.SILENCE_SECONDS)
                kind, body = await wire.read_frame(request.body)
                if kind == Frame.STRIPES:
                    await incoming.send(body)
                elif kind == Frame.PACKETS:
                    stripes, check = await in_thread(_decode_stripes, body)
                    corrected, lost = corrected + (check != Check()), lost + check.lost
                    await incoming.send(stripes)
                elif kind == Frame.DESCRIPTOR:
                    await request.body.read_rest(0)
                    await incoming.finish(msgpack.decode(body, type=Descriptor))
                    return _answer(wire.Damage("", self._store.node, corrected, corrected, lost))

    async def _put_many(self, request: Exchange) -> Parts:
        errors = await self._store.pieces.put_small((await _message(request, wire.PutMany)).pieces)
        return _answer([self._guard.describe(error) if error else None for error in errors])

    async def _read_many(self, request: Exchange) -> Parts:
        reads = (await _message(request, wire.ReadMany)).reads
        if any(read.geometry.piece_bytes > wire.MAX_BATCHED_BYTES for read in reads):
            raise ValueError("a batch has only small pieces")

        found = await self._store.pieces.small([wanted.name for wanted in reads])
        steps = (partial(self._blocks, wanted, found.get(wanted.name)) for wanted in reads)
        # Those that were not found are looked for on the disk.
        is_complete = all(wanted.name in found for wanted in reads)
        return [self._each(steps) if is_complete else await in_thread(self._each, steps)]

    async def _read(self, request: Exchange) -> Parts:
        return [await WORKERS.start(partial(self._blocks, await _message(request, wire.Read)))]

    async def _read_run(self, request: Exchange) -> Parts:
        run = await _message(request, wire.Run)
        if not self._guard.tamper:
            await send_run(self._store, request, run)
        return []

    async def _combine(self, request: Exchange) -> Parts:
        wanted = await _message(request, wire.Read)
        tamper = self._tamper(wanted.tamper)
        return await helping.combine(self._store, self._links(), wanted, tamper)

    async def _combine_many(self, request: Exchange) -> Parts:
        wanted = await _message(request, wire.CombineMany)
        if not all(wire.is_small(read.geometry) and not read.chain for read in wanted.reads):
            raise ValueError("a batch has only small pieces, and no chains")

        def term(read: wire.Read) -> memoryview:
            return helping.own_term(self._store, read).data.cast("B")

        def combine() -> bytes | memoryview:
            shares = self._each(partial(term, read) for read in wanted.reads)
            return transit.wrap(shares, wanted.parity, self._guard.tamper)

        return [await WORKERS.start(combine)]

    async def _rebuild(self, request: Exchange) -> Parts:
        order = await _message(request, wire.Rebuild)
        links = self._links(order.fallback)
        self._store.pieces.require_room(order.outputs[0].descriptor.geometry.piece_bytes)
        await request.stream()

        async def report(*, done: bool = False, failure: wire.Failure | None = None) -> None:
            progress = wire.Progress(links.take_traffic(), done, failure)
            request.connection.allow(wire.SILENCE_SECONDS)
            # This raises once the gateway has gone, which ends the rebuild.
            await request.stream(wire.frame(Frame.PROGRESS, msgpack.encode(progress)))

        failure = None
        try:
            await rebuild(self._store, links, order, report)
        except Exception as error:
            failure = self._guard.describe(error)
        with suppress(ConnectionError, TimeoutError):
            await report(done=failure is None, failure=failure)
        return []

    async def _rebuild_many(self, request: Exchange) -> Parts:
        orders = (await _message(request, wire.RebuildMany)).orders
        links = self._links(max((order.fallback for order in orders), default=0))
        errors = await rebuild_many(self._store, links, orders)
        failures = [self._guard.describe(error) if error else None for error in errors]
        return _answer(wire.Rebuilt(links.take_traffic(), failures))

    async def _verify(self, request: Exchange) -> Parts:
        pieces = (await _message(request, wire.Verify)).pieces
        steps = (partial(self._store.pieces.verify, *piece) for piece in pieces)
        return [await in_thread(self._each, steps)]

    async def _delete(self, request: Exchange) -> Parts:
        await self._store.pieces.delete((await _message(request, wire.Delete)).names)
        return _answer(None)

    async def _list(self, request: Exchange) -> Parts:
        wanted = await _message(request, wire.ListPieces)
        return _answer(await in_thread(self._store.pieces.names, wanted))

    async def _put_records(self, request: Exchange) -> Parts:
        await self._store.records.put(await _message(request, wire.PutRecords))
        return _answer(None)

    async def _list_records(self, request: Exchange) -> Parts:
        wanted = await _message(request, wire.ListRecords)
        return _answer(await in_thread(self._store.records.page, wanted))

    async def _drop_records(self, request: Exchange) -> Parts:
        await self._store.records.drop(await _message(request, wire.DropRecords))
        return _answer(None)

    async def _faults(self, request: Exchange) -> Parts:
        self._require_faults()
        self._guard.set_faults(await _message(request, wire.Faults))
        return _answer(None)

    def _blocks(self, wanted: wire.Read, stored: bytes | None = None) -> Buffer:
        blocks = blocks_of(wanted, wanted.rows)
        if stored is None:
            with self._store.pieces.open(wanted.name) as reader:
                content = reader.read(blocks)
        else:
            content = PieceReader.of_bytes(stored, f"Piece {wanted.name}").read(blocks)
        return transit.wrap_blocks(content, wanted.parity, self._tamper(wanted.tamper))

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


def _decode_stripes(frame: memoryview) -> tuple[memoryview, Check]:
    try:
        return transit.unwrap_packets(frame)
    except NotDecodableError as error:
        raise DamagedPieceError(f"A piece arrived damaged. {error}") from None


async def _body(request: Exchange) -> memoryview:
    request.invite_body()
    request.connection.allow(wire.SILENCE_SECONDS)
    return await request.body.read_rest(wire.MAX_MESSAGE_BYTES)


async def _message(request: Exchange, kind: type[Message]) -> Message:
    return wire.decode(await _body(request), kind)


def _answer(value: object) -> Parts:
    return [msgpack.encode(value)]


async def _no_route(_: Exchange) -> Parts:
    raise ValueError("there is no such operation")
