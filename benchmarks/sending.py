"""Requests to REST and to S3 that cost the client next to nothing."""

import os
import socket
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import BinaryIO
from urllib.parse import urlsplit

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from fullrank_cli.launcher import LocalCluster


@dataclass(frozen=True)
class Answer:
    etag: str | None
    body: bytes


class Sender:
    """A `body` that is a range means those bytes of `file`. An answer's body can go `into`."""

    def __init__(self, cluster: LocalCluster, file: BinaryIO) -> None:
        self._cluster = cluster
        self._file = file
        key = Credentials(cluster.description["access_key"], cluster.description["secret_key"])
        self._signer = SigV4Auth(key, "s3", "us-east-1")

    def rest(
        self, method: str, path: str, *, body: bytes | range = b"", into: bytearray | None = None
    ) -> Answer:
        headers = {"Authorization": f"Bearer {self._cluster.token}"}
        return self._send(method, self._cluster.url, f"/v1/files{path}", headers, body, into)

    def s3(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        *,
        body: bytes | range = b"",
        into: bytearray | None = None,
    ) -> Answer:
        url = str(self._cluster.s3_url)
        headers = {"x-amz-content-sha256": "UNSIGNED-PAYLOAD", **(headers or {})}
        request = AWSRequest(method, url + path, headers)
        self._signer.add_auth(request)
        return self._send(method, url, path, dict(request.headers), body, into)

    def _send(
        self,
        method: str,
        url: str,
        path: str,
        headers: Mapping[str, str],
        body: bytes | range,
        into: bytearray | None,
    ) -> Answer:
        with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
            connection.request(method, path, headers={**headers, "Content-Length": str(len(body))})
            self._send_body(connection.sock, body)
            response = connection.getresponse()
            if response.status >= 300:
                raise AssertionError(f"{method} {path}: {response.status} {response.read()!r}")
            if into is not None and response.readinto(into) != len(into):
                raise AssertionError(f"{method} {path}: the answer stops short")
            return Answer(response.getheader("ETag"), response.read())

    def _send_body(self, peer: socket.socket, body: bytes | range) -> None:
        if isinstance(body, bytes):
            peer.sendall(body)
            return
        while body:
            body = body[os.sendfile(peer.fileno(), self._file.fileno(), body.start, len(body)) :]
