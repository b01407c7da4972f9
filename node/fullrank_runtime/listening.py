"""Taking a port for a node or a gateway, and then its connections, with TLS or without."""

import asyncio
import errno
import json
import logging
import os
import resource
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from fullrank.errors import SetupError
from fullrank_runtime.reloading import Reloadable
from fullrank_runtime.tasks import readable, stop
from fullrank_runtime.tls import Certificate, load_certificate

log = logging.getLogger("fullrank.tls")

Factory = Callable[[], asyncio.BaseProtocol]

_BACKLOG = 1024
_OPEN_FILES = 65_536
# uvloop's own server takes one connection in each turn of the loop, so on a busy server a probe
# would wait behind a burst of clients for many seconds.
_BATCH = 128
_GREETING_SECONDS = 20
# Past this, the oldest gives way, or silent connections could use up the open files.
_MOST_GREETINGS = 2 * _BACKLOG
# A slow client may still be reading when its connection is closed.
_GOODBYE_SECONDS = 3600
_PAUSE_SECONDS = 1
_REMINDER_SECONDS = 3600
_HANDSHAKE_RECORD = b"\x16"
_PROBLEM = {"type": "about:blank", "title": "Bad Request", "status": 400}
_BODY = json.dumps({**_PROBLEM, "detail": "This port speaks TLS. Write https://, not http://."})
_USE_TLS = (
    "HTTP/1.1 400 Bad Request\r\nconnection: close, upgrade\r\nupgrade: TLS/1.2, HTTP/1.1\r\n"
    f"content-type: application/problem+json\r\ncontent-length: {len(_BODY) + 1}\r\n\r\n{_BODY}\n"
).encode()


def listen(host: str, port: int, flag: str = "--port") -> socket.socket:
    """Return a listening socket. Raises SetupError."""
    if not 0 <= port <= 65_535:
        raise SetupError(f"There is no port {port}. Choose one up to 65535.")
    if not (host and host.isascii() and host.isprintable()):
        # To a socket, no host means every interface, and an unset variable must not open those.
        raise SetupError(f"{host!r} is not a host. Use 127.0.0.1, or 0.0.0.0 for every interface.")
    _allow_many_connections()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SetupError(
                f"Port {port} on {host} is in use. Free it, or choose another with {flag}."
            ) from None
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "Unknown host"
        raise SetupError(f"Cannot listen on port {port} of {host}: {cause}.") from None
    # Connections inherit this. Without it, a body that follows its headers waits for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket, *, secure: bool = False) -> str:
    """Return the URL at which this machine reaches the socket."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return url_at(host, port, secure=secure)


def url_at(host: str, port: int, *, secure: bool) -> str:
    return f"{'https' if secure else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def _allow_many_connections() -> None:
    """Each stream takes a connection to each of its nodes, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def followed_certificate(cert: Path | None, key: Path | None) -> Reloadable[Certificate] | None:
    """With no `key`, the certificate's file holds it too. Raises SetupError."""
    if cert is None:
        return None
    return Reloadable(
        [cert, key or cert],
        partial(load_certificate, cert, key or cert),
        lambda new: f"New connections get this certificate until {new.validity.written_end}.",
    )


@asynccontextmanager
async def accepting(
    listener: socket.socket,
    factory: Factory,
    certificate: Reloadable[Certificate] | None,
    *,
    follow: bool = True,
) -> AsyncIterator[None]:
    """Give each connection to a new protocol. The block's end closes the listener alone.

    Of the listeners that share a certificate, one must `follow` its files.
    """
    greetings: dict[asyncio.Task[None], None] = {}

    def greet(link: socket.socket) -> None:
        if len(greetings) >= _MOST_GREETINGS:
            del greetings[oldest := next(iter(greetings))]
            oldest.cancel()
        task = asyncio.create_task(_greet(link, factory, certificate))
        greetings[task] = None
        task.add_done_callback(lambda _: greetings.pop(task, None))
        task.add_done_callback(lambda _: link.close())

    async def accept() -> None:
        while True:
            await readable(listener.fileno())
            try:
                for _ in range(_BATCH):
                    greet(listener.accept()[0])
            except (BlockingIOError, ConnectionError):
                pass
            except OSError as error:
                log.error("Cannot take a connection: %s.", error.strerror)
                await asyncio.sleep(_PAUSE_SECONDS)

    listener.setblocking(False)
    upkeep = (certificate.follow(), _remind(certificate)) if certificate and follow else ()
    loops = [asyncio.create_task(each) for each in (accept(), *upkeep)]
    try:
        yield
    finally:
        await stop(loops)
        listener.close()
        await stop(list(greetings))


async def _remind(certificate: Reloadable[Certificate]) -> None:
    while True:
        if end := certificate.value.validity.warning(time.time()):
            log.warning("This server's certificate %s", end)
        await asyncio.sleep(_REMINDER_SECONDS)


async def _greet(
    link: socket.socket, factory: Factory, certificate: Reloadable[Certificate] | None
) -> None:
    """With TLS, look at the first byte, so that plain HTTP gets an answer and not a reset."""
    loop = asyncio.get_running_loop()
    # Anyone can fail a handshake, and the client learns why, so it is not logged.
    with suppress(OSError):
        link.setblocking(False)
        if certificate is None:
            await loop.connect_accepted_socket(factory, socket.socket(fileno=link.detach()))
            return
        async with asyncio.timeout(_GREETING_SECONDS):
            await readable(link.fileno())
            if link.recv(1, socket.MSG_PEEK) != _HANDSHAKE_RECORD:
                await loop.sock_sendall(link, _USE_TLS)
                link.shutdown(socket.SHUT_WR)
                # Closing with input unread sends a reset, which could destroy the answer.
                while link.recv(1 << 16):
                    await readable(link.fileno())
                return
        await loop.connect_accepted_socket(
            factory,
            socket.socket(fileno=link.detach()),
            ssl=certificate.value.context,
            ssl_handshake_timeout=_GREETING_SECONDS,
            ssl_shutdown_timeout=_GOODBYE_SECONDS,
        )
