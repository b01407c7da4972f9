"""A node's routes that need no secret. They say nothing of what it holds."""

from aiohttp import web

from fullrank_node.api import metrics
from fullrank_node.store import Store
from fullrank_runtime import metering
from fullrank_runtime.metering import RequestMeter
from fullrank_runtime.stopping import Phase, Requests


class Probes:
    def __init__(self, store: Store, requests: Requests, meter: RequestMeter, release: str) -> None:
        self._store = store
        self._requests = requests
        self._meter = meter
        self._release = release

    async def answer(self, path: str) -> web.Response | None:
        """Return None if the path is not a probe's."""
        match path:
            case "/healthz":
                return _report("")
            case "/readyz":
                await self._store.health.look()
                return _report(self._unreadiness())
            case "/metrics":
                await self._store.health.look()
                page = metering.render(metrics.collect(self._store, self._meter, self._release))
                return web.Response(body=page, headers={"Content-Type": metering.MEDIA_TYPE})
        return None

    def _unreadiness(self) -> str:
        if self._requests.phase > Phase.SERVING:
            return "It is stopping."
        return "Its data directory cannot be used." if self._store.health.absence else ""


def _report(problem: str) -> web.Response:
    status = 503 if problem else 200
    return web.json_response({"status": problem or "ok"}, status=status)
