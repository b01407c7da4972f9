"""S3 and REST through nginx, as deploy/nginx/fullrank.conf sets it up."""

import io
import os
import re
from contextlib import ExitStack, closing
from unittest.mock import patch

import boto3
import httpx
import pytest
from botocore import auth
from botocore.config import Config
from botocore.exceptions import ClientError

from fullrank_cli.client import RefusedError
from fullrank_gateway.api.connections.request_limits import MAX_HEADERS
from fullrank_gateway.api.s3.object_headers import encode_words
from fullrank_gateway.settings import Tuning
from fullrank_runtime.tls import trusting
from tests.blocking import BlockingClient
from tests.cli.clusters import fetch, wait_until
from tests.clients.nginx import CONFIGURATION, running_nginx
from tests.clients.samples import MIB, assert_same, awkward, noise

pytestmark = pytest.mark.parametrize("store", ["http"], indirect=True)


@pytest.fixture
def configuration():
    return CONFIGURATION


@pytest.fixture
def proxy(store, tmp_path, configuration):
    with running_nginx(tmp_path, store.rest.url, store.url, configuration) as running:
        yield running


@pytest.fixture
def connect(proxy, variables):
    with patch.dict(os.environ, variables, clear=True), ExitStack() as stack:
        session = boto3.Session()

        def make(**options):
            config = Config(retries={"total_max_attempts": 1}, signature_version="s3v4")
            client = session.client(
                "s3", endpoint_url=proxy.s3_url, verify=str(proxy.ca_file), config=config, **options
            )
            return stack.enter_context(closing(client))

        yield make


@pytest.fixture
def s3(connect, bucket):
    client = connect()
    client.create_bucket(Bucket=bucket)
    return client


@pytest.fixture
def token(store):
    return store.rest.create_key()["token"]


@pytest.fixture
def http(proxy):
    with httpx.Client(verify=trusting(proxy.ca_file), trust_env=False, timeout=60) as client:
        yield client


def test_odd_keys_and_a_large_file_pass_unchanged(store, s3, bucket):
    files = awkward() | {"large": noise(20 * MIB), "whole": noise(3 * MIB), "empty": b""}
    for key, content in files.items():
        s3.upload_fileobj(io.BytesIO(content), bucket, key)
    assert_same(store.files(bucket), files)
    assert_same({key: s3.get_object(Bucket=bucket, Key=key)["Body"].read() for key in files}, files)


@pytest.mark.parametrize("key", ["a\0b", "../../x"])
def test_the_keys_that_nginx_cannot_pass_on_are_refused(store, s3, bucket, key):
    with pytest.raises(ClientError, match="400"):
        s3.put_object(Bucket=bucket, Key=key)
    assert store.files(bucket) == {}


def test_boto3_reads_70_entries_of_metadata(s3, bucket):
    metadata = {f"name-{number}": "v" for number in range(70)}
    described = dict.fromkeys(["CacheControl", "ContentDisposition", "ContentEncoding"], "a")
    s3.put_object(Bucket=bucket, Key="f", Metadata=metadata, Tagging="a=b", **described)
    assert s3.get_object(Bucket=bucket, Key="f")["Metadata"] == metadata


def test_the_longest_key_is_listed(s3, bucket):
    key = "é" * 512
    s3.put_object(Bucket=bucket, Key=key)
    listing = s3.list_objects_v2(Bucket=bucket, Prefix=key, StartAfter=key[1:], Delimiter=key)
    assert [each["Key"] for each in listing["Contents"]] == [key]


def test_any_metadata_is_stored_and_returned(s3, bucket):
    metadata = {"a_b": "c", "d.e": "f", "text": encode_words("é" * 1010)}
    s3.put_object(Bucket=bucket, Key="f", Metadata=metadata)
    assert s3.head_object(Bucket=bucket, Key="f")["Metadata"] == metadata


def test_the_largest_head_of_an_answer_passes(store, proxy, s3, http, token, bucket):
    letters = "abcdefghijklmnopqrstuvwxyz0123456789!#$%&'*+-.^_`|~"
    names = [first + second for first in letters for second in letters][: MAX_HEADERS - 10]
    headers = {f"x-fullrank-meta-{name}": "é".encode() for name in names}
    headers["authorization"] = f"Bearer {token}"
    url = f"{store.rest.url}/v1/files/{bucket}/f"
    http.put(url, content=b"content", headers=headers).raise_for_status()

    answer = http.get(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "f"}))
    assert answer.content == b"content"
    assert sum(name.startswith("x-amz-meta-") for name in answer.headers) == len(names)
    with BlockingClient(proxy.rest_url, token, proxy.ca_file) as client:
        assert fetch(client, bucket, "f") == b"content"


@pytest.mark.parametrize("header", ["expect", "transfer-encoding"])
def test_a_client_may_sign_the_headers_that_nginx_takes(store, s3, bucket, header):
    sent = []
    s3.meta.events.register("before-send", lambda request, **_: sent.append(request.headers))
    unsigned = set(auth.SIGNED_HEADERS_BLACKLIST) - {header}
    with (
        # The signer in C, which is the default here, has a list of its own.
        patch.dict(auth.AUTH_TYPE_MAPS, s3v4=auth.S3SigV4Auth),
        patch.object(auth, "SIGNED_HEADERS_BLACKLIST", unsigned),
    ):
        s3.put_object(Bucket=bucket, Key="f", Body=b"content")
    assert re.search(f"SignedHeaders=[^,]*{header}", sent[0]["Authorization"].decode())
    assert store.files(bucket) == {"f": b"content"}


def test_a_page_is_not_compressed_and_its_signature_is_not_logged(proxy, s3, http, bucket):
    page = b"<p>text</p>" * 100
    etag = s3.put_object(Bucket=bucket, Key="page", Body=page, ContentType="text/html")["ETag"]
    url = httpx.URL(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "page"}))
    answer = http.get(url, headers={"accept-encoding": "gzip"})
    assert (answer.content, answer.headers["etag"]) == (page, etag)
    assert "content-encoding" not in answer.headers
    wait_until(lambda: f"GET /{bucket}/page" in proxy.access_log.read_text())
    assert url.params["X-Amz-Signature"] not in proxy.access_log.read_text()


def test_the_refusal_of_a_large_upload_reaches_the_client(proxy, connect, token, bucket):
    content = bytes(20 * MIB)
    with pytest.raises(ClientError, match="NoSuchBucket"):
        connect().put_object(Bucket=bucket, Key="f", Body=content)
    with (
        BlockingClient(proxy.rest_url, token, proxy.ca_file) as client,
        pytest.raises(RefusedError, match=bucket),
    ):
        client.put(bucket, "f", [content[:MIB]] * 20, len(content))


def test_rest_keeps_odd_keys_streams_and_metadata(store, proxy, http, token, bucket):
    files = awkward() | {"large": noise(5 * MIB)}
    with BlockingClient(proxy.rest_url, token, proxy.ca_file) as client:
        client.make_bucket(bucket)
        for key, content in files.items():
            client.put(bucket, key, [content])
        assert_same({key: fetch(client, bucket, key) for key in files}, files)
    assert_same(store.files(bucket), files)
    headers = {"authorization": f"Bearer {token}", "x-fullrank-meta-a_b": "v" * 8189}
    stored = http.put(f"{proxy.rest_url}/v1/files/{bucket}/f", headers=headers)
    assert stored.json()["metadata"] == {"a_b": "v" * 8189}


def test_nginx_gives_up_an_idle_connection_before_a_gateway_does(store):
    times = re.findall(r"keepalive_timeout (\d+)s;", CONFIGURATION)
    assert len(times) == 2
    assert max(map(int, times)) < Tuning().keep_alive


@pytest.mark.parametrize(
    "configuration", [re.sub(r"\w+_headers o(n|ff);", "", CONFIGURATION)], ids=["defaults"]
)
def test_a_header_that_nginx_drops_by_default_is_named(s3, bucket):
    with pytest.raises(ClientError, match="did not arrive: x-amz-meta-a_b"):
        s3.put_object(Bucket=bucket, Key="f", Metadata={"a_b": "c"})
