"""A gateway in this process, and a client of it that costs little and never retries."""

import io
import json
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakSet

import aiohttp
from aiohttp.payload import TOO_LARGE_BYTES_BODY
from yarl import URL

from fullrank_gateway.server import running_gateway
from fullrank_gateway.settings import GatewaySettings
from tests.harness import SECRET, TOKEN


@dataclass
class Answer:
    # None if the connection broke before the head had come.
    status_code: int | None = None
    headers: dict = field(default_factory=dict)
    content: bytes = b""
    broken: Exception | None = None

    def json(self):
        return json.loads(self.content)

    def __str__(self):
        return f"{self.status_code} {self.broken or self.content[:600].decode(errors='replace')}"


async def _never_again(request, send):
    """aiohttp would send a PUT again after these errors, and so make the change twice."""
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise aiohttp.ClientConnectionError(error) from error


class Gateway:
    """It is given no addresses: nodes join it, and it remembers them."""

    def __init__(self, name, data, tuning, clock, ids, catalog_url):
        self.name = name
        self.data, self.tuning, self.catalog_url = data, tuning, catalog_url
        self._start = partial(running_gateway, wall_clock=clock, ids=ids)
        self.http, self.is_closed = self, True
        self._stack = AsyncExitStack()
        self._responses = WeakSet()

    async def start(self):
        settings = GatewaySettings(
            data=self.data,
            catalog_url=self.catalog_url,
            port=0,
            s3_port=0,
            token=TOKEN,
            secret=SECRET,
            shutdown_timeout=5,
            tuning=self.tuning,
        )
        running = await self._stack.enter_async_context(self._start(settings))
        self.url, self.s3_url, self.services = running.url, running.s3_url, running.services
        self.cluster, self.catalog = running.services.cluster, running.services.cluster.catalog
        self._session = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=300), middlewares=[_never_again]
        )
        self._stack.push_async_callback(self._session.close)
        self.is_closed = False

    async def stop(self):
        self.is_closed = True
        # Closing the session alone would leave the reader of an unfinished body waiting.
        for response in list(self._responses):
            response.close()
        await self._stack.aclose()

    async def crash(self):
        """A gateway that is asked to stop would first finish its requests."""
        await self.services.admission.connections.close(0)
        await self.stop()

    async def request(self, method, url, *, content=None, headers=None, params=None, token=TOKEN):
        """`url` is quoted already. A path alone is one of the REST API."""
        if self.is_closed:
            return Answer(broken=ConnectionError("The gateway has stopped."))
        if url.startswith("/"):
            url, headers = self.url + url, {"authorization": f"Bearer {token}", **(headers or {})}
        if isinstance(content, bytes) and len(content) > TOO_LARGE_BYTES_BODY:
            content = io.BytesIO(content)
        answer, chunks = Answer(), []
        try:
            async with self._session.request(
                method,
                URL(url, encoded=True),
                data=content,
                headers=headers,
                params=params,
                skip_auto_headers=("Content-Type",),
            ) as response:
                self._responses.add(response)
                answer.status_code, answer.headers = response.status, response.headers
                async for chunk in response.content.iter_any():
                    chunks.append(chunk)
        except aiohttp.ClientError as error:
            answer.broken = error
        answer.content = b"".join(chunks)
        return answer

    async def call(self, method, path, status=200, **parameters):
        answer = await self.request(method, path, params=parameters)
        assert answer.status_code == status, f"{method} {path}: {answer}"
        return answer.json() if answer.content else None
