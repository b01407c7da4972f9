"""Starting and stopping a gateway."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from starlette.types import ASGIApp

from fullrank import kernel
from fullrank.disk import owning
from fullrank.errors import SetupError
from fullrank_gateway.api.connections.connection import protocol_factory
from fullrank_gateway.api.front import Front
from fullrank_gateway.api.messages import Refusal
from fullrank_gateway.api.rest import problems
from fullrank_gateway.api.rest.app import rest_app
from fullrank_gateway.api.s3 import errors as s3_errors
from fullrank_gateway.api.s3.app import S3App
from fullrank_gateway.api.services import Services
from fullrank_gateway.assembly import open_services
from fullrank_gateway.catalog.clock import SYSTEM_CLOCK, WallClock
from fullrank_gateway.catalog.namespace.ids import Ids
from fullrank_gateway.credentials import load_credentials
from fullrank_gateway.settings import GatewaySettings
from fullrank_runtime.listening import accepting, followed_certificate, listen, url_of
from fullrank_runtime.stopping import Requests
from fullrank_runtime.tasks import stop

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
async def running_gateway(
    settings: GatewaySettings, *, wall_clock: WallClock = SYSTEM_CLOCK, ids: Ids | None = None
) -> AsyncIterator[Gateway]:
    """Serve until the block ends. Raises SetupError or NewerFormatError if it cannot start."""
    kernel.describe()
    certificate = followed_certificate(settings.tls_cert, settings.tls_key)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        s3 = None
        if settings.s3_port is not None:
            s3 = stack.enter_context(_listen_for_s3(settings, settings.s3_port))
        stack.enter_context(owning(settings.data, or_read_only=True))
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
            open_services(settings, credentials, wall_clock, ids)
        )
        await stack.enter_async_context(_serving(services, settings, listener, s3))
        url = url_of(listener, secure=bool(certificate))
        s3_url = url_of(s3, secure=bool(certificate)) if s3 else None
        s3_port = s3.getsockname()[1] if s3 else None
        yield Gateway(url, listener.getsockname()[1], s3_url, s3_port, services)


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
    services: Services, settings: GatewaySettings, rest: socket.socket, s3: socket.socket | None
) -> AsyncIterator[None]:
    """Serve on the listeners of REST and of S3. Both finish their requests in the same time."""
    admission, requests = services.admission, Requests()
    certificate = services.credentials.certificate
    apis: list[tuple[str, socket.socket, ASGIApp, Refusal]] = [
        ("rest", rest, rest_app(), problems.refusal)
    ]
    if s3:
        s3_api = S3App(services, settings.s3_domains, settings.storage_classes)
        apis.append(("s3", s3, s3_api, s3_errors.refusal))
    left = 0.0
    try:
        async with AsyncExitStack() as stack:
            for name, listener, api, refusal in apis:
                app = Front(api, requests, refusal, services, name)
                factory = protocol_factory(
                    app, refusal, admission.connections, services.cluster.tuning
                )
                await stack.enter_async_context(
                    accepting(listener, factory, certificate, follow=listener is rest)
                )
            try:
                yield
            finally:
                left = await requests.finish(settings.shutdown_delay, settings.shutdown_timeout)
    finally:
        await admission.connections.close(max(left, _LAST_SECONDS))
