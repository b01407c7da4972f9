"""Taking names, headers and bodies out of a request."""

import base64
import hashlib
import re
from typing import TypeVar
from urllib.parse import unquote_to_bytes

import msgspec
from fastapi import Request
from starlette.convertors import PathConvertor, register_url_convertor

from fullrank_gateway.api.context import context_of
from fullrank_gateway.api.messages import DIGEST_HEADERS, DIGEST_IN_TRAILER, Headers, body_chunks
from fullrank_gateway.errors import BadRequestError, TooLargeError
from fullrank_gateway.objects.write.body import Body

Message = TypeVar("Message")

METADATA_PREFIX = "x-fullrank-meta-"
MAX_JSON_BYTES = 64 << 10

CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
# RFC 9530's names, and hashlib's.
_ALGORITHMS = {"sha-256": "sha256", "sha-512": "sha512", "sha": "sha1", "md5": "md5"}
_DIGEST = re.compile(r"\s*([A-Za-z0-9-]+)=:([^:]*):\s*(;.*)?")


class _AnyText(PathConvertor):
    """Matches a whole key. Starlette's `path` stops at a newline, which a key may hold."""

    regex = r"[\s\S]*"


class _End(PathConvertor):
    """Matches only the path's end. Starlette's `$` would also match a key that is one newline."""

    regex = r"\Z"


register_url_convertor("any_text", _AnyText())
register_url_convertor("end", _End())


def file_name(request: Request) -> tuple[str, str]:
    """Return the bucket and the key of /v1/ROUTE/BUCKET/KEY, exactly as they were sent."""
    # Decoded before it is split, as the router does, or the two could mean different files.
    path = unquote_to_bytes(request.scope["raw_path"])
    bucket, _, key = path.split(b"/", 3)[-1].partition(b"/")
    return text(bucket, "The bucket"), text(key, "The key")


def text(raw: bytes | bytearray, what: str) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise BadRequestError(f"{what} is not UTF-8.") from None


def allow_only(request: Request, *parameters: str) -> None:
    """Refuse other query parameters, so that a typo or a bare '?' in a key is not ignored."""
    if not (query := request.scope["query_string"]):
        return
    text(unquote_to_bytes(query), "The query")
    seen = set()
    for name, _ in request.query_params.multi_items():
        if name in seen:
            raise BadRequestError(f"The parameter {name!r} is given twice.")
        if name not in parameters:
            known = ", ".join(parameters) or "none"
            raise BadRequestError(
                f"There is no parameter {name[:80]!r}: this route takes {known}. "
                "Write a '?' in a key as %3F."
            )
        seen.add(name)


def content_headers(headers: Headers) -> dict[str, str]:
    kept = {name: _header_text(headers, name) for name in CONTENT_HEADERS if name in headers}
    if digests := expected_digests(headers):
        names = {local: standard for standard, local in _ALGORITHMS.items()}
        kept["repr-digest"] = ", ".join(
            f"{names[name]}=:{base64.b64encode(value).decode()}:"
            for name, value in dict(digests).items()
        )
    return kept


def metadata(headers: Headers) -> dict[str, str]:
    names = dict.fromkeys(name for name in headers if name.startswith(METADATA_PREFIX))
    return {name.removeprefix(METADATA_PREFIX): _header_text(headers, name) for name in names}


def expected_digests(headers: Headers) -> list[tuple[str, bytes]]:
    """Return the body's digests. One that cannot be checked is refused: its sender relies on it."""
    if any(name in headers.get("trailer", "").lower() for name in DIGEST_HEADERS):
        raise BadRequestError(DIGEST_IN_TRAILER)
    digests = []
    for name in DIGEST_HEADERS:
        for line in headers.getall(name, ()):
            members = [f"md5=:{line}:"] if name == "content-md5" else line.split(",")
            found = [digest for member in members if (digest := _parse_digest(name, member))]
            if not found:
                raise BadRequestError(f"{name} names none of {', '.join(_ALGORITHMS)}.")
            digests += found
    return digests


def headers_of(request: Request) -> Headers:
    return context_of(request.scope).headers


def body_of(request: Request) -> Body:
    context = context_of(request.scope)
    if "content-range" in context.headers:
        raise BadRequestError("A file is written whole, so Content-Range is not allowed.")
    if context.headers.get("transfer-encoding", "chunked").lower() != "chunked":
        raise BadRequestError("The only Transfer-Encoding is chunked.")
    return Body(
        body_chunks(request.receive), size=context.size, digests=expected_digests(context.headers)
    )


async def small_body(request: Request, most: int, what: str) -> bytes:
    if (raw := await body_of(request).read_all(most)) is None:
        raise TooLargeError(f"{what} has at most {most:,} bytes.")
    return raw


async def json_body(request: Request, kind: type[Message]) -> Message:
    """An empty body reads as an empty object."""
    raw = await small_body(request, MAX_JSON_BYTES, "A JSON body")
    try:
        return msgspec.json.decode(raw.removeprefix(b"\xef\xbb\xbf").strip() or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadRequestError(f"The JSON body is not valid: {error}.") from None


def _header_text(headers: Headers, name: str) -> str:
    return text(", ".join(headers.getall(name, ())).encode("latin-1"), f"The header {name}")


def _parse_digest(header: str, member: str) -> tuple[str, bytes] | None:
    """Return hashlib's name and the value, or None for an algorithm that is not known."""
    if match := _DIGEST.fullmatch(member):
        if (name := _ALGORITHMS.get(match[1].lower())) is None:
            return None
        try:
            # RFC 8941 lets a sender leave out the padding.
            value = base64.b64decode(match[2] + "=" * (-len(match[2]) % 4), validate=True)
        except ValueError:
            value = b""
        if len(value) == hashlib.new(name, usedforsecurity=False).digest_size:
            return name, value
    form = "the MD5 in base64" if header == "content-md5" else "sha-256=:BASE64:"
    raise BadRequestError(f"{header} is not a digest. Write {form}.")
