"""Looking up names that move, vanish or hang, as those of containers do.

aiohttp's own look-ups share the event loop's few threads, and a name whose server is silent holds
one for many seconds. Here each name has its own.
"""

import asyncio
import socket
import threading
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from aiohttp.abc import AbstractResolver, ResolveResult

_MOST_THREADS = 4

_Found = list[tuple[socket.AddressFamily, str]]


@dataclass
class _Name:
    waiters: list[asyncio.Future[_Found | OSError]] = field(default_factory=list)
    threads: int = 0
    asked: float = 0.0
    found: _Found = field(default_factory=list)
    found_at: float = 0.0


class Resolver(AbstractResolver):
    """It sets no time limit. A look-up cannot be stopped, but keeps no process from ending.

    An answer serves a burst of connections, for `fresh` seconds. After that, the address may be
    another container's. A look-up that hangs is repeated after `retry` seconds, so that it does
    not hide for long that the name is back.
    """

    def __init__(self, fresh: float = 1.0, retry: float = 5.0) -> None:
        self._fresh = fresh
        self._retry = retry
        self._names: dict[str, _Name] = defaultdict(_Name)

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        """Raises OSError."""
        return [
            ResolveResult(hostname=host, host=address, port=port, family=kind, proto=0, flags=0)
            for kind, address in await self._addresses(host)
        ]

    async def close(self) -> None:
        pass

    async def _addresses(self, host: str) -> _Found:
        name, now, loop = self._names[host], time.monotonic(), asyncio.get_running_loop()
        if name.found and now < name.found_at + self._fresh:
            return name.found
        if not name.threads or (name.threads < _MOST_THREADS and now > name.asked + self._retry):
            threading.Thread(target=_look_up, args=(host, name, loop), daemon=True).start()
            name.threads, name.asked = name.threads + 1, now
        name.waiters.append(waiter := loop.create_future())
        try:
            outcome = await waiter
        finally:
            name.waiters.remove(waiter)
        if isinstance(outcome, OSError):
            raise OSError(*outcome.args)
        return list(outcome)


def _look_up(host: str, name: _Name, loop: asyncio.AbstractEventLoop) -> None:
    outcome: _Found | OSError
    try:
        entries = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        outcome = [(family, _with_scope(address)) for family, *_, address in entries]
    except OSError as error:
        outcome = error
    except ValueError:
        outcome = OSError(socket.EAI_NONAME, "It is not a valid name")
    # The loop may have closed meanwhile.
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(_deliver, name, outcome)


def _deliver(name: _Name, outcome: _Found | OSError) -> None:
    name.threads -= 1
    if not isinstance(outcome, OSError):
        name.found, name.found_at = outcome, time.monotonic()
    elif name.threads:
        # A later look-up is under way, and may do better.
        return
    for waiter in name.waiters:
        if not waiter.done():
            waiter.set_result(outcome)


def _with_scope(address: tuple[object, ...]) -> str:
    """A link-local IPv6 address needs its interface."""
    return f"{address[0]}%{address[3]}" if any(address[3:]) else str(address[0])
