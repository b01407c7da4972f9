"""Starting and stopping a node."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from aiohttp import web

from fullrank import kernel
from fullrank_node.accepting import accepting, followed_certificate
from fullrank_node.access import Access
from fullrank_node.guard import is_worth_logging
from fullrank_node.joining import advice_on, announcement, keep_joined
from fullrank_node.listening import listen, url_of
from fullrank_node.service import Service
from fullrank_node.session import open_session
from fullrank_node.settings import NodeSettings, gateway_url, node_url, own_url
from fullrank_node.stopping import Requests
from fullrank_node.store import open_store
from fullrank_node.tasks import stop
from fullrank_node.wire import Address

_IDLE_SECONDS = 75
# The rest of a refused body is read for this long, or a reset could destroy the refusal.
_LINGER_SECONDS = 10
_READ_BUFFER_BYTES = 1 << 20
# For what outlasts the shutdown timeout. It was not acknowledged, and the gateway goes round it.
_CUT_OFF_SECONDS = 0.5

_http_log = logging.getLogger("fullrank.node.http")
_http_log.addFilter(is_worth_logging)


@asynccontextmanager
async def running_node(settings: NodeSettings) -> AsyncIterator[Address]:
    """Serve until the block ends. Raises SetupError or NewerFormatError if it cannot start."""
    kernel.describe()
    gateways = dict.fromkeys(map(gateway_url, settings.gateways))
    access = Access(settings.secret, secret_file=settings.secret_file, ca_file=settings.ca_file)
    certificate = followed_certificate(settings.tls_cert, settings.tls_key)
    requests = Requests()
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        if settings.advertise is not None:
            own = own_url(settings.advertise, listener.getsockname()[1], secure=bool(certificate))
            settings = replace(settings, advertise=node_url(own))
        store = await stack.enter_async_context(open_store(settings.data, init=settings.init))
        session = await stack.enter_async_context(open_session(access))
        runner = web.AppRunner(
            Service(settings, store, session, access, requests, certificate).application(),
            logger=_http_log,
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=_IDLE_SECONDS,
            lingering_time=_LINGER_SECONDS,
            read_bufsize=_READ_BUFFER_BYTES,
            shutdown_timeout=_CUT_OFF_SECONDS,
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        assert runner.server, "it has been set up"
        await stack.enter_async_context(accepting(listener, runner.server, certificate))
        join = announcement(store.node, listener, settings)
        loops = [store.health.watch(), access.follow()]
        loops += [keep_joined(session, url, join, advice_on(listener, url)) for url in gateways]
        stack.push_async_callback(stop, [asyncio.create_task(loop) for loop in loops])
        stack.push_async_callback(
            requests.finish, settings.shutdown_delay, settings.shutdown_timeout
        )
        yield Address(url_of(listener, secure=bool(certificate)), store.node)
