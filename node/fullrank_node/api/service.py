"""Passing each request to its route, and the routes for the node's own state and its records."""

import re
import secrets
from functools import partial
from importlib.metadata import version

from aiohttp import web

from fullrank import kernel
from fullrank_node.api.exchange import Exchange, Handler, Parts, answer_of
from fullrank_node.api.guard import Guard
from fullrank_node.api.piece_routes import PieceRoutes
from fullrank_node.api.probes import Probes
from fullrank_node.api.repair_routes import RepairRoutes
from fullrank_node.client.session import Session
from fullrank_node.protocol import wire
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.errors import NodeError
from fullrank_node.settings import NodeSettings
from fullrank_node.store import Store
from fullrank_runtime.reloading import Reloadable
from fullrank_runtime.stopping import Requests
from fullrank_runtime.tls import Certificate

_PUT = re.compile(f"put/{wire.NAME_PATTERN}")


class Service:
    def __init__(
        self,
        settings: NodeSettings,
        store: Store,
        session: Session,
        access: Access,
        requests: Requests,
        certificate: Reloadable[Certificate] | None,
    ) -> None:
        self._settings = settings
        self._store = store
        self._guard = Guard(store, access, requests, allows_faults=settings.allow_faults)
        self._access = access
        self._certificate = certificate
        self._boot = secrets.token_hex(8)
        self._release = version("fullrank")
        self._health_routes = Probes(store, requests, self._guard.meter, self._release)
        # How often a gateway of its cluster has asked for its `Info`.
        self.probes = 0
        self._pieces = PieceRoutes(store, self._guard)
        self._routes: dict[str, Handler] = {
            **self._pieces.routes,
            **RepairRoutes(store, self._guard, session, settings.tuning).routes,
            "info": self._info,
            "put-records": self._put_records,
            "replace-records": self._replace_records,
            "list-records": self._list_records,
            "range-digests": self._range_digests,
            "drop-records": self._drop_records,
            "mark-records": self._mark_records,
            "put-peers": self._put_peers,
            "peers": self._peers,
            "faults": self._faults,
        }

    async def handle(self, exchange: Exchange) -> web.StreamResponse:
        method, path = exchange.request.method, exchange.request.rel_url.raw_path
        if (
            method in ("GET", "HEAD")
            and (response := await self._health_routes.answer(path)) is not None
        ):
            exchange.is_stranger = True
            await exchange.prepare(response)
            return await exchange.finish()
        route = path.removeprefix("/v1/") if method == "PUT" else ""
        if handler := self._routes.get(route):
            return await self._guard.serve(exchange, route, handler)
        if _PUT.fullmatch(route):
            return await self._guard.serve(exchange, "put", self._pieces.put)
        return await self._guard.serve(exchange, "", _no_route)

    async def _info(self, exchange: Exchange) -> Parts:
        await exchange.read()
        store, health = self._store, self._store.health
        self.probes += exchange.headers.get(wire.CLUSTER_HEADER) == (store.records.cluster or None)
        await health.look()
        if health.absence:
            raise NodeError(health.absence)
        return answer_of(
            wire.Info(
                node=store.node,
                boot=self._boot,
                cluster=store.records.cluster,
                stamp=store.records.stamp,
                zone=self._settings.zone,
                host=self._settings.machine,
                kernel=kernel.describe(),
                free_bytes=health.free_bytes,
                total_bytes=health.total_bytes,
                file_system=health.file_system,
                problem=health.problem,
                allows_faults=self._settings.allow_faults,
                version=self._release,
                url=self._settings.advertise or "",
                secrets=self._access.fingerprints,
                certificate=self._certificate.value.validity if self._certificate else None,
                epoch=store.watermarks.current.epoch,
                writes=store.watermarks.saved.writes,
                clean=store.watermarks.saved.clean,
                horizon=store.watermarks.saved.horizon,
                losses=store.database.state.loss.token,
                disk_wait=health.wait,
                longest_disk_wait=health.longest_wait,
                damage=health.damage,
                peers=store.peers.digest,
                stamps=store.database.stamps | store.database.state.stamps,
            )
        )

    async def _put_records(self, exchange: Exchange) -> Parts:
        records = await exchange.message(wire.PutRecords)
        self._guard.require_epoch(exchange)
        await self._store.records.put(records)
        return answer_of(None)

    async def _replace_records(self, exchange: Exchange) -> Parts:
        records = await exchange.message(wire.PutRecords)
        self._guard.require_epoch(exchange)
        await self._store.records.replace(records)
        return answer_of(None)

    async def _list_records(self, exchange: Exchange) -> Parts:
        wanted = await exchange.message(wire.ListRecords)
        return answer_of(await self._store.records.page(wanted))

    async def _range_digests(self, exchange: Exchange) -> Parts:
        await exchange.read()
        return answer_of(await self._store.digests.digests())

    async def _drop_records(self, exchange: Exchange) -> Parts:
        await self._store.records.drop(await exchange.message(wire.DropRecords))
        return answer_of(None)

    async def _mark_records(self, exchange: Exchange) -> Parts:
        await self._store.watermarks.raise_marks(await exchange.message(wire.MarkRecords))
        return answer_of(None)

    async def _put_peers(self, exchange: Exchange) -> Parts:
        save = partial(self._store.peers.save, await exchange.message(wire.Peers))
        await self._store.database.writer.run(save)
        return answer_of(None)

    async def _peers(self, exchange: Exchange) -> Parts:
        await exchange.read()
        return answer_of(self._store.peers.current)

    async def _faults(self, exchange: Exchange) -> Parts:
        self._guard.require_faults()
        self._guard.set_faults(await exchange.message(wire.Faults))
        return answer_of(None)


async def _no_route(_: Exchange) -> Parts:
    raise ValueError("there is no such operation")
