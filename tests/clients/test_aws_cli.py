import json
import os

import pytest

from tests.clients import programs
from tests.clients.samples import (
    MIB,
    assert_same,
    awkward,
    noise,
    read_tree,
    tree,
    under,
    write_tree,
)
from tests.clients.situations import in_both_ways
from tests.clients.store import CLASSES

pytestmark = in_both_ways


@pytest.fixture
def aws(store, variables):
    def run(*arguments, **options):
        endpoint = f"--endpoint-url={store.url}"
        return programs.run("aws", endpoint, *arguments, variables=variables, **options).stdout

    return run


def test_sync_goes_up_finds_nothing_to_do_and_comes_down(aws, store, bucket, fault, tmp_path):
    files, from_rest = tree(), under("rest/", tree("rest"))
    up, remote = write_tree(tmp_path / "up", files), f"s3://{bucket}"
    # S3 gives times in whole seconds, and sync sends whatever seems newer than its copy.
    for name in files:
        os.utime(up / name, (1e9, 1e9))
    aws("s3", "mb", remote)
    aws("s3", "sync", up, remote)
    store.put(bucket, from_rest)
    fault()

    with store.requests() as requests:
        assert aws("s3", "sync", up, remote) == b""
    assert requests.keys() == {("GET", 200)}

    changes = {"a+b": b"changed", "new": noise(9 * MIB)}
    write_tree(up, changes)
    (up / "a b").unlink()
    del files["a b"]
    aws("s3", "sync", "--delete", "--exclude=rest/*", up, remote)
    aws("s3", "sync", remote, tmp_path / "down")

    assert_same(read_tree(tmp_path / "down"), files | changes | from_rest)
    assert_same(store.files(bucket), files | changes | from_rest)


def test_the_storage_class_selects_the_code(aws, store, bucket, fault, tmp_path):
    files = {"small": noise(1000), "in-parts": noise(9 * MIB)}
    store.rest.make_bucket(bucket)
    up = write_tree(tmp_path / "up", files)
    first, second = (f"s3://{bucket}/{name}/" for name in CLASSES)
    aws("s3", "cp", "--recursive", "--storage-class=STANDARD_IA", up, first)
    fault()
    aws("s3", "cp", "--recursive", "--storage-class=GLACIER_IR", first, second)

    listing = json.loads(aws("s3api", "list-objects-v2", f"--bucket={bucket}"))["Contents"]
    classes = {f"{each}/{name}": each for each in CLASSES for name in files}
    assert {file["Key"]: file["StorageClass"] for file in listing} == classes
    codes = {file["key"]: file["code"] for file in store.rest.files(bucket)}
    assert codes == {key: CLASSES[each] for key, each in classes.items()}
    assert_same(store.files(bucket, "GLACIER_IR/"), files)


def test_a_presigned_url_reads_what_a_pipe_stored(aws, store, bucket, fault, browser):
    content, remote = noise(9 * MIB), f"s3://{bucket}/a b+résumé%23"
    store.rest.make_bucket(bucket)
    aws("s3", "cp", "-", remote, feed=content)
    fault()

    url = aws("s3", "presign", remote).decode().strip()

    assert_same({"file": browser.get(url).raise_for_status().content}, {"file": content})
    assert browser.get(url.replace("a%20b", "a%20c")).status_code == 403


def test_awkward_keys_are_listed_and_removed_with_their_bucket(aws, store, bucket, fault):
    store.rest.make_bucket(bucket)
    store.put(bucket, awkward())
    fault()

    listing = json.loads(aws("s3api", "list-objects-v2", f"--bucket={bucket}", "--page-size=2"))
    assert [file["Key"] for file in listing["Contents"]] == sorted(awkward(), key=str.encode)

    aws("s3", "rb", "--force", f"s3://{bucket}")
    assert bucket not in [each["name"] for each in store.rest.buckets()]
