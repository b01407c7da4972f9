from tests.cli.clusters import document, noise
from tests.cli.support import cause


def test_du_counts_a_bucket_a_folder_or_a_file(run, client, bucket):
    for key, size in (("logs", 100), ("logs/a", 1024), ("logs/b/c", 2048), ("logs-old", 1)):
        client.put_bytes(bucket, key, noise(size), code="rep-2")

    def du(place):
        found = document(run("du", place, "--json"))
        return found["files"], found["bytes"], found["stored_bytes"]

    assert du(bucket) == (4, 3173, 6346)
    assert du(f"{bucket}/logs/") == (2, 3072, 6144)
    assert du(f"{bucket}/logs") == (3, 3172, 6344)
    assert "no file or folder 'log'" in cause(run("du", f"{bucket}/log"))
    lines = run("du").stdout.decode().splitlines()
    figures = ["4", "3.1", "KiB", "6.2", "KiB"]
    assert [bucket, *figures] in [line.split() for line in lines]
    assert lines[-3].startswith("Total") and lines[-1].startswith("Free: about")
    listed = {line.split()[0]: line.split() for line in run("ls").stdout.decode().splitlines()}
    assert listed[bucket][-5:] == figures
    assert b"of files under" in run("status").stdout
