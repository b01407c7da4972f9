"""What every request passes on its way in: the log, the meter, and a gateway that is stopping."""

import time

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fullrank_gateway.api import problems
from fullrank_gateway.api.metering import Meter, Metered
from fullrank_gateway.api.problems import Refusal
from fullrank_node import tracing
from fullrank_node.stopping import Phase, Requests

# Machines repeat these, so only their failures are logged, and the meter counts none.
_ROUTINE = {("GET", "/healthz"), ("GET", "/readyz"), ("GET", "/metrics"), ("POST", "/v1/nodes")}
_ROUTINE |= {("HEAD", "/healthz"), ("HEAD", "/readyz")}


class Front:
    """Only the REST API has probes. In S3, a path such as /healthz is like any other."""

    def __init__(
        self, app: ASGIApp, requests: Requests, words: Refusal, meter: Meter, api: str
    ) -> None:
        self._app = app
        self._requests = requests
        self._words = words
        self._has_probes = api == "rest"
        self._metered = Metered(self._serve, meter, api)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path, status, start = scope["method"], scope["path"], 0, time.monotonic()
        is_routine = self._has_probes and (method, path) in _ROUTINE

        async def noting(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                if self._requests.phase > Phase.SERVING:
                    message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        try:
            await (self._serve if is_routine else self._metered)(scope, receive, noting)
        finally:
            if status >= 400 or not is_routine:
                # Never the query or a header, which is where credentials travel.
                client = scope["client"][0] if scope.get("client") else ""
                tracing.log_request(method, path, status, start, client)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._is_refused(scope["path"] if self._has_probes else ""):
            await self._stopping()(scope, receive, send)
        else:
            with self._requests.one():
                await self._app(scope, receive, send)

    def _is_refused(self, path: str) -> bool:
        last_served = Phase.SERVING if path == "/readyz" else Phase.LEAVING
        return self._requests.phase > last_served and path != "/healthz"

    def _stopping(self) -> Response:
        cause = "This gateway is stopping. Use another, or try again soon."
        status, media_type, body = self._words(503, cause)
        return Response(body, status, {"Retry-After": problems.RETRY_SECONDS}, media_type)
