import asyncio
import gzip
import os
import signal
import socket
import urllib.request

import pytest

from fullrank.errors import FullrankError
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import RefusedError
from fullrank_cli.transfers.uploads import upload
from tests.cli.clusters import against, document, fetch, keys, noise, store
from tests.cli.support import DEADLINE, cause, spawned, started, with_terminal_stderr

ODD_KEYS = ["/x", "x/", "a//b", "a/b", "a/../b", "..", "foo\\bar", "%231", "a+b c?#", "é\n\x1b[2J"]


def send(client, source, bucket, on_chunk):
    remote = Remote(bucket, "file")
    client.run(upload, client.client, source, remote, name="file", code=None, on_chunk=on_chunk)


def test_a_file_goes_up_under_its_name_and_comes_down_into_a_folder(run, bucket, tmp_path):
    content = noise(3_000_000)
    (tmp_path / "page.html").write_bytes(content)
    stored = document(run("put", tmp_path / "page.html", bucket, "--code", "mds-2-1", "--json"))
    assert (stored["key"], stored["code"]) == ("page.html", "mds-2-1")
    assert stored["content_type"] == "text/html"
    got = document(run("get", f"{bucket}/page.html", f"{tmp_path}/new/", "--json"))
    assert got["size"] == len(content)
    assert (tmp_path / "new" / "page.html").read_bytes() == content


@pytest.mark.parametrize("size", [0, 2_500_000])
def test_stdin_goes_up_and_comes_down_on_stdout(cluster, bucket, size):
    env = against(cluster)
    assert spawned("put", "-", f"{bucket}/piped", feed=noise(size), env=env).returncode == 0
    result = spawned("get", f"{bucket}/piped", "-", env=env)
    assert (result.returncode, result.stdout, result.stderr) == (0, noise(size), b"")


def test_odd_keys_stay_distinct_and_stay_text(run, client, bucket):
    for key in ODD_KEYS:
        store(client, bucket, key, key.encode())
    assert keys(client, bucket) == sorted(ODD_KEYS)
    assert [fetch(client, bucket, key).decode() for key in ODD_KEYS] == ODD_KEYS
    assert run("get", f"{bucket}//x", "-").stdout == b"/x"
    lines = run("ls", "-r", bucket).stdout.decode().split("\n")[:-1]
    assert len(lines) == len(ODD_KEYS)
    assert all(line.isprintable() for line in lines)
    assert run("rm", f"{bucket}/a/../b").returncode == 0
    assert set(ODD_KEYS) - set(keys(client, bucket)) == {"a/../b"}


def test_a_file_with_a_content_encoding_is_not_decompressed(cluster, client, bucket):
    packed = gzip.compress(b"text" * 100)
    headers = {"Authorization": f"Bearer {cluster.token}", "Content-Encoding": "gzip"}
    request = urllib.request.Request(f"{cluster.url}/v1/files/{bucket}/z", packed, headers)
    request.method = "PUT"
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
    assert fetch(client, bucket, "z") == packed


def test_a_refusal_comes_before_any_of_a_huge_file_is_read(client, bucket):
    asked = []
    chunks = (asked.append(part) or b"x" for part in range(10))
    with pytest.raises(RefusedError, match="nonsense"):
        client.put(bucket, "huge", chunks, 1 << 39, code="nonsense")
    assert not asked


def test_a_file_that_shrinks_while_it_is_read_is_not_stored(client, bucket, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(noise(3_000_000))
    store(client, bucket, "file", b"old")
    with path.open("rb") as source, pytest.raises(FullrankError, match="shrank"):
        shrink = lambda chunk: os.truncate(path, 1_500_000)  # noqa: E731
        send(client, source, bucket, on_chunk=shrink)
    assert fetch(client, bucket, "file") == b"old"


def test_a_read_that_fails_is_not_taken_for_the_end(client, bucket):
    ours, theirs = socket.socketpair()
    with ours, theirs, ours.makefile("rb") as source:
        theirs.sendall(b"the start")
        # A socket that is closed with bytes unread resets its peer.
        ours.sendall(b"unread")
        theirs.close()
        with pytest.raises(FullrankError, match="cannot be read"):
            send(client, source, bucket, on_chunk=len)
    assert keys(client, bucket) == []


def test_a_source_that_would_block_is_waited_for(client, bucket):
    ours, theirs = socket.socketpair()

    def later(chunk):
        if chunk == b"the start":
            asyncio.get_running_loop().call_later(0.02, theirs.sendall, b" and the end")
        else:
            theirs.close()

    with ours, theirs, ours.makefile("rb") as source:
        ours.setblocking(False)
        theirs.sendall(b"the start")
        send(client, source, bucket, on_chunk=later)
    assert fetch(client, bucket, "file") == b"the start and the end"


def test_a_device_that_the_loop_cannot_watch_is_read(run, client, bucket):
    assert document(run("put", os.devnull, f"{bucket}/empty", "--json"))["size"] == 0


def test_ctrl_c_stops_an_upload_from_a_silent_pipe_and_stores_nothing(cluster, client, bucket):
    with started("put", "-", f"{bucket}/file", env=against(cluster)) as process:
        # More than a pipe holds, so the upload has begun.
        process.stdin.write(bytes(2 << 20))
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.wait(DEADLINE) == 130
        assert process.stderr.read() == b"fullrank: Interrupted.\n"
    assert keys(client, bucket) == []


@pytest.mark.parametrize(
    ("end", "status", "said"),
    [
        (lambda process: process.send_signal(signal.SIGINT), 130, b"fullrank: Interrupted.\n"),
        (lambda process: process.stdout.close(), 141, b""),
    ],
    ids=["Ctrl-C", "closed pipe"],
)
def test_a_download_whose_reader_has_stalled_can_be_ended(
    cluster, client, bucket, end, status, said
):
    store(client, bucket, "file", bytes(4 << 20))
    with started("get", f"{bucket}/file", "-", env=against(cluster)) as process:
        assert process.stdout.read(1)
        end(process)
        assert (process.wait(DEADLINE), process.stderr.read()) == (status, said)


def test_a_stream_that_fails_is_not_stored(client, bucket):
    def chunks():
        yield noise(100_000)
        raise OSError("The disk failed")

    with pytest.raises(OSError, match="The disk failed"):
        client.put(bucket, "file", chunks())
    assert keys(client, bucket) == []


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["put", "-", "default/x", "--code", "mds-10-4"], "needs 14 nodes"),
        (["put", "-", "absent/x"], "There is no bucket 'absent'"),
        (["put", "-", "default/"], "Standard input has no name"),
        (["put", "-", "default/\udcff"], "is not UTF-8"),
        (["put", ".", "default"], "Pass -r"),
        (["put", "absent", "default"], "absent: No such file"),
        (["get", "default/absent", "out/"], "There is no file 'absent'"),
        (["get", "default/a/..", "."], "ends in no file name"),
        (["get", "-r", "default/absent", "out"], "There is no file or folder 'absent'"),
        (["rm", "default"], "names a bucket and no file"),
        (["ls", "default/absent"], "There is no file or folder 'absent'"),
        (["stat", "/x"], "names no bucket"),
        (["mb", "Upper"], "is not a bucket name"),
        (["repair", "--node", "nobody"], "No node matches"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(run, tmp_path, words, expected):
    assert expected in cause(run(*words, cwd=tmp_path))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("end", ["", "/"])
def test_a_folder_given_as_a_file_is_called_a_folder(run, client, bucket, end):
    store(client, bucket, "logs/1")
    place = f"{bucket}/logs{end}"
    assert "is a folder. Pass -r" in cause(run("get", place, "-"))
    assert "is a folder. Pass -r" in cause(run("rm", place))
    assert "is a folder. `fullrank ls`" in cause(run("stat", place))
    assert "There is no file" in cause(run("rm", f"{bucket}/log{end}"))
    assert keys(client, bucket) == ["logs/1"]


def test_a_progress_bar_shows_on_a_terminal(cluster, client, bucket, tmp_path):
    store(client, bucket, "file", noise(100_000))
    words = ("get", f"{bucket}/file", str(tmp_path), "--data", str(cluster.directory))
    result = with_terminal_stderr(*words)
    assert result.returncode == 0
    assert b"97.7/97.7 KiB" in result.stderr


def test_a_bucket_is_made_listed_and_removed_once_empty(run, client):
    assert document(run("mb", "made", "--code", "rep-2", "--json"))["code"] == "rep-2"
    assert [b"made", b"rep-2"] in [line.split()[:2] for line in run("ls").stdout.splitlines()]
    assert store(client, "made", "file")["code"] == "rep-2"
    assert "not empty" in cause(run("rb", "made"))
    client.delete("made", "file")
    assert document(run("rb", "made", "--json")) == {"name": "made"}
    assert "made" not in [bucket["name"] for bucket in document(run("ls", "--json"))["buckets"]]


def test_ls_shows_one_level_of_a_folder(run, client, bucket):
    for key in ("a", "a/1", "a/b/2", "ab"):
        store(client, bucket, key)
    listing = document(run("ls", f"{bucket}/a", "--json"))
    assert [file["key"] for file in listing["files"]] == ["a", "a/1"]
    assert listing["prefixes"] == ["a/b/"]


def test_stat_status_and_nodes_name_the_nodes(run, cluster, client, bucket):
    store(client, bucket, "file", code="mds-2-2")
    for words in (["stat", f"{bucket}/file"], ["nodes"]):
        shown = run(*words).stdout.decode()
        assert all(node.id in shown for node in cluster.nodes)
    assert document(run("stat", f"{bucket}/file", "--json"))["survives"] == 2
    assert b"4 up, 0 down" in run("status").stdout
