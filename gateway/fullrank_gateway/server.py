"""Starting and stopping a gateway."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

import uvicorn

from fullrank import kernel
from fullrank.disk import owning
from fullrank_gateway.api.app import create_app
from fullrank_gateway.api.protocol import protocol_for
from fullrank_gateway.api.services import Services
from fullrank_gateway.assembly import open_services
from fullrank_gateway.credentials import load_credentials
from fullrank_gateway.settings import GatewaySettings
from fullrank_node.access import Access
from fullrank_node.listening import listen, url_of

# Requests that are under way get this long to end when the gateway stops.
_SHUTDOWN_SECONDS = 5


@dataclass(frozen=True)
class Gateway:
    url: str
    services: Services


@asynccontextmanager
async def running_gateway(settings: GatewaySettings) -> AsyncIterator[Gateway]:
    """Serve until the block ends. Raises SetupError or NewerFormatError if it cannot start."""
    kernel.describe()
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        stack.enter_context(owning(settings.data))
        credentials = load_credentials(settings.data, token=settings.token, secret=settings.secret)
        services = await stack.enter_async_context(
            open_services(settings, credentials, Access(credentials.secret))
        )
        await stack.enter_async_context(_serving(services, listener))
        yield Gateway(url_of(listener), services)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to whoever runs the gateway."""
        yield


@asynccontextmanager
async def _serving(services: Services, listener: socket.socket) -> AsyncIterator[None]:
    tuning = services.cluster.tuning
    server = _Server(
        uvicorn.Config(
            create_app(services),
            http=protocol_for(tuning),
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=int(tuning.idle_connection) + 1,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
    )
    # The server closes the socket that it is given.
    task = asyncio.create_task(server.serve([listener.dup()]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
        if cancelled := server.server_state.tasks:
            await asyncio.wait(cancelled)
