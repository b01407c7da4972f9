"""What an operation is given, and how it answers."""

import asyncio
import hashlib
from collections.abc import Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any

from starlette.types import Receive, Send

from fullrank_gateway.api.context import RequestContext
from fullrank_gateway.api.messages import send_body, send_head
from fullrank_gateway.api.s3 import xml
from fullrank_gateway.api.s3.errors import S3Error, translate
from fullrank_gateway.api.s3.payload import Payload
from fullrank_gateway.api.s3.request import Request
from fullrank_gateway.api.s3.xml import Element
from fullrank_gateway.api.services import Services
from fullrank_gateway.catalog.namespace.entries import AccessKey
from fullrank_gateway.objects.work import compute
from fullrank_runtime.tasks import stop


@dataclass(frozen=True)
class Reply:
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)
    # XML, if there is any.
    body: bytes = b""

    @staticmethod
    def of(root: str, content: object, headers: Mapping[str, str] | None = None) -> "Reply":
        return Reply(200, headers or {}, xml.document(root, content))

    async def send(self, send: Send) -> None:
        headers = dict(self.headers)
        if self.status != 204:
            headers["content-length"] = str(len(self.body))
        if self.body:
            headers["content-type"] = xml.MEDIA_TYPE
        await send_head(send, self.status, headers)
        await send_body(send, self.body)


# Not frozen, which would cost each request a call for each field.
@dataclass(slots=True)
class Exchange:
    """A request before authentication, with what is needed to answer it."""

    request: Request
    services: Services
    # The code or family for each storage class that has one.
    storage_classes: Mapping[str, str]
    context: RequestContext
    receive: Receive
    send: Send

    @property
    def owner(self) -> dict[str, str]:
        """The cluster is one account, which owns everything."""
        name = hashlib.sha256(self.services.cluster.id.encode()).hexdigest()
        return {"ID": name, "DisplayName": "fullrank"}


@dataclass(slots=True)
class Call(Exchange):
    """An authenticated request, as an operation gets it."""

    caller: AccessKey
    payload: Payload
    # The whole body, unless the operation streams it.
    content: bytes

    @property
    def name(self) -> tuple[str, str]:
        return self.request.bucket, self.request.key

    async def parse(self, root: str) -> Element:
        if not self.content:
            raise S3Error("MissingRequestBodyError", f"This request takes a <{root}> document.")
        return await compute(lambda: xml.parse(self.content, root), len(self.content))

    def require_length(self) -> None:
        if self.payload.body.size is None and "transfer-encoding" not in self.request.headers:
            raise S3Error("MissingContentLength", "An upload needs Content-Length.")

    def require_integrity(self) -> None:
        if not (self.payload.algorithm or "content-md5" in self.request.headers):
            raise S3Error("InvalidRequest", "This request needs Content-MD5 or x-amz-checksum-*.")


async def with_keepalive(call: Call, work: Coroutine[Any, Any, Reply]) -> Reply | None:
    """Run slow work without letting the client time out.

    If the work is quick, return its reply. Otherwise do as S3 does and return None: send a 200,
    then spaces while the work runs, then the result or an error as the body.
    """
    if call.request.http_version == "1.0":
        # uvicorn would send such an answer in chunks, which HTTP/1.0 does not have.
        return await work
    task, pause = asyncio.create_task(work), call.services.cluster.tuning.s3_heartbeat
    try:
        if (await asyncio.wait([task], timeout=pause))[0]:
            return task.result()
        await send_head(call.send, 200, {"content-type": xml.MEDIA_TYPE})
        filler = xml.DECLARATION
        while True:
            await send_body(call.send, filler, more=True)
            if (await asyncio.wait([task], timeout=pause))[0]:
                break
            filler = b" "
        try:
            body = task.result().body
        except Exception as error:
            body = translate(error).document()
        await send_body(call.send, body[len(xml.DECLARATION) :])
        return None
    finally:
        await stop([task])
