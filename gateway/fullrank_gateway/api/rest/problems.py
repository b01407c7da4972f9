"""The one place where errors become HTTP: RFC 9457 problem documents."""

import json
import re
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from fullrank.errors import FullrankError, InvalidCodeError
from fullrank_gateway import errors
from fullrank_runtime import tracing

MEDIA_TYPE = "application/problem+json"

# Any other FullrankError means that the cluster cannot do it now.
_STATUS: dict[type, int] = {
    InvalidCodeError: 400,
    errors.BadRequestError: 400,
    errors.UnauthorizedError: 401,
    errors.ForbiddenError: 403,
    errors.NotFoundError: 404,
    errors.TooSlowError: 408,
    errors.ConflictError: 409,
    errors.PreconditionError: 412,
    errors.TooLargeError: 413,
    errors.RangeError: 416,
    errors.ClusterFullError: 507,
}
_DEFAULT_TYPE = "about:blank"
RETRY = {"retry-after": "5"}


def install(app: FastAPI) -> None:
    for kind in (FullrankError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _answer)


def document(status: int, detail: str, kind: str = _DEFAULT_TYPE) -> bytes:
    title = HTTPStatus(status).phrase
    problem = {"type": kind, "title": title, "status": status, "detail": detail}
    return json.dumps(problem).encode() + b"\n"


def refusal(status: int, detail: str) -> tuple[int, str, bytes]:
    return status, MEDIA_TYPE, document(status, detail)


def fault() -> str:
    """Return the message for an unexpected exception, which gives none of its details away."""
    where = f"The gateway's log has the details, under the request id {tracing.current()}."
    return f"The request met a fault in Fullrank. {where}"


async def _answer(request: Request, error: Exception) -> Response:
    status, detail, headers = _describe(request, error)
    kind = errors.BUSY_PROBLEM if isinstance(error, errors.OverloadedError) else _DEFAULT_TYPE
    return Response(document(status, detail, kind), status, headers, MEDIA_TYPE)


def _describe(request: Request, error: Exception) -> tuple[int, str, Mapping[str, str] | None]:
    if isinstance(error, FullrankError):
        status = next((_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS), 503)
        headers = {
            401: {"WWW-Authenticate": "Bearer"},
            503: RETRY,
        }.get(status)
        if isinstance(error, errors.RangeError):
            headers = {"Content-Range": f"bytes */{error.size}"}
        return status, str(error), headers
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        return 400, f"The parameter {first['loc'][-1]!r} is not valid: {first['msg']}.", None
    if isinstance(error, HTTPException):
        route = f"{request.method} {request.scope['path'][:200]!r}"
        if error.status_code == 405:
            allowed = _allowed_methods(request)
            lacks_key = re.fullmatch("/v1/files/[^/]+", request.scope["path"])
            hint = "A file's path ends in its key." if lacks_key else "/docs lists the routes."
            return 405, f"There is no route {route}, only {allowed}. {hint}", {"Allow": allowed}
        return error.status_code, f"There is no route {route}. /docs lists them.", None
    return 500, fault(), None


def _allowed_methods(request: Request) -> str:
    """Starlette names only the methods of the first route that has this path."""
    return ", ".join(
        method
        for method in ("GET", "HEAD", "POST", "PUT", "DELETE")
        if any(
            route.matches({"type": "http", "path": request.scope["path"], "method": method})[0]
            == Match.FULL
            for route in request.app.routes
        )
    )
