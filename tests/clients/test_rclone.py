import os

import pytest

from tests.clients import programs
from tests.clients.samples import MIB, assert_same, noise, read_tree, tree, write_tree
from tests.clients.situations import in_both_ways

pytestmark = in_both_ways

# To the nanosecond, which rclone keeps in a file's metadata.
LONG_AGO = 1_000_000_000_123_456_789


@pytest.fixture
def rclone(store, variables):
    remote = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENDPOINT": store.url,
        "ACCESS_KEY_ID": store.access_key,
        "SECRET_ACCESS_KEY": store.secret_key,
    }
    # rclone has a setting of its own for the authority.
    own = {name: text for name, text in variables.items() if name != "AWS_CA_BUNDLE"}
    own |= {f"RCLONE_CONFIG_STORE_{name}": text for name, text in remote.items()}
    own |= {"RCLONE_CA_CERT": str(store.ca_file)} if store.ca_file else {}
    return lambda *arguments, **options: programs.run(
        "rclone", *arguments, variables=own, **options
    ).stderr.decode()


def test_sync_goes_up_passes_both_checks_and_comes_down(rclone, store, bucket, fault, tmp_path):
    files, remote = tree(), f"store:{bucket}"
    up = write_tree(tmp_path / "up", files)
    rclone("sync", up, remote)
    fault()

    with store.requests() as requests:
        rclone("sync", up, remote)
    assert {method for method, _ in requests} <= {"GET", "HEAD"}

    # The size stays, so `check` can tell only by the ETag.
    changes = {"a+b": noise(len(files["a+b"]), "changed")}
    write_tree(up, changes)
    assert "1 differences found" in rclone("check", up, remote, succeeds=False)
    (up / "a b").unlink()
    del files["a b"]
    rclone("sync", up, remote)
    report = rclone("check", up, remote)
    assert f"{len(files)} matching files" in report and "could not be checked" not in report
    assert f"{len(files)} matching files" in rclone("check", "--download", up, remote)

    rclone("sync", remote, tmp_path / "down")
    assert_same(read_tree(tmp_path / "down"), files | changes)
    assert_same(store.files(bucket), files | changes)


def test_a_new_time_is_set_with_no_upload(rclone, store, bucket, fault, tmp_path):
    files, remote = {"a b+résumé": noise(MIB)}, f"store:{bucket}"
    up = write_tree(tmp_path / "up", files)
    rclone("sync", up, remote)
    fault()

    os.utime(up / "a b+résumé", ns=(LONG_AGO, LONG_AGO))
    assert "Updated modification time in destination" in rclone("sync", "-v", up, remote)

    rclone("sync", remote, tmp_path / "down")
    assert (tmp_path / "down" / "a b+résumé").stat().st_mtime_ns == LONG_AGO
    assert_same(read_tree(tmp_path / "down"), files)


def test_files_from_rest_are_copied_checked_and_purged(rclone, store, bucket, fault, tmp_path):
    """Their ETag is no MD5, and rclone would report damage if it took it for one."""
    files, remote = tree(), f"store:{bucket}"
    store.rest.make_bucket(bucket)
    store.put(bucket, {f"rest/{name}": content for name, content in files.items()})
    fault()

    rclone("sync", f"{remote}/rest", f"{remote}/copy")
    for folder in ("rest", "copy"):
        rclone("sync", f"{remote}/{folder}", tmp_path / folder)
        assert_same(read_tree(tmp_path / folder), files)
        assert "0 differences found" in rclone("check", tmp_path / folder, f"{remote}/{folder}")

    assert "ERROR" not in rclone("purge", remote)
    assert bucket not in [each["name"] for each in store.rest.buckets()]


def test_a_stream_goes_up_in_parts(rclone, store, bucket, fault):
    content = noise(11 * MIB)
    rclone("rcat", f"store:{bucket}/before", feed=content)
    fault()

    with store.requests() as requests:
        rclone("rcat", f"store:{bucket}/after", feed=content)

    # One begins the upload, and one completes it.
    assert requests["POST", 200] == 2
    assert_same(store.files(bucket), {"before": content, "after": content})
