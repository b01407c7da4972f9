"""The console: static files, which need no token and call the REST API like any other client."""

import hashlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, HTTPException, Request, Response

from fullrank_runtime.threads import in_thread

router = APIRouter(include_in_schema=False)

_ROOT = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_TYPES |= {".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no policy allowed, the browser refuses every way from a string to markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "content-security-policy": "; ".join(_POLICY),
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    # Asked for again each time, so that an upgrade never mixes modules of two releases.
    "cache-control": "no-cache",
}


class _Asset(NamedTuple):
    content: bytes
    media_type: str
    etag: str


@router.api_route("/", methods=["GET", "HEAD"])
async def show_console(request: Request) -> Response:
    return _answer(request, (await in_thread(_assets))["index.html"])


@router.api_route("/console/{name:path}", methods=["GET", "HEAD"])
async def show_asset(request: Request, name: str) -> Response:
    assets = await in_thread(_assets)
    if name == "index.html" or name not in assets:
        raise HTTPException(404)
    return _answer(request, assets[name])


def _answer(request: Request, asset: _Asset) -> Response:
    headers = {**_HEADERS, "etag": asset.etag}
    if asset.etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(asset.content, headers=headers, media_type=asset.media_type)


@cache
def _assets() -> dict[str, _Asset]:
    """A request's path is only ever looked up here, and never reaches the disk."""
    assets = {}
    for path in _ROOT.rglob("*"):
        if media_type := _TYPES.get(path.suffix):
            content = path.read_bytes()
            etag = f'"{hashlib.sha256(content).hexdigest()[:32]}"'
            assets[path.relative_to(_ROOT).as_posix()] = _Asset(content, media_type, etag)
    return assets
