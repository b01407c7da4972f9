"""Proxies such as nginx speak HTTP/1.0 to their servers unless they are told otherwise."""

import asyncio

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.gateway.api.rest.support import Connection


async def test_the_answer_to_a_slow_copy_is_not_chunked(launch):
    cluster = await launch(2, s3_heartbeat=1e-6)
    await cluster.put("source", b"data")
    root, host = cluster.services.credentials.root_key, cluster.s3_url.removeprefix("http://")
    headers = {"host": host, "x-amz-copy-source": "default/source"}
    request = AWSRequest("PUT", f"{cluster.s3_url}/default/copy", headers)
    S3SigV4Auth(Credentials(root.id, root.secret), "s3", "us-east-1").add_auth(request)
    lines = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())

    async def copy(version):
        link = Connection(*await asyncio.open_connection(*host.split(":")))
        link.send(f"PUT /default/copy HTTP/{version}\r\nconnection: close\r\n{lines}\r\n".encode())
        answer = await link.response(body=False)
        assert b"<CopyObjectResult" in await link.rest()
        link.writer.close()
        return answer.headers.get("transfer-encoding")

    assert await copy("1.1") == "chunked"
    assert await copy("1.0") is None
