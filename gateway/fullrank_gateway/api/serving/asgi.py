"""Serving a request with an ASGI application."""

from collections.abc import Mapping
from typing import Any

from multidict import MultiDict
from starlette.types import ASGIApp, Message, Scope

from fullrank_gateway.api.serving.cycle import Cycle
from fullrank_gateway.errors import ShortBodyError, TooSlowError

_CYCLE = "fullrank.cycle"


def cycle_of(scope: Scope) -> Cycle:
    """For a route that reads its body, or sends its answer, with no messages in between."""
    cycle: Cycle = scope[_CYCLE]
    _name_operation(cycle, scope)
    return cycle


async def serve(app: ASGIApp, state: Mapping[str, Any], cycle: Cycle) -> None:
    scope: Scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.3"},
        "http_version": cycle.version,
        "server": cycle.link.server,
        "client": cycle.link.client,
        "scheme": cycle.scheme,
        "method": cycle.method,
        "root_path": "",
        "path": cycle.path,
        "raw_path": cycle.raw_path,
        "query_string": cycle.query,
        "headers": [(x.encode(), value.encode("latin-1")) for x, value in cycle.headers.items()],
        "state": dict(state),
        _CYCLE: cycle,
    }
    chunks, has_more, is_cut_short = cycle.body(), True, False

    async def receive() -> Message:
        nonlocal has_more, is_cut_short
        if not has_more:
            await cycle.wait_until_over()
            return {"type": "http.disconnect"}
        try:
            chunk = await anext(chunks, None)
        except (ShortBodyError, TooSlowError):
            is_cut_short = True
        # At every call from then on: a generator that has raised goes on as if it had ended.
        if is_cut_short:
            return {"type": "http.disconnect"}
        has_more = chunk is not None
        return {"type": "http.request", "body": bytes(chunk or b""), "more_body": has_more}

    async def send(message: Message) -> None:
        if message["type"] == "http.response.start":
            _name_operation(cycle, scope)
            pairs = [
                (name.decode().lower(), value.decode(errors="surrogateescape"))
                for name, value in message.get("headers", ())
            ]
            cycle.start(message["status"], MultiDict(pairs))
        elif message.get("more_body"):
            await cycle.write(message.get("body", b""))
        else:
            await cycle.finish(message.get("body", b""))

    try:
        await app(scope, receive, send)
    finally:
        _name_operation(cycle, scope)


def _name_operation(cycle: Cycle, scope: Scope) -> None:
    if route := scope.get("route"):
        cycle.operation = route.name
