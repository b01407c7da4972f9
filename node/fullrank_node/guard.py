"""What every request to a node passes through: who may ask, and how failures are answered."""

import asyncio
import errno
import logging
import sqlite3
import struct
import time

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from fullrank.errors import DamagedPieceError, FullrankError
from fullrank_node import tracing, wire
from fullrank_node.access import Access
from fullrank_node.errors import (
    NodeDownError,
    NodeError,
    NodeFullError,
    NodeRefusedError,
    PieceDamagedError,
)
from fullrank_node.metering import UNKNOWN, RequestMeter
from fullrank_node.stopping import Phase, Requests
from fullrank_node.store import Store

log = logging.getLogger("fullrank.node")

_STATUS = {"refused": 403, "missing": 404, "damaged": 422, "down": 503, "full": 507}
# The node joins a cluster at the first of these, so merely being looked at binds it to none.
_WRITES = ("put", "rebuild", "put-records")
# These need no secret, and say nothing of what the node holds.
_PROBES = ("healthz", "readyz", "metrics")
_CUT_OFF = (EOFError, ConnectionError, TimeoutError)
_MALFORMED = (
    web.HTTPException,
    web.RequestPayloadError,
    HttpProcessingError,
    msgspec.DecodeError,
    struct.error,
    ValueError,
    KeyError,
    RecursionError,
)


class Guard:
    def __init__(self, store: Store, access: Access, requests: Requests) -> None:
        self._store = store
        self._access = access
        self._requests = requests
        self.meter = RequestMeter("fullrank_node")
        self._versions = wire.versions()
        self._faults = wire.Faults()
        self._faults_changed = asyncio.Event()

    def set_faults(self, faults: wire.Faults) -> None:
        self._faults = faults
        self._faults_changed.set()
        self._faults_changed = asyncio.Event()

    @property
    def tamper(self) -> wire.Tamper | None:
        return self._faults.tamper

    @web.middleware
    async def __call__(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        operation = (request.match_info.route.name or "").removesuffix("-many")
        if operation in _PROBES:
            return await handler(request)
        start, response = time.monotonic(), None
        with tracing.continuing(request.headers.get(tracing.HEADER, "")) as is_traced:
            try:
                with self._requests.one(), self.meter.in_flight.track_inprogress():
                    response = await self._answer(request, handler, operation)
                    return await self._deliver(request, response)
            finally:
                # The gateway's probes never end. Nor does its housekeeping, which has no id.
                if operation != "info":
                    status = 0 if response is None else response.status
                    seconds = time.monotonic() - start
                    self.meter.note(operation or UNKNOWN, status=status, seconds=seconds)
                    self._count_bytes(request, response)
                    if is_traced:
                        client = request.remote or ""
                        tracing.log_request(request.method, request.path, status, start, client)

    async def state_version(self, request: web.Request, response: web.StreamResponse) -> None:
        """Answer in the request's version, or else name the nearest that this node speaks."""
        oldest, newest = self._versions[0], self._versions[-1]
        version = min(max(_version_of(request), oldest), newest)
        response.headers[wire.VERSION_HEADER] = str(version)
        if version < newest:
            response.headers[wire.NEWEST_HEADER] = str(newest)

    def _count_bytes(self, request: web.Request, response: web.StreamResponse | None) -> None:
        self.meter.received.inc(request.content.total_bytes)
        if response is not None:
            length = response.content_length
            self.meter.sent.inc(response.body_length if length is None else length)

    async def _deliver(
        self, request: web.Request, response: web.StreamResponse
    ) -> web.StreamResponse:
        # aiohttp would hold the answer for ever for a peer that does not read it.
        try:
            async with asyncio.timeout(wire.SILENCE_SECONDS):
                await response.prepare(request)
                await response.write_eof()
        except (ConnectionError, TimeoutError):
            if request.transport:
                request.transport.abort()
        return response

    async def _answer(
        self, request: web.Request, handler: Handler, operation: str
    ) -> web.StreamResponse:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        is_member = scheme == "Bearer" and self._access.accepts(secret)
        try:
            if not is_member:
                raise NodeRefusedError(
                    "The cluster secret is wrong. Give all processes the same one."
                )
            self._admit(request, operation)
            if operation != "info":
                await self._check_identity(request, operation)
            await self._inject_faults(operation)
            return await handler(request)
        except Exception as error:
            failure = self.describe(error)
            status = _STATUS.get(
                failure.kind, 400 if isinstance(error, _CUT_OFF + _MALFORMED) else 500
            )
        response = web.Response(status=status, body=msgspec.msgpack.encode(failure))
        if not is_member:
            response.headers["WWW-Authenticate"] = "Bearer"
        if not request.content.at_eof():
            response.force_close()
        return response

    def describe(self, error: Exception) -> wire.Failure:
        """Say what went wrong and at which node, and log what an operator should see."""
        kind, message, node = NodeError.kind, str(error), self._store.node
        if isinstance(error, NodeError):
            kind, node = error.kind, error.node or node
        elif isinstance(error, DamagedPieceError):
            kind = PieceDamagedError.kind
            log.warning("%s", error)
        elif _is_disk_full(error):
            kind, message = NodeFullError.kind, "The disk is full."
        elif isinstance(error, _CUT_OFF):
            message = "The request stopped short."
        elif isinstance(error, _MALFORMED):
            message = f"The request is not valid: {error}."
        elif isinstance(error, FullrankError | OSError | sqlite3.Error):
            log.error("%s", error)
        else:
            log.error("A request failed.", exc_info=error)
        return wire.Failure(kind, message, node)

    def _admit(self, request: web.Request, operation: str) -> None:
        if (version := _version_of(request)) not in self._versions:
            raise NodeRefusedError(
                wire.disagreement(version, self._versions, "The sender", "this node")
            )
        if self._requests.phase == Phase.CLOSED:
            raise NodeDownError("The node is stopping.")
        # Not as a node that is down, or the gateway would give up on the pieces under way.
        if self._requests.phase > Phase.SERVING and operation in ("put", "rebuild"):
            raise NodeError("The node is stopping, and takes no more pieces.")

    async def _check_identity(self, request: web.Request, operation: str) -> None:
        store = self._store
        if request.headers.get(wire.NODE_HEADER) != store.node:
            raise NodeRefusedError(f"This is node {store.node}, and the request is for another.")
        cluster = request.headers.get(wire.CLUSTER_HEADER, "")
        if operation in _WRITES:
            if not cluster:
                raise NodeRefusedError("The request names no cluster.")
            store.require_present()
            if not store.records.cluster:
                await store.records.join(cluster)
        if store.records.cluster not in ("", cluster):
            raise NodeRefusedError(f"Node {store.node} belongs to another cluster.")

    async def _inject_faults(self, operation: str) -> None:
        while operation in self._faults.stall:
            await self._faults_changed.wait()
        if operation in self._faults.fail:
            raise NodeError(f"An injected fault stopped {operation}.")
        if self._faults.full and operation in ("put", "rebuild"):
            raise NodeFullError("The disk is full.")


def is_worth_logging(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for bytes that are not HTTP, which anyone can send."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)


def _version_of(request: web.Request) -> int:
    return wire.version_in(request.headers.get(wire.VERSION_HEADER, "1"))


def _is_disk_full(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
