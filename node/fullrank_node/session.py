"""The connections to a cluster's processes, and the terms that each has agreed to."""

import socket
import ssl
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

import aiohttp

from fullrank_node import tls, tracing, wire
from fullrank_node.access import Access
from fullrank_node.resolving import Resolver

# Below the node's own limit, so that the node never closes a connection that is about to be used.
_KEEP_ALIVE_SECONDS = 30
_READ_BUFFER_BYTES = 1 << 20
# An idle connection to an address that has gone ends within 8 s. Otherwise each of them would
# cost a request its whole time limit, long after the node had come back at another address.
_TCP_PROBES = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 4}


class Session:
    """It sets no time limits: those are the callers'."""

    def __init__(self, http: aiohttp.ClientSession, access: Access) -> None:
        self._http = http
        self._access = access
        self.versions = wire.versions()
        # By URL, for the peers that refused the first offer.
        self._secrets: dict[str, str] = {}
        self._versions: dict[str, int] = {}

    @asynccontextmanager
    async def request(
        self,
        method: str,
        url: str,
        path: str,
        body: bytes | AsyncIterable[bytes | memoryview],
        headers: Mapping[str, str],
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yield the answer. Raises aiohttp.ClientError or OSError.

        A peer that refuses the secret is offered the others, and one that refuses the wire version
        its own. A stream is untouched until then, as it starts only once the peer has agreed.
        """
        secrets = sorted(self._access.secrets, key=lambda each: each != self._secrets.get(url))
        version = self._versions.get(url, self.versions[-1])
        tried: set[int] = set()
        trace = {tracing.HEADER: found} if (found := tracing.current()) else {}
        while True:
            terms = {"Authorization": f"Bearer {secrets[0]}", wire.VERSION_HEADER: str(version)}
            async with self._http.request(
                method,
                url + path,
                data=memoryview(body) if isinstance(body, bytes) else body,
                headers={**terms, **trace, **headers},
                expect100=not isinstance(body, bytes),
                allow_redirects=False,
                ssl=self._access.trust or True,
            ) as response:
                is_refused = response.status in (401, 403)
                theirs = wire.version_in(response.headers.get(wire.VERSION_HEADER, ""))
                if is_refused and "WWW-Authenticate" in response.headers and secrets[1:]:
                    del secrets[0]
                    self._secrets[url] = secrets[0]
                elif is_refused and theirs in self.versions and theirs not in {version, *tried}:
                    tried.add(version)
                    version = self._versions[url] = theirs
                else:
                    if newest := wire.version_in(response.headers.get(wire.NEWEST_HEADER, "")):
                        # It has been upgraded since the two agreed.
                        self._versions[url] = min(newest, self.versions[-1])
                    yield response
                    return


@asynccontextmanager
async def open_session(access: Access) -> AsyncIterator[Session]:
    connector = aiohttp.TCPConnector(
        limit=0,
        keepalive_timeout=_KEEP_ALIVE_SECONDS,
        resolver=Resolver(),
        use_dns_cache=False,
        socket_factory=_probing_socket,
    )
    async with aiohttp.ClientSession(
        connector=connector,
        timeout=aiohttp.ClientTimeout(),
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        cookie_jar=aiohttp.DummyCookieJar(),
        read_bufsize=_READ_BUFFER_BYTES,
    ) as http:
        yield Session(http, access)


def failure_of(error: BaseException) -> str:
    """Say why a request got no answer, as the rest of a sentence that names the peer."""
    if not isinstance(error, aiohttp.ClientConnectorError):
        return "broke the connection."
    if isinstance(error.__cause__, ssl.SSLError):
        return tls.explain(error.__cause__, error.host)
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "cannot be reached: its name does not resolve."
    return "cannot be reached."


def _probing_socket(address: tuple[Any, ...]) -> socket.socket:
    link = socket.socket(*address[:3])
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _TCP_PROBES.items():
        if hasattr(socket, name):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return link
