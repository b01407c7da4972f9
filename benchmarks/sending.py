"""Requests to REST and to S3 that cost the client next to nothing."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse
from typing import Any, BinaryIO
from urllib.parse import quote, urlsplit
from xml.etree import ElementTree

from botocore.auth import S3SigV4QueryAuth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

_REGION = "us-east-1"
_VALID_SECONDS = 24 * 60 * 60
_PATIENCE_SECONDS = 300


@dataclass(frozen=True)
class Answer:
    etag: str | None
    body: bytes


@dataclass(frozen=True)
class Part:
    """Bytes of a file, which are sent straight from the page cache."""

    file: BinaryIO
    span: range

    def __len__(self) -> int:
        return len(self.span)


class Endpoint:
    """An S3 server and a key for it."""

    def __init__(self, url: str, access_key: str, secret_key: str) -> None:
        self.url = url
        key = Credentials(access_key, secret_key)
        self._signer = SigV4Auth(key, "s3", _REGION)
        self._presigner = S3SigV4QueryAuth(key, "s3", _REGION, _VALID_SECONDS)

    @classmethod
    def of(cls, description: Mapping[str, Any]) -> "Endpoint":
        """Take it from what a cluster's cluster.json holds."""
        return cls(description["s3_url"], description["access_key"], description["secret_key"])

    def presigned(self, method: str, path: str) -> str:
        """Return the path with a signature in its query."""
        request = AWSRequest(method, self.url + path)
        self._presigner.add_auth(request)
        return request.url.removeprefix(self.url)

    def send(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        *,
        body: bytes | Part = b"",
        into: bytearray | None = None,
    ) -> Answer:
        headers = {"x-amz-content-sha256": "UNSIGNED-PAYLOAD", **(headers or {})}
        request = AWSRequest(method, self.url + path, headers)
        self._signer.add_auth(request)
        return send(method, self.url, path, dict(request.headers), body=body, into=into)

    def keys(self, bucket: str, prefix: str = "") -> Iterator[str]:
        first = path = f"/{bucket}?list-type=2&prefix={quote(prefix, safe='')}"
        while True:
            page = ElementTree.fromstring(self.send("GET", path).body)
            yield from (key.text for key in page.iterfind("{*}Contents/{*}Key"))
            if not (token := page.findtext("{*}NextContinuationToken")):
                return
            path = f"{first}&continuation-token={quote(token, safe='')}"


def send(
    method: str,
    url: str,
    path: str,
    headers: Mapping[str, str],
    *,
    body: bytes | Part = b"",
    into: bytearray | None = None,
) -> Answer:
    """Insist on success. The answer's body can go `into` a buffer of its size."""
    with exchange(method, url, path, headers, body) as response:
        if into is not None and response.readinto(into) != len(into):
            raise AssertionError(f"{method} {path}: the answer stops short")
        return Answer(response.getheader("ETag"), response.read())


@contextmanager
def exchange(
    method: str, url: str, path: str, headers: Mapping[str, str], body: bytes | Part = b""
) -> Iterator[HTTPResponse]:
    """Yield a successful answer, with its body unread."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=_PATIENCE_SECONDS)) as connection:
        connection.request(method, path, headers={**headers, "Content-Length": str(len(body))})
        _send_body(connection.sock, body)
        response = connection.getresponse()
        if response.status >= 300:
            raise AssertionError(f"{method} {path}: {response.status} {response.read()!r}")
        yield response


def _send_body(peer: socket.socket, body: bytes | Part) -> None:
    if isinstance(body, bytes):
        peer.sendall(body)
    else:
        peer.sendfile(body.file, body.span.start, len(body))
