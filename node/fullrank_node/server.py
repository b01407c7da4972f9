"""Starting and stopping a node."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from fullrank import kernel
from fullrank_node.api.service import Service
from fullrank_node.api.serving import http_server
from fullrank_node.client.session import open_session
from fullrank_node.joining import advice_on, announcement, keep_joined
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.urls import gateway_url, node_url, own_url
from fullrank_node.protocol.wire import Address
from fullrank_node.settings import NodeSettings
from fullrank_node.store import open_store
from fullrank_runtime.listening import accepting, followed_certificate, listen, url_of
from fullrank_runtime.sqlite_version import require_recent_sqlite
from fullrank_runtime.stopping import Requests
from fullrank_runtime.tasks import stop


@asynccontextmanager
async def running_node(settings: NodeSettings) -> AsyncIterator[Address]:
    """Serve until the block ends. Raises SetupError or NewerFormatError if it cannot start."""
    kernel.describe()
    require_recent_sqlite()
    gateways = dict.fromkeys(map(gateway_url, settings.gateways))
    access = Access(settings.secret, secret_file=settings.secret_file, ca_file=settings.ca_file)
    certificate = followed_certificate(settings.tls_cert, settings.tls_key)
    requests = Requests()
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        if settings.advertise is not None:
            own = own_url(settings.advertise, listener.getsockname()[1], secure=bool(certificate))
            settings = replace(settings, advertise=node_url(own))
        store = await stack.enter_async_context(
            open_store(settings.data, init=settings.init, shared=settings.allow_faults)
        )
        session = await stack.enter_async_context(open_session(access))
        service = Service(settings, store, session, access, requests, certificate)
        # What outlasts the shutdown timeout was not acknowledged, and the gateway goes round it.
        server = await stack.enter_async_context(http_server(service.handle))
        await stack.enter_async_context(accepting(listener, server, certificate))
        join = announcement(store.node, listener, settings)
        loops = [*store.upkeep(settings.tuning.disk_probe_interval), access.follow()]
        loops += [
            keep_joined(
                session,
                url,
                join,
                settings.tuning,
                advice_on(listener, url),
                lambda: service.probes,
            )
            for url in gateways
        ]
        stack.push_async_callback(stop, [asyncio.create_task(loop) for loop in loops])
        stack.push_async_callback(
            requests.finish, settings.shutdown_delay, settings.shutdown_timeout
        )
        yield Address(url_of(listener, secure=bool(certificate)), store.node)
