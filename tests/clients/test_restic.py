"""Over HTTP, restic signs each chunk of an upload."""

import hashlib

import pytest

from tests.clients import programs
from tests.clients.samples import MIB, assert_same, noise, read_tree, tree, write_tree
from tests.clients.situations import in_both_ways

pytestmark = in_both_ways


@pytest.fixture
def restic(store, bucket, variables):
    trust = [f"--cacert={store.ca_file}"] if store.ca_file else []
    own = variables | {"RESTIC_PASSWORD": "a-password-for-tests"}

    def run(*arguments, folder="repository"):
        repository = f"--repo=s3:{store.url}/{bucket}/{folder}"
        done = programs.run("restic", repository, *trust, *arguments, variables=own)
        assert b"retrying" not in done.stderr, done.stderr
        return done.stdout.decode()

    return run


def test_backups_are_pruned_checked_and_restored(restic, store, bucket, fault, tmp_path):
    files, changes = tree(), {"large": noise(3 * MIB, "changed")}
    source = write_tree(tmp_path / "source", files)

    def restored(name, **options):
        restic("restore", "latest", f"--target={tmp_path / name}", **options)
        return read_tree(tmp_path / name / source.relative_to("/"))

    restic("init")
    restic("backup", source)
    fault()
    assert_same(restored("first"), files)

    write_tree(source, changes)
    restic("backup", source)
    before = store.files(bucket, "repository/data/")
    restic("forget", "--keep-last=1", "--prune")
    after = store.files(bucket, "repository/data/")
    assert sum(map(len, after.values())) < 4 * MIB < sum(map(len, before.values()))
    assert "no errors were found" in restic("check", "--read-data")

    # restic names a pack by its hash, so REST must give the very bytes that it sent.
    for name, content in after.items():
        assert name.endswith(hashlib.sha256(content).hexdigest())
    repository = store.files(bucket, "repository/")
    store.put(bucket, {f"rest/{name}": content for name, content in repository.items()})
    assert_same(restored("second", folder="rest"), files | changes)
