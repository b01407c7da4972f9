"""What a node's process and a gateway's have in common."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, TypeVar

from fullrank_cli.daemon import systemd
from fullrank_cli.daemon.memory import settle_memory, shrink_when_idle
from fullrank_cli.directories import private_files
from fullrank_cli.exits import stop_signals
from fullrank_runtime.tasks import stop

log = logging.getLogger("fullrank.stopping")

Server = TypeVar("Server")

# For closing the catalog or the store, once the requests have had their time.
CLOSING_SECONDS = 20.0


def serve(
    server: AbstractAsyncContextManager[Server], announce: Callable[[Server], None], patience: float
) -> None:
    """Start the server, announce it, and at a signal stop it. Requests get `patience` to end."""
    import uvloop

    # A stop waits for the work in threads, which never ends on a disk that hangs.
    deadline = threading.Timer(patience + CLOSING_SECONDS, _abandon_stop)

    async def run() -> None:
        asyncio.get_running_loop().set_exception_handler(_report)
        stopping = asyncio.Event()
        async with server as running:
            for number in stop_signals():
                asyncio.get_running_loop().add_signal_handler(number, stopping.set)
            settle_memory()
            announce(running)
            systemd.report_ready()
            shrinking = asyncio.create_task(shrink_when_idle())
            await stopping.wait()
            deadline.start()
            systemd.report_stopping(patience + CLOSING_SECONDS)
            await stop([shrinking])

    with private_files():
        try:
            uvloop.run(run())
        finally:
            deadline.cancel()
    # The work is done, so a repeated signal must not turn the exit into a failure.
    for number in stop_signals():
        signal.signal(number, signal.SIG_IGN)


def _abandon_stop() -> None:
    log.error(
        "The stop has taken too long, so the server exits at once. Its disk or its database "
        "may hang. No acknowledged change is lost."
    )
    logging.shutdown()
    os._exit(1)


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log what the loop meets, except the end of a handshake that nobody waits for.

    If a request is cancelled just as its connection opens, uvloop closes the socket without
    telling its TLS layer, which may yet answer the peer.
    """
    error = context.get("exception")
    is_closed = isinstance(error, RuntimeError) and str(error).endswith("the handler is closed")
    if not (is_closed and type(context.get("protocol")).__name__ == "SSLProtocol"):
        loop.default_exception_handler(context)


def end_with_stdin() -> None:
    """End this process when its stdin closes, as a pipe does however its writer dies."""

    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 1024):
                pass
        # At once, so that the next launcher finds the port and the directory free. Whatever
        # was acknowledged is on disk already.
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
