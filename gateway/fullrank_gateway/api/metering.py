"""Counting the requests of REST and S3."""

import time
from collections.abc import Iterator

from prometheus_client import Histogram
from prometheus_client.core import Metric
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fullrank_node.metering import SECONDS, UNKNOWN, RequestMeter

# The key under which an application without routes puts its operation's name in the scope.
OPERATION = "fullrank.operation"


class Meter(RequestMeter):
    def __init__(self) -> None:
        super().__init__("fullrank_gateway", ["api"])
        self.waits = Histogram(
            "fullrank_gateway_request_wait_seconds",
            "From the last byte that was read of a request to the head of its answer.",
            ["api", "operation"],
            registry=None,
            buckets=SECONDS,
        )

    def collect(self) -> Iterator[Metric]:
        yield from super().collect()
        yield from self.waits.collect()


class Metered:
    """Bytes count as they move, or an hour's upload would show as one burst at its end."""

    def __init__(self, app: ASGIApp, meter: Meter, api: str) -> None:
        self._app = app
        self._meter = meter
        self._api = api
        self._in_flight = meter.in_flight.labels(api)
        self._received = meter.received.labels(api)
        self._sent = meter.sent.labels(api)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = heard = time.monotonic()
        status = 0

        async def listen() -> Message:
            nonlocal heard
            message = await receive()
            if body := message.get("body"):
                self._received.inc(len(body))
                heard = time.monotonic()
            return message

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                waits = self._meter.waits.labels(self._api, _operation(scope))
                waits.observe(time.monotonic() - heard)
            # The server drops the body of an answer to HEAD.
            elif (body := message.get("body")) and scope["method"] != "HEAD":
                self._sent.inc(len(body))
            await send(message)

        self._in_flight.inc()
        try:
            await self._app(scope, listen, answer)
        finally:
            self._in_flight.dec()
            seconds = time.monotonic() - start
            self._meter.note(self._api, _operation(scope), status=status, seconds=seconds)


def _operation(scope: Scope) -> str:
    name: str | None = scope.get(OPERATION) or getattr(scope.get("route"), "name", None)
    return name or UNKNOWN
