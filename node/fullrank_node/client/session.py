"""The connections to a cluster's processes, and the cluster secret that each accepts."""

import socket
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import cache, partial
from itertools import chain

import aiohttp
from yarl import URL

from fullrank_node.client.content import Content, Stream
from fullrank_node.client.resolver import Resolver
from fullrank_node.protocol import wire
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.bodies import BodyReader, BodyTooLongError
from fullrank_runtime import tls, tracing

# What a request, or a read of its answer, raises if the peer does not answer in HTTP.
NO_ANSWER = (OSError, EOFError, aiohttp.ClientError, BodyTooLongError)

# What may wait to be read of an answer. With less, the socket would be paused within each batch.
BUFFER_BYTES = 2 << 20
# An idle connection to an address that has gone ends within 8 s. Otherwise each of them would
# cost a request its whole time limit, long after the node had come back at another address.
_TCP_PROBES = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 4}
# The text of a request's and an answer's first lines that never varies, with all the line ends.
_FIXED_HEAD_BYTES = len("  HTTP/1.1\r\n\r\n" + "HTTP/1.1 200 \r\n\r\n")


class Answer:
    """Close it. Its connection is used again only if the whole body had arrived by then."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response
        self.status = response.status
        self.headers = response.headers
        self.body = BodyReader(response.content, response.content_length)

    @property
    def head_bytes(self) -> int:
        """The size of its head and the request's."""
        answer, request = self._response, self._response.request_info
        fields = [*request.headers.items(), *answer.raw_headers]
        words = len(request.method) + len(request.url.raw_path_qs) + len(answer.reason or "")
        return _FIXED_HEAD_BYTES + words + 4 * len(fields) + sum(map(len, chain(*fields)))

    def close(self) -> None:
        self._response.close()


class Session:
    """It sets no time limits: those are the callers'."""

    def __init__(
        self, pooled: aiohttp.ClientSession, unpooled: aiohttp.ClientSession, access: Access
    ) -> None:
        self._pooled = pooled
        self._unpooled = unpooled
        self.access = access
        # By URL, for the peers that refused the first offer.
        self._secrets: dict[str, str] = {}

    async def request(
        self,
        method: str,
        url: str,
        path: str,
        content: Content | None,
        headers: Mapping[str, str],
        buffer_bytes: int = BUFFER_BYTES,
    ) -> Answer:
        """Return once the answer's head has come. Raises one of NO_ANSWER.

        A PUT must be safe to repeat, since a kept connection may turn out to be dead. A peer that
        refuses the secret is offered the others. `buffer_bytes` of the answer may wait to be read.
        """
        secrets = sorted(self.access.secrets, key=lambda each: each != self._secrets.get(url))
        headers = {wire.VERSION_HEADER: str(wire.VERSION), **headers}
        if trace := tracing.current():
            headers[tracing.HEADER] = trace
        http = self._pooled
        while True:
            headers["Authorization"] = f"Bearer {secrets[0]}"
            try:
                response = await http.request(
                    method,
                    URL(url + path, encoded=True),
                    data=content,
                    headers=headers,
                    expect100=isinstance(content, Stream),
                    allow_redirects=False,
                    # aiohttp stops reading at twice this size.
                    read_bufsize=buffer_bytes // 2,
                    ssl=(self.access.trust or _system_trust()) if url.startswith("https") else True,
                )
            except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
                is_new = http is self._unpooled or isinstance(error, aiohttp.ClientConnectorError)
                if is_new or (content and content.consumed):
                    raise
                # aiohttp has tried two kept connections, but a peer's reboot kills them all.
                http = self._unpooled
                continue
            except ValueError as error:
                if isinstance(error, aiohttp.ClientError):
                    raise
                # A peer has named an address or an id that HTTP cannot carry.
                raise aiohttp.InvalidURL(url) from error
            is_refused = response.status in (401, 403) and "WWW-Authenticate" in response.headers
            if not (is_refused and secrets[1:]):
                return Answer(response)
            response.close()
            del secrets[0]
            self._secrets[url] = secrets[0]


@asynccontextmanager
async def open_session(access: Access, resolver: Resolver | None = None) -> AsyncIterator[Session]:
    connector = partial(
        aiohttp.TCPConnector,
        limit=0,
        resolver=resolver or Resolver(),
        use_dns_cache=False,
        socket_factory=_probing_socket,
    )
    client = partial(
        aiohttp.ClientSession,
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        auto_decompress=False,
    )
    async with (
        # Well below the node's limit, so that no node closes a connection as it is being used.
        client(connector=connector(keepalive_timeout=wire.IDLE_SECONDS / 2.5)) as pooled,
        client(connector=connector(force_close=True)) as unpooled,
    ):
        yield Session(pooled, unpooled, access)


def failure_of(error: BaseException) -> str:
    """Say why a request got no answer, as the rest of a sentence that names the peer."""
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "cannot be reached: its name does not resolve."
    if isinstance(error, aiohttp.ClientSSLError) and isinstance(error.__cause__, ssl.SSLError):
        return tls.explain(error.__cause__, error.host)
    if isinstance(error, aiohttp.ClientConnectorError | aiohttp.InvalidURL):
        return "cannot be reached."
    return "broke the connection."


@cache
def _system_trust() -> ssl.SSLContext:
    """Not aiohttp's default, which a server leaves empty to save memory."""
    return tls.trusting(None)


def _probing_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    link = socket.socket(*address[:3])
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _TCP_PROBES.items():
        if hasattr(socket, name):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return link
