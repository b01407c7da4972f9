"""Uploads from a browser's form."""

import re
from collections.abc import AsyncIterator, Mapping
from dataclasses import replace
from functools import partial
from urllib.parse import quote, urlencode

from fullrank_gateway.access import keys
from fullrank_gateway.api import conditions
from fullrank_gateway.api.form_data import FormError, FormReader, Part, boundary_in
from fullrank_gateway.api.messages import Headers, body_chunks
from fullrank_gateway.api.requests import CONTENT_HEADERS, text
from fullrank_gateway.api.s3 import (
    checksums,
    object_headers,
    payload,
    preconditions,
    unsupported,
    xml,
)
from fullrank_gateway.api.s3.auth import form_policies
from fullrank_gateway.api.s3.calls import Exchange, Reply
from fullrank_gateway.api.s3.errors import S3Error, invalid_argument
from fullrank_gateway.api.s3.operations import tags
from fullrank_gateway.api.s3.request import Request, as_header_value, header_text, is_header_name
from fullrank_gateway.catalog.namespace.entries import AccessKey, Version
from fullrank_gateway.objects.multipart import DEFAULT_CHECKSUM
from fullrank_gateway.objects.write.body import Body
from fullrank_gateway.objects.write.uploads import Upload

# The limit on fields before the file, and again after it. It is small because the signature is
# one of the fields, so they are read before the sender is known.
_MAX_FIELD_BYTES = 20 << 10
_BYTES_PER_FIELD = 32
_VARIABLE = "${filename}"
_URL = re.compile(r"https?://[!-~]+")


def is_form_upload(request: Request) -> bool:
    is_post_to_bucket = request.method == "POST" and bool(request.bucket) and not request.key
    return is_post_to_bucket and all(name.lower().startswith("x-") for name in request.query)


async def upload(exchange: Exchange) -> Reply:
    request = exchange.request
    if (boundary := boundary_in(request.headers.get("content-type", ""))) is None:
        raise S3Error("PreconditionFailed", "A POST to a bucket takes multipart/form-data.")
    unsupported.refuse_features(request.headers)
    try:
        form = Body(body_chunks(exchange.receive))
        payload.track_md5s(form, request.md5s())
        reader = FormReader(boundary, form)
        fields = await _fields_before_file(reader, request.bucket)
        caller = await form_policies.authenticate(exchange.services, fields)
        least, most = form_policies.enforce(fields, exchange.services.cluster.catalog.date())
        keys.require(caller, request.bucket, write=True)
        await exchange.services.admission.admit(exchange.context, exchange.context.size)
        body = Body(payload.bounded(_file_in(reader), least, most))
        version, _ = await exchange.services.files.put(
            _upload_of(exchange, caller, fields, body), body
        )
    except FormError as error:
        raise S3Error("MalformedPOSTRequest", str(error)) from None
    return await _reply(exchange, fields, version)


async def _fields_before_file(reader: FormReader, bucket: str) -> dict[str, str]:
    values: dict[str, bytearray] = {}
    value, size = bytearray(), 0
    while (event := await reader.next()) is not None:
        _require_fields_fit(size := size + _counted_bytes(event))
        if not isinstance(event, Part):
            value += event
        elif (name := event.name.lower()) == "file":
            return _fields_of(values, event.filename or "", bucket)
        elif name not in values:
            value = values[name] = bytearray()
        elif name.startswith(("x-amz-meta-", "x-ignore-")):
            value = values[name]
            value += b","
        else:
            raise invalid_argument(event.name, "", "The form has this field twice.")
    raise invalid_argument("file", "0", "The form needs one field named file.")


def _fields_of(values: Mapping[str, bytearray], filename: str, bucket: str) -> dict[str, str]:
    # Some browsers send the file's whole path.
    filename = re.split(r"[/\\]", filename)[-1]
    _require_fields_fit(
        sum(raw.count(_VARIABLE.encode()) for raw in values.values()) * len(filename)
    )
    fields = {
        name: text(raw, f"The field {name[:80]!r}").replace(_VARIABLE, filename)
        for name, raw in values.items()
    }
    if not fields.get("key"):
        raise invalid_argument("key", "", "The form needs the field key, before its file.")
    # The policy is checked against the bucket that the file goes to, whatever the form says.
    return fields | {"bucket": bucket}


async def _file_in(reader: FormReader) -> AsyncIterator[bytes]:
    while isinstance(event := await reader.next(), bytes):
        yield event
    # S3 passes over the fields that follow, such as a submit button.
    size = 0
    while event is not None:
        if isinstance(event, Part) and event.name.lower() == "file":
            raise invalid_argument("file", "2", "A form uploads one file. Nothing was stored.")
        if (size := size + _counted_bytes(event)) > _MAX_FIELD_BYTES:
            raise FormError(f"At most {_MAX_FIELD_BYTES:,} bytes may follow the file.")
        event = await reader.next()


def _require_fields_fit(size: int) -> None:
    if size > _MAX_FIELD_BYTES:
        message = f"A form's fields have at most {_MAX_FIELD_BYTES:,} bytes."
        raise S3Error("MaxPostPreDataLengthExceededError", message)


def _counted_bytes(event: Part | bytes) -> int:
    return _BYTES_PER_FIELD + len(event.name) if isinstance(event, Part) else len(event)


def _upload_of(
    exchange: Exchange, caller: AccessKey, fields: Mapping[str, str], body: Body
) -> Upload:
    """The fields stand for the headers of a PUT."""
    named = {"x-amz-acl" if name == "acl" else name: value for name, value in fields.items()}
    headers = Headers()
    for name, value in named.items():
        if name.startswith("x-amz-") or name in CONTENT_HEADERS:
            if not is_header_name(name):
                raise invalid_argument(name, value, "This cannot be a header's name.")
            headers.add(name, as_header_value(header_text(name, value).strip()))
    unsupported.refuse_features(headers)
    requested = object_headers.upload_of(exchange, caller, fields["key"], headers)
    if tagging := fields.get("tagging"):
        requested = replace(
            requested, tags=tags.in_document(xml.parse(tagging.encode(), "Tagging"))
        )
    if "content-md5" in fields:
        payload.track_md5s(body, [fields["content-md5"]])
    if algorithm := checksums.algorithm_among(headers):
        value = headers[checksums.PREFIX + algorithm]
        checksums.require_valid(algorithm, value)
        body.track(algorithm, partial(checksums.require_match, algorithm, value))
    asked = checksums.algorithm_named(headers.get(checksums.ALGORITHM_HEADER))
    condition = preconditions.for_write(exchange.request)
    return replace(requested, checksum=algorithm or asked or DEFAULT_CHECKSUM, condition=condition)


async def _reply(exchange: Exchange, fields: Mapping[str, str], version: Version) -> Reply:
    request = exchange.request
    location, etag = request.object_url + quote(version.key, safe=""), conditions.etag(version)
    headers = {**await object_headers.stored_headers(exchange, version), "location": location}
    target = fields.get("success_action_redirect") or fields.get("redirect") or ""
    if _URL.fullmatch(target):
        start, mark, fragment = target.partition("#")
        query = urlencode({"bucket": version.bucket, "key": version.key, "etag": etag})
        joint = "&" if "?" in start else "?"
        return Reply(303, headers | {"location": f"{start}{joint}{query}{mark}{fragment}"})
    if (status := fields.get("success_action_status")) == "201":
        content = {"Location": location, "Bucket": version.bucket, "Key": version.key, "ETag": etag}
        return Reply(201, headers, xml.document("PostResponse", content, in_namespace=False))
    return Reply(200 if status == "200" else 204, headers)
