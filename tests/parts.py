"""S3 requests from within a harness's event loop, signed by botocore."""

from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

import httpx
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials


async def s3(gateway, method, key, content=b"", headers=None, bucket="default", **query):
    root, http = gateway.services.credentials.root_key, gateway.http
    url = f"{gateway.s3_url}/{bucket}/{quote(key)}?{urlencode(query, quote_via=quote)}".rstrip("?")
    request = AWSRequest(method, url, headers, content)
    # S3 refuses a signature from a client whose clock differs.
    date = datetime.fromtimestamp(gateway.services.cluster.catalog.date(), UTC)
    with patch("botocore.auth.get_current_datetime", lambda: date):
        S3SigV4Auth(Credentials(root.id, root.secret), "s3", "us-east-1").add_auth(request)
    if http.is_closed:
        raise httpx.ConnectError("The gateway has stopped.")
    return await http.request(method, url, content=content, headers=dict(request.headers))


def found(response, name):
    """Return the text of each element of this name."""
    return [
        each.text for each in ElementTree.fromstring(response.content).iterfind(f".//{{*}}{name}")
    ]


def outcome(response):
    return response.status_code, *(found(response, "Code") if response.content else ())


class Parts:
    """One multipart upload. Its methods return the answers, and `via` is another gateway."""

    def __init__(self, gateway, key, bucket="default"):
        self.gateway, self.key, self.bucket = gateway, key, bucket
        self.id = None
        self.etags = {}

    async def begin(self, code, headers=None):
        headers = {"x-amz-meta-fullrank-code": code, **(headers or {})}
        response = await s3(self.gateway, "POST", self.key, b"", headers, self.bucket, uploads="")
        if response.status_code == 200:
            (self.id,) = found(response, "UploadId")
        return response

    async def put(self, number, data, via=None):
        response = await self._ask(via, "PUT", data, partNumber=number)
        if response.status_code == 200:
            self.etags[number] = response.headers["etag"]
        return response

    async def complete(self, numbers=None, headers=None, via=None):
        listed = "".join(
            f"<Part><PartNumber>{number}</PartNumber><ETag>{self.etags[number]}</ETag></Part>"
            for number in numbers or sorted(self.etags)
        )
        body = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()
        return await self._ask(via, "POST", body, headers)

    async def abort(self, via=None):
        return await self._ask(via, "DELETE")

    async def listed(self, via=None):
        return await self._ask(via, "GET")

    def _ask(self, via, method, content=b"", headers=None, **query):
        gateway = via or self.gateway
        return s3(
            gateway, method, self.key, content, headers, self.bucket, uploadId=self.id, **query
        )


async def uploaded(gateway, key, parts, code, bucket="default"):
    """Return an upload that has these parts, and is not complete."""
    upload = Parts(gateway, key, bucket)
    assert outcome(await upload.begin(code)) == (200,)
    for number, data in enumerate(parts, 1):
        assert outcome(await upload.put(number, data)) == (200,)
    return upload
