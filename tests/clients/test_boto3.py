"""boto3 signs a payload over HTTP. Over TLS it sends chunks, with the checksum in a trailer."""

import hashlib
import os
from contextlib import ExitStack, closing
from unittest.mock import patch

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from tests.clients.samples import MIB, assert_same, awkward, noise, under
from tests.clients.situations import in_every_way

PART = 8 * MIB


@pytest.fixture
def connect(store, variables):
    with patch.dict(os.environ, variables, clear=True), ExitStack() as stack:
        session = boto3.Session()
        yield lambda **options: stack.enter_context(
            closing(session.client("s3", endpoint_url=store.url, **options))
        )


@pytest.fixture
def s3(connect, bucket):
    client = connect()
    client.create_bucket(Bucket=bucket)
    return client


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def listed(s3, bucket, operation="list_objects_v2", **options):
    pages = s3.get_paginator(operation).paginate(Bucket=bucket, **options)
    return [file["Key"] for page in pages for file in page.get("Contents", [])]


@in_every_way
def test_a_file_keeps_its_bytes_and_headers_and_reads_by_ranges(s3, store, bucket, fault):
    content = noise(2 * MIB + 1)
    headers = {"ContentType": "text/csv", "CacheControl": "no-cache", "Metadata": {"by": "me"}}
    s3.put_object(Bucket=bucket, Key="before", Body=content, **headers)
    fault()
    s3.put_object(Bucket=bucket, Key="after", Body=content, **headers)

    for key in ("before", "after"):
        answer = s3.get_object(Bucket=bucket, Key=key)
        # boto3 checks the bytes against this as they are read.
        assert "ChecksumCRC32" in answer
        assert_same({key: answer["Body"].read()}, {key: content})
        assert answer["ETag"] == f'"{hashlib.md5(content).hexdigest()}"'
        assert headers.items() <= answer.items()
        assert "ContentEncoding" not in answer
        assert read(s3, bucket, key, Range=f"bytes={MIB - 5}-{MIB + 4}") == content[MIB - 5 :][:10]
    assert_same(store.files(bucket), {"before": content, "after": content})


@in_every_way
def test_large_files_go_up_are_copied_and_come_down_in_parts(s3, store, bucket, fault, tmp_path):
    content = noise(2 * PART + 1)
    (tmp_path / "up").write_bytes(content)
    parts = [content[start : start + PART] for start in range(0, len(content), PART)]
    digests = b"".join(hashlib.md5(part).digest() for part in parts)
    s3.upload_file(tmp_path / "up", bucket, "before")
    store.put(bucket, {"rest": content})
    fault()
    s3.upload_file(tmp_path / "up", bucket, "after")
    s3.copy({"Bucket": bucket, "Key": "rest"}, bucket, "copy")

    keys = ("before", "after", "copy", "rest")
    for key in keys:
        s3.download_file(bucket, key, tmp_path / key)
        assert_same({key: (tmp_path / key).read_bytes()}, {key: content})
    etags = {s3.head_object(Bucket=bucket, Key=key)["ETag"] for key in keys if key != "rest"}
    assert etags == {f'"{hashlib.md5(digests).hexdigest()}-3"'}
    assert_same({"whole": read(s3, bucket, "before")}, {"whole": content})
    assert_same(store.files(bucket), dict.fromkeys(keys, content))
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


@in_every_way
def test_awkward_keys_are_distinct_files_through_both_apis(s3, store, bucket, fault):
    files, from_rest = awkward(), under("rest/", awkward("rest"))
    for key, content in files.items():
        s3.put_object(Bucket=bucket, Key=key, Body=content)
    store.put(bucket, from_rest)
    fault()
    for key in files:
        s3.copy_object(Bucket=bucket, Key=f"copy/{key}", CopySource={"Bucket": bucket, "Key": key})

    files |= under("copy/", files) | from_rest
    assert {key: read(s3, bucket, key) for key in files} == store.files(bucket) == files
    for operation in ("list_objects", "list_objects_v2"):
        keys = listed(s3, bucket, operation, PaginationConfig={"PageSize": 2})
        assert keys == sorted(files, key=str.encode)

    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in files]})
    assert {each["Key"] for each in deleted["Deleted"]} == files.keys()
    s3.delete_bucket(Bucket=bucket)
    assert bucket not in [each["name"] for each in store.rest.buckets()]


@in_every_way
def test_presigned_urls_and_forms_need_no_key(s3, connect, store, bucket, fault, browser):
    """By default boto3 presigns with version 2 of the signature."""
    key, content = "a b+résumé", noise(100_000)
    s3.put_object(Bucket=bucket, Key=key, Body=content)
    fault()

    for signer in (s3, connect(config=Config(signature_version="s3v4"))):
        url = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key})
        assert_same({key: browser.get(url).raise_for_status().content}, {key: content})
        assert browser.put(url, content=b"other").status_code == 403

        url = signer.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "new/put"})
        browser.put(url, content=content).raise_for_status()
        limit = ["content-length-range", 1, len(content)]
        form = signer.generate_presigned_post(bucket, "new/${filename}", Conditions=[limit])
        for name, sent, status in (("posted", content, 204), ("long", content + b"!", 400)):
            answer = browser.post(form["url"], data=form["fields"], files={"file": (name, sent)})
            assert answer.status_code == status, answer.text

        assert_same(store.files(bucket, "new/"), {"put": content, "posted": content})
        for name in ("new/put", "new/posted"):
            s3.delete_object(Bucket=bucket, Key=name)


@pytest.mark.parametrize("store", ["http", "https"], indirect=True)
def test_a_refused_upload_is_told_at_once_and_spoils_no_later_one(s3, connect, bucket):
    content = noise(3 * MIB)
    stranger = connect(aws_access_key_id=os.environ["AWS_ACCESS_KEY_ID"], aws_secret_access_key="x")

    for client, name, code in (
        (s3, "absent", "NoSuchBucket"),
        (stranger, bucket, "SignatureDoesNotMatch"),
    ):
        with pytest.raises(ClientError, match=code) as refusal:
            client.put_object(Bucket=name, Key="refused", Body=content)
        assert refusal.value.response["ResponseMetadata"]["RetryAttempts"] == 0

    answer = s3.put_object(Bucket=bucket, Key="taken", Body=content)
    assert answer["ResponseMetadata"]["RetryAttempts"] == 0
    assert listed(s3, bucket) == ["taken"]
