"""A request's body, decoded and checked against every digest that came with it."""

import re
from collections.abc import AsyncIterator, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from fullrank_gateway.api.messages import Chunk
from fullrank_gateway.api.s3 import checksums
from fullrank_gateway.api.s3.auth.authentication import PAYLOAD_HEADER, UNSIGNED_PAYLOAD, Caller
from fullrank_gateway.api.s3.auth.chunks import ChunkDecoder
from fullrank_gateway.api.s3.auth.signatures import EMPTY_SHA256
from fullrank_gateway.api.s3.errors import S3Error, invalid_argument, not_implemented
from fullrank_gateway.api.s3.request import Request
from fullrank_gateway.objects.write.body import Body

# The limit on one PUT, one part or one copy.
MAX_BYTES = 5 << 30

# Whether each form of aws-chunked is signed, and whether it has trailers.
_CHUNKED = {
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD": (True, False),
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER": (True, True),
    "STREAMING-UNSIGNED-PAYLOAD-TRAILER": (False, True),
}
_BODY_HEADERS = (
    "content-encoding",
    "content-md5",
    "expect",
    "trailer",
    "transfer-encoding",
    "x-amz-sdk-checksum-algorithm",
    "x-amz-trailer",
)
_SHA256 = re.compile(r"[0-9a-fA-F]{64}")
_SIZE = re.compile(r"0*([0-9]{1,20})")


class Payload(NamedTuple):
    body: Body
    # The algorithm of the client's checksum, if it sent one.
    algorithm: str | None


async def _empty_stream() -> AsyncIterator[Chunk]:
    yield b""


# For a request that `has_no_body`, if its operation does not stream the body.
NO_PAYLOAD = Payload(Body(_empty_stream(), size=0), None)


def has_no_body(request: Request) -> bool:
    """Whether the request has neither a body nor a header about one, so nothing needs a check."""
    headers = request.headers
    return (
        headers.keys().isdisjoint(_BODY_HEADERS)
        and headers.get("content-length", "0") == "0"
        and headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD) in (UNSIGNED_PAYLOAD, EMPTY_SHA256)
        and not checksums.values_among(headers)
    )


def open_payload(
    request: Request, caller: Caller, source: AsyncIterator[Chunk], *, checksummed: bool = True
) -> Payload:
    """Without `checksummed`, a checksum header is about something other than the body."""
    headers = request.headers
    if headers.get("transfer-encoding", "chunked").lower() not in ("chunked", "identity"):
        raise not_implemented("this Transfer-Encoding")
    form, trailers = headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD), _trailers(request)
    values: Mapping[str, str] = headers
    if form in _CHUNKED:
        size: int | None = _size(request, "x-amz-decoded-content-length")
        decoder = _decoder(form, size, trailers, caller)
        source, values = decoder.decode(source), decoder.trailers if trailers else headers
    elif form == UNSIGNED_PAYLOAD or _SHA256.fullmatch(form):
        is_chunked = "aws-chunked" in headers.get("content-encoding", "").lower()
        # Otherwise the chunk headers would be stored as data, and a trailer would go unchecked.
        if trailers or (is_chunked and "x-amz-decoded-content-length" in headers):
            advice = f"For aws-chunked, {PAYLOAD_HEADER} must be STREAMING-…."
            raise invalid_argument("Content-Encoding", "aws-chunked", advice)
        size = _size(request, "content-length")
    else:
        forms = ", ".join([UNSIGNED_PAYLOAD, *_CHUNKED])
        raise invalid_argument(PAYLOAD_HEADER, form, f"{PAYLOAD_HEADER} is a SHA-256, or {forms}.")
    require_within_limit(size or 0)
    body = Body(source if size is not None else bounded(source), size=size)
    if form != UNSIGNED_PAYLOAD and form not in _CHUNKED:
        body.track("sha256", partial(_require_signed_hash, form))
    track_md5s(body, request.md5s())
    algorithm = _algorithm(request, trailers) if checksummed or trailers else None
    if algorithm:
        name = checksums.PREFIX + algorithm
        if not trailers:
            checksums.require_valid(algorithm, headers[name])
        # A trailer's value is known only at the end.
        body.track(algorithm, lambda found: checksums.require_match(algorithm, values[name], found))
    return Payload(body, algorithm)


async def read_whole(body: Body, most: int) -> bytes:
    if (content := await body.read_all(most)) is None:
        raise S3Error(
            "MaxMessageLengthExceeded", f"This request's body has at most {most:,} bytes."
        )
    return content


def track_md5s(body: Body, texts: Iterable[str]) -> None:
    for text in texts:
        if checksums.decoded("md5", text) is None:
            raise S3Error("InvalidDigest", "Content-MD5 is not an MD5 in base64.")
        body.track("md5", partial(checksums.require_match, "md5", text))


def require_within_limit(size: int, most: int = MAX_BYTES) -> None:
    if size > most:
        advice = " Use a multipart upload." if most == MAX_BYTES else ""
        raise S3Error(
            "EntityTooLarge",
            f"This upload has at most {most:,} bytes.{advice}",
            ProposedSize=size,
            MaxSizeAllowed=most,
        )


async def bounded(
    source: AsyncIterator[Chunk], least: int = 0, most: int = MAX_BYTES
) -> AsyncIterator[Chunk]:
    size = 0
    async for data in source:
        require_within_limit(size := size + len(data), most)
        yield data
    if size < least:
        raise S3Error(
            "EntityTooSmall",
            f"This upload has at least {least:,} bytes.",
            ProposedSize=size,
            MinSizeAllowed=least,
        )


def _decoder(form: str, size: int | None, trailers: list[str], caller: Caller) -> ChunkDecoder:
    is_signed, has_trailers = _CHUNKED[form]
    if size is None:
        raise S3Error("MissingContentLength", "aws-chunked needs x-amz-decoded-content-length.")
    if trailers and not has_trailers:
        raise S3Error("InvalidRequest", f"{form} has no trailers, and x-amz-trailer names some.")
    if is_signed and caller.signer is None:
        raise S3Error("InvalidRequest", "Signed chunks need Signature V4.")
    return ChunkDecoder(size, trailers, caller.signer if is_signed else None, caller.signature)


def _trailers(request: Request) -> list[str]:
    if "x-amz-trailer" not in request.headers and "trailer" not in request.headers:
        return []
    names = (request.header("x-amz-trailer") or "").lower().replace(",", " ").split()
    if names and (len(names) > 1 or checksums.algorithm_among(names) is None):
        raise S3Error("InvalidRequest", "The only trailer is one checksum.")
    # The server drops HTTP's own trailers. Some clients name those of aws-chunked there too.
    for name in (request.header("trailer") or "").lower().replace(",", " ").split():
        if name not in names and (name.startswith(checksums.PREFIX) or name == "content-md5"):
            advice = "Send it as a header, or in an aws-chunked body."
            raise S3Error("InvalidRequest", f"A checksum cannot be in an HTTP trailer. {advice}")
    return names


def _algorithm(request: Request, trailers: list[str]) -> str | None:
    sent = checksums.algorithm_among([*request.headers, *trailers])
    promised = checksums.algorithm_named(request.header("x-amz-sdk-checksum-algorithm"))
    # A presigned URL may name the algorithm, and leave the value to whoever uses it.
    if promised not in (None, sent) and "x-amz-sdk-checksum-algorithm" in request.sent_headers:
        raise S3Error(
            "InvalidRequest",
            "x-amz-sdk-checksum-algorithm names a checksum that no header or trailer has.",
        )
    return sent


def _size(request: Request, name: str) -> int | None:
    if (text := request.headers.get(name)) is None:
        return None
    if not (match := _SIZE.fullmatch(text)):
        raise invalid_argument(name, text, f"{name} is not a number of bytes.")
    return int(match[1])


def _require_signed_hash(signed: str, found: bytes) -> None:
    if bytes.fromhex(signed) != found:
        raise S3Error(
            "XAmzContentSHA256Mismatch",
            f"The body does not match {PAYLOAD_HEADER}. Nothing was stored.",
            ClientComputedContentSHA256=signed,
            S3ComputedContentSHA256=found.hex(),
        )
