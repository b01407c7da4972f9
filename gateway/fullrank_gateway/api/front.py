"""The ASGI middleware of both ports: it logs and counts requests, and refuses them at a stop."""

import logging
import time

from starlette.types import ASGIApp, Receive, Scope, Send

from fullrank_gateway.api.context import CONTEXT, RequestContext
from fullrank_gateway.api.messages import Refusal, send_body, send_head
from fullrank_gateway.api.metering import ApiMeter
from fullrank_gateway.api.rest import problems
from fullrank_gateway.api.services import Services
from fullrank_runtime import tracing
from fullrank_runtime.stopping import Phase, Requests

log = logging.getLogger("fullrank.api")

# Monitors and nodes repeat these requests, so they are not counted, and logged only if they fail.
_ROUTINE = {("GET", "/healthz"), ("GET", "/readyz"), ("GET", "/metrics"), ("POST", "/v1/nodes")}
_ROUTINE |= {("HEAD", "/healthz"), ("HEAD", "/readyz")}
_ID_HEADER = tracing.HEADER.lower()


class Front:
    """Wraps the app of one port, and gives each request its context and the gateway's services.

    Only REST has probes: in S3, /healthz is an ordinary path.
    """

    def __init__(
        self, app: ASGIApp, requests: Requests, refusal: Refusal, services: Services, api: str
    ) -> None:
        self._app = app
        self._requests = requests
        self._refusal = refusal
        self._has_probes = api == "rest"
        self._meter = ApiMeter(services.meter, api)
        self._services = services

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        services, method, path = self._services, scope["method"], scope["path"]
        context = RequestContext(scope, receive, send, self._requests, services.cluster)
        context.common_headers[_ID_HEADER] = tracing.adopt(context.headers.get(_ID_HEADER, ""))
        if context.connection:
            context.connection.may_be_displaced = lambda: (
                context.waits_for_client and not services.admission.holds(context)
            )
        scope = {**scope, "state": {"services": services, CONTEXT: context}}
        is_routine = self._has_probes and (method, path) in _ROUTINE
        if not is_routine:
            context.meter = self._meter
            self._meter.in_flight.inc()
        try:
            if self._is_refused(path if self._has_probes else ""):
                cause = "This gateway is stopping. Use another, or try again soon."
                await self._refuse(context, 503, cause)
            else:
                with self._requests.one():
                    await self._app(scope, context.receive, context.send)
        except Exception:
            # If the answer has begun, the server breaks the connection.
            log.exception("A request met a fault.")
            if not context.status:
                await self._refuse(context, 500, problems.fault())
        finally:
            services.admission.release(context)
            if not is_routine:
                self._count(context, scope)
            if context.status >= 400 or not is_routine:
                # Never the query or a header, which is where credentials travel.
                client = scope["client"][0] if scope.get("client") else ""
                tracing.log_request(method, path, context.status, context.began, client)

    def _is_refused(self, path: str) -> bool:
        last_served = Phase.SERVING if path == "/readyz" else Phase.LEAVING
        return self._requests.phase > last_served and path != "/healthz"

    async def _refuse(self, context: RequestContext, status: int, cause: str) -> None:
        status, media_type, body = self._refusal(status, cause)
        headers = {"content-type": media_type, "content-length": str(len(body))}
        await send_head(context.send, status, headers | (problems.RETRY if status == 503 else {}))
        await send_body(context.send, body)

    def _count(self, context: RequestContext, scope: Scope) -> None:
        operation = scope["route"].name if "route" in scope else context.operation
        self._meter.in_flight.dec()
        if context.status:
            self._meter.note_wait(operation, context.seconds_waited)
        self._meter.note_end(operation, context.status, time.monotonic() - context.began)
