"""Starting and stopping a gateway."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial

import uvicorn

from fullrank import kernel
from fullrank.disk import owning
from fullrank_gateway.api.app import create_app
from fullrank_gateway.api.front import Front
from fullrank_gateway.api.protocol import protocol_for
from fullrank_gateway.api.services import Services
from fullrank_gateway.assembly import open_services
from fullrank_gateway.credentials import load_credentials
from fullrank_gateway.settings import GatewaySettings
from fullrank_node.accepting import accepting, followed_certificate
from fullrank_node.listening import listen, url_of
from fullrank_node.reloading import Followed
from fullrank_node.stopping import Requests
from fullrank_node.tasks import stop
from fullrank_node.tls import Certificate

# For answers that are complete and not yet sent, if the shutdown timeout has been used up.
_LAST_SECONDS = 0.2


@dataclass(frozen=True)
class Gateway:
    url: str
    port: int
    s3_url: str | None
    s3_port: int | None
    services: Services


@asynccontextmanager
async def running_gateway(settings: GatewaySettings) -> AsyncIterator[Gateway]:
    """Serve until the block ends. Raises SetupError or NewerFormatError if it cannot start."""
    kernel.describe()
    certificate = followed_certificate(settings.tls_cert, settings.tls_key)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        stack.enter_context(owning(settings.data))
        credentials = load_credentials(
            settings.data,
            token=settings.token,
            secret=settings.secret,
            secret_file=settings.secret_file,
            ca_file=settings.ca_file,
            certificate=certificate,
        )
        stack.push_async_callback(stop, [asyncio.create_task(credentials.access.follow())])
        services = await stack.enter_async_context(
            open_services(settings, credentials, credentials.access)
        )
        await stack.enter_async_context(_serving(services, settings, listener, certificate))
        url = url_of(listener, secure=bool(certificate))
        yield Gateway(url, listener.getsockname()[1], None, None, services)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to whoever runs the gateway."""
        yield


@asynccontextmanager
async def _serving(
    services: Services,
    settings: GatewaySettings,
    listener: socket.socket,
    certificate: Followed[Certificate] | None,
) -> AsyncIterator[None]:
    tuning, requests = services.cluster.tuning, Requests()
    protocol = protocol_for(tuning)
    server = _Server(
        uvicorn.Config(
            Front(create_app(services), requests),
            http=protocol,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=int(tuning.idle_connection) + 1,
        )
    )
    factory = partial(
        protocol, config=server.config, server_state=server.server_state, app_state={}
    )
    # The server is given no socket, since it could not change certificates.
    task = asyncio.create_task(server.serve([]))
    left = 0.0
    try:
        async with accepting(listener, factory, certificate):
            try:
                yield
            finally:
                left = await requests.finish(settings.shutdown_delay, settings.shutdown_timeout)
    finally:
        server.config.timeout_graceful_shutdown = max(left, _LAST_SECONDS)  # type: ignore[assignment]
        server.should_exit = True
        await task
        if cancelled := server.server_state.tasks:
            await asyncio.wait(cancelled)
