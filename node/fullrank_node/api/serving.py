"""Running aiohttp's server for a node."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from fullrank_node.api.exchange import Exchange
from fullrank_node.protocol import wire
from fullrank_runtime.tasks import stop

# Anyone can send what is not HTTP, hang up or fall silent, so none of it is logged.
_PEERS_FAULTS = (HttpProcessingError, web.RequestPayloadError, ConnectionError, TimeoutError)
log = logging.getLogger("fullrank.node.http")
log.addFilter(lambda line: not (line.exc_info and isinstance(line.exc_info[1], _PEERS_FAULTS)))

_MOST_HEADERS = 32
# aiohttp takes a timeout of 0 for none at all.
_AT_ONCE = 0.001


@asynccontextmanager
async def http_server(
    handle: Callable[[Exchange], Awaitable[web.StreamResponse]],
) -> AsyncIterator[web.Server]:
    """Yield the factory of its protocols. The block's end cuts off whatever is under way."""
    handlers: set[asyncio.Task[object]] = set()

    async def serve(request: web.BaseRequest) -> web.StreamResponse:
        task = asyncio.current_task()
        assert task
        handlers.add(task)
        try:
            return await handle(Exchange(request))
        except (OSError, EOFError):
            # Not a close, which would wait for ever to flush to a peer that does not read.
            if request.transport:
                request.transport.abort()
            return web.Response()
        finally:
            handlers.remove(task)

    server = web.Server(
        serve,
        logger=log,
        access_log=None,
        keepalive_timeout=wire.IDLE_SECONDS,
        lingering_time=wire.LINGER_SECONDS,
        max_headers=_MOST_HEADERS,
        auto_decompress=False,
    )
    try:
        yield server
    finally:
        for connection in server.connections:
            if connection.transport:
                connection.transport.abort()
        await server.shutdown(_AT_ONCE)
        # aiohttp does not wait for them, and they may have files of the store to clean up.
        await stop(list(handlers))
