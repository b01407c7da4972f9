"""A request as it was sent: its bucket and key, its query and its headers."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from starlette.types import Scope

from fullrank_gateway.api.messages import Headers
from fullrank_gateway.api.requests import CONTENT_HEADERS
from fullrank_gateway.api.s3.errors import S3Error, invalid_argument

# The limit on a request's headers and query parameters together.
MAX_FIELDS = 500
# SDKs repeat these in a URL that they presign. Expires there is Signature V2's.
HEADERS_IN_URL = frozenset({*CONTENT_HEADERS, "content-md5"} - {"expires"})
V4_PARAMETERS = tuple(
    f"X-Amz-{name}"
    for name in ("Algorithm", "Credential", "Date", "Expires", "SignedHeaders", "Signature")
)

_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_MOST_INTEGER = (1 << 31) - 1
_TOKEN = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
# The JavaScript SDK presigns an upload with the CRC-32 of no bytes, whatever is to be sent.
_EMPTY_CRC32 = "x-amz-checksum-crc32", "AAAAAA=="


class Request:
    """`bucket` and `key` are empty if the request names none. Raises S3Error."""

    def __init__(
        self, scope: Scope, headers: Headers, domains: tuple[str, ...], received: float
    ) -> None:
        # By the gateway's wall clock.
        self.received = received
        self.method: str = scope["method"]
        self.scheme: str = scope["scheme"]
        self.http_version: str = scope["http_version"]
        self.raw_path: bytes = scope["raw_path"]
        query = scope["query_string"].decode("latin-1").replace("+", " ")
        parameters = [each.partition("=") for each in query.split("&") if each]
        if len(parameters) + len(headers) > MAX_FIELDS:
            message = f"A request has at most {MAX_FIELDS} headers and parameters."
            raise S3Error("RequestHeaderSectionTooLarge", message)
        self.pairs = [(_unquote(name), _unquote(value)) for name, _, value in parameters]
        self.query = dict(reversed(self.pairs))
        self.sent_headers = self.headers = headers
        self.host_bucket = _bucket_in(self.headers.get("host", ""), domains)
        path = _unquote(self.raw_path.decode("latin-1")).removeprefix("/")
        if self.host_bucket:
            self.bucket, self.key = self.host_bucket, path
        else:
            self.bucket, _, self.key = path.partition("/")
        if self.key and not self.bucket:
            raise S3Error("InvalidURI", "The path has a key and no bucket.")

    def copy_query_to_headers(self) -> None:
        """A presigned URL carries headers as query parameters. Add those to `headers`."""
        moved = [
            (lower, as_header_value(header_text(name, value).strip()))
            for name, value in self.pairs
            if name not in V4_PARAMETERS
            and ((lower := name.lower()).startswith("x-amz-") or lower in HEADERS_IN_URL)
            and is_header_name(lower)
            and lower not in self.sent_headers
            and (name, value) != _EMPTY_CRC32
        ]
        if moved:
            self.headers = Headers([*self.sent_headers.items(), *moved])

    def header(self, name: str) -> str | None:
        return header_of(self.headers, name) if name in self.headers else None

    def md5s(self) -> set[str]:
        """Return every Content-MD5, so that one in a header cannot displace the URL's."""
        if "content-md5" not in self.headers:
            return set()
        in_url = (value for name, value in self.pairs if name.lower() == "content-md5")
        return {*self.sent_headers.getall("content-md5", ()), *in_url}

    def number(self, name: str, default: int) -> int:
        """Return a query parameter that is a count."""
        return count_in(name, self.query[name]) if self.query.get(name) else default

    @property
    def object_url(self) -> str:
        """The start of the URL of any object in the bucket."""
        start = f"{self.scheme}://{self.header('host') or ''}/"
        return start if self.host_bucket else f"{start}{self.bucket}/"


def header_of(headers: Headers, name: str) -> str | None:
    """Return a header's lines, joined by commas and decoded as UTF-8, or else as Latin-1."""
    if not (lines := headers.getall(name, ())):
        return None
    joined = ",".join(lines)
    try:
        return joined.encode("latin-1").decode()
    except UnicodeDecodeError:
        return joined


def as_header_value(text: str) -> str:
    """Return text in the form in which `Headers` holds values: UTF-8 bytes, read as Latin-1."""
    return text.encode().decode("latin-1")


def count_in(name: str, text: str) -> int:
    if not (_INTEGER.fullmatch(text) and 0 <= int(text) <= _MOST_INTEGER):
        raise invalid_argument(name, text, f"{name} is an integer from 0 to {_MOST_INTEGER}.")
    return int(text)


def is_header_name(name: str) -> bool:
    return bool(_TOKEN.fullmatch(name))


def header_text(name: str, value: str) -> str:
    """Return text from a query, a form or XML that is fit to be sent as a header."""
    if _CONTROL.search(value):
        raise invalid_argument(name, value, f"{name[:80]!r} holds a control character.")
    return value


@lru_cache(64)
def _bucket_in(host: str, domains: tuple[str, ...]) -> str:
    name = host.lower().partition(":")[0].removesuffix(".")
    matching = [domain for domain in domains if name == domain or name.endswith(f".{domain}")]
    return name.removesuffix(max(matching, key=len)).removesuffix(".") if matching else ""


def _unquote(quoted: str) -> str:
    # Most text has no escape, and a credential only that of the slash.
    if quoted.isascii() and "%" not in (plain := quoted.replace("%2F", "/")):
        return plain
    try:
        return unquote_to_bytes(quoted.encode("latin-1")).decode()
    except UnicodeDecodeError:
        raise S3Error("InvalidURI", "The URL is not UTF-8.") from None
