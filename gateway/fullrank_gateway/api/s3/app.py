"""The S3 port's ASGI application."""

from collections.abc import Collection, Mapping

from starlette.types import Message, Receive, Scope, Send

from fullrank_gateway.api import problems, requests
from fullrank_gateway.api.metering import OPERATION
from fullrank_gateway.api.s3 import cors, forms, names, routes, unsupported
from fullrank_gateway.api.s3.authentication import authenticate
from fullrank_gateway.api.s3.calls import Call, Exchange, Reply, error_of
from fullrank_gateway.api.s3.errors import S3Error
from fullrank_gateway.api.s3.payload import open_payload, read_whole
from fullrank_gateway.api.s3.request import Request
from fullrank_gateway.api.services import Services
from fullrank_gateway.errors import RangeError
from fullrank_gateway.objects import keys
from fullrank_node import tracing

_OWNER_HEADERS = ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner")


class S3App:
    def __init__(
        self, services: Services, domains: Collection[str], storage_classes: Mapping[str, str]
    ) -> None:
        self._services = services
        self._domains = [domain.lower() for domain in domains]
        self._storage_classes = storage_classes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        common = {"x-amz-request-id": tracing.current()}
        common["x-amz-id-2"] = common["x-amz-request-id"]
        started = listened = False
        request = None

        async def listen() -> Message:
            nonlocal listened
            listened = True
            return await receive()

        async def answer(message: Message) -> None:
            nonlocal started
            if message["type"] == "http.response.start":
                started = True
                # botocore misreads the next answer on a connection where its 100 never came.
                if not listened and any(name == b"expect" for name, _ in scope["headers"]):
                    common["connection"] = "close"
                message["headers"] += [(x.encode(), value.encode()) for x, value in common.items()]
            await send(message)

        try:
            request = Request(scope, self._domains)
            exchange = Exchange(request, self._services, self._storage_classes, listen, answer)
            if request.method == "OPTIONS":
                scope[OPERATION] = "OptionsObject"
                reply: Reply | None = await cors.preflight(exchange)
            else:
                common |= await cors.headers_for(exchange)
                reply = await _serve(exchange, scope)
        except Exception as error:
            if started:
                raise
            reply = _refusal(error, request)
        if reply:
            await reply.send(answer)


async def _serve(exchange: Exchange, scope: Scope) -> Reply | None:
    request, services = exchange.request, exchange.services
    source = requests.chunks_of(exchange.receive, services.cluster.tuning.client_silence)
    if forms.is_form_upload(request):
        scope[OPERATION] = "PostObject"
        return await forms.upload(exchange, source)
    caller = await authenticate(request, services)
    operation = routes.route(request)
    scope[OPERATION] = names.name_of(operation, request)
    if request.bucket:
        keys.require(caller.key, request.bucket, write=routes.is_write(request))
    unsupported.refuse_features(request.headers)
    if any(request.header(name) not in (None, exchange.owner["ID"]) for name in _OWNER_HEADERS):
        raise S3Error("AccessDenied", "The bucket does not have the expected owner.")
    payload = open_payload(request, caller, source, checksummed=operation.checksummed)
    most = operation.most_bytes
    content = b"" if most is None else await read_whole(payload.body, most)
    call = Call(**vars(exchange), caller=caller.key, payload=payload, content=content)
    return await operation.run(call)


def _refusal(error: Exception, request: Request | None) -> Reply:
    found, headers = error_of(error), {}
    if request and found.code in ("BucketNotEmpty", "InvalidBucketName"):
        found.details["BucketName"] = request.bucket
    if request and isinstance(error, RangeError):
        found.details["RangeRequested"] = request.header("range") or ""
        headers["content-range"] = f"bytes */{error.size}"
    if found.status == 503:
        headers["retry-after"] = problems.RETRY_SECONDS
    return Reply(found.status, headers, found.document())
