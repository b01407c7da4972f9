"""Starting and stopping a gateway."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial

import uvicorn
from starlette.types import ASGIApp

from fullrank import kernel
from fullrank.disk import owning
from fullrank.errors import SetupError
from fullrank_gateway.api import problems
from fullrank_gateway.api.app import rest_app
from fullrank_gateway.api.front import Front
from fullrank_gateway.api.problems import Refusal
from fullrank_gateway.api.protocol import protocol_for
from fullrank_gateway.api.s3 import errors as s3_errors
from fullrank_gateway.api.s3.app import S3App
from fullrank_gateway.api.services import Services
from fullrank_gateway.assembly import open_services
from fullrank_gateway.credentials import load_credentials
from fullrank_gateway.settings import GatewaySettings, Tuning
from fullrank_node.accepting import accepting, followed_certificate
from fullrank_node.listening import listen, url_of
from fullrank_node.reloading import Followed
from fullrank_node.stopping import Requests
from fullrank_node.tasks import stop
from fullrank_node.tls import Certificate

log = logging.getLogger("fullrank.api")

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
        s3 = None
        if settings.s3_port is not None:
            s3 = stack.enter_context(_listen_for_s3(settings, settings.s3_port))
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
        await stack.enter_async_context(_serving(services, settings, (listener, s3), certificate))
        url = url_of(listener, secure=bool(certificate))
        s3_url = url_of(s3, secure=bool(certificate)) if s3 else None
        s3_port = s3.getsockname()[1] if s3 else None
        yield Gateway(url, listener.getsockname()[1], s3_url, s3_port, services)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to whoever runs the gateway."""
        yield


def _listen_for_s3(settings: GatewaySettings, port: int) -> socket.socket:
    try:
        return listen(settings.host, port, "--s3-port")
    except SetupError:
        if not settings.s3_port_may_move:
            raise
    listener = listen(settings.host, 0)
    log.warning(
        "Port %d is taken, so S3 is served on port %d. Choose one with --s3-port.",
        port,
        listener.getsockname()[1],
    )
    return listener


@asynccontextmanager
async def _serving(
    services: Services,
    settings: GatewaySettings,
    listeners: tuple[socket.socket, socket.socket | None],
    certificate: Followed[Certificate] | None,
) -> AsyncIterator[None]:
    """`listeners` are those of REST and of S3. Both finish their requests in the same time."""
    tuning, requests, (rest, s3) = services.cluster.tuning, Requests(), listeners
    apis: list[tuple[socket.socket, ASGIApp, Refusal]] = [(rest, rest_app(), problems.refusal)]
    if s3:
        app = S3App(services, settings.s3_domains, settings.storage_classes)
        apis.append((s3, app, s3_errors.refusal))
    servers: dict[_Server, asyncio.Task[None]] = {}
    left = 0.0
    try:
        async with AsyncExitStack() as stack:
            for listener, api, words in apis:
                name = "rest" if listener is rest else "s3"
                front = Front(api, requests, words, services.meter, name)
                protocol = protocol_for(tuning, words)
                server = _server_for(front, protocol, tuning)
                # The server is given no socket, since it could not change certificates.
                servers[server] = asyncio.create_task(server.serve([]))
                factory = partial(
                    protocol,
                    config=server.config,
                    server_state=server.server_state,
                    app_state={"services": services},
                )
                await stack.enter_async_context(
                    accepting(listener, factory, certificate, follow=listener is rest)
                )
            try:
                yield
            finally:
                left = await requests.finish(settings.shutdown_delay, settings.shutdown_timeout)
    finally:
        for server in servers:
            server.config.timeout_graceful_shutdown = max(left, _LAST_SECONDS)  # type: ignore[assignment]
            server.should_exit = True
        for server, task in servers.items():
            await task
            if cancelled := server.server_state.tasks:
                await asyncio.wait(cancelled)


def _server_for(app: Front, protocol: type[asyncio.Protocol], tuning: Tuning) -> _Server:
    config = uvicorn.Config(
        app,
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
    config.load()
    return _Server(config)
