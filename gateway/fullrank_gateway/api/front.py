"""What every request passes on its way to the routes: the log, and a gateway that is stopping."""

import time

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fullrank_gateway.api import problems
from fullrank_gateway.api.problems import Refusal
from fullrank_node import tracing
from fullrank_node.stopping import Phase, Requests

# Machines repeat these, so only their failures are logged.
_ROUTINE = {("GET", "/healthz"), ("GET", "/readyz"), ("GET", "/metrics"), ("POST", "/v1/nodes")}
_ROUTINE |= {("HEAD", "/healthz"), ("HEAD", "/readyz")}


class Front:
    """Without `has_probes`, a path such as /healthz is like any other."""

    def __init__(
        self, app: ASGIApp, requests: Requests, words: Refusal, *, has_probes: bool
    ) -> None:
        self._app = app
        self._requests = requests
        self._words = words
        self._has_probes = has_probes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path, status, start = scope["method"], scope["path"], 0, time.monotonic()

        async def noting(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                if self._requests.phase > Phase.SERVING:
                    message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        try:
            if self._is_refused(path if self._has_probes else ""):
                await self._stopping()(scope, receive, noting)
            else:
                with self._requests.one():
                    await self._app(scope, receive, noting)
        finally:
            if status >= 400 or not (self._has_probes and (method, path) in _ROUTINE):
                # Never the query or a header, which is where credentials travel.
                client = scope["client"][0] if scope.get("client") else ""
                tracing.log_request(method, path, status, start, client)

    def _is_refused(self, path: str) -> bool:
        last_served = Phase.SERVING if path == "/readyz" else Phase.LEAVING
        return self._requests.phase > last_served and path != "/healthz"

    def _stopping(self) -> Response:
        cause = "This gateway is stopping. Use another, or try again soon."
        status, media_type, body = self._words(503, cause)
        return Response(body, status, {"Retry-After": problems.RETRY_SECONDS}, media_type)
