import json
import logging
import signal
import socket
import stat
import sys
from pathlib import Path

import pytest

from fullrank_cli.daemon.logs import PlainLines
from tests.cli.clusters import SECRET, answer, document, serving
from tests.cli.inline import fullrank
from tests.cli.support import cause, finish, spawned, with_terminal_stderr

pytestmark = pytest.mark.slow

WITH_SECRET = {"FULLRANK_SECRET": SECRET}
NO_C_KERNEL = "import sys; sys.modules['fullrank.kernel._native'] = None"


@pytest.fixture
def with_prelude(tmp_path_factory):
    """Return an environment in which each interpreter runs this Python first."""

    def environment(prelude):
        folder = tmp_path_factory.mktemp("prelude")
        (folder / "sitecustomize.py").write_text(prelude)
        return {**WITH_SECRET, "PYTHONPATH": str(folder)}

    return environment


def test_a_gateway_and_a_node_serve_a_client_and_restore_their_catalog(tmp_path):
    (tmp_path / "secret").write_bytes(f"\ufeff{SECRET}\r\n".encode())
    home = tmp_path / "fullrank"
    env = {"XDG_DATA_HOME": str(tmp_path), **WITH_SECRET}
    node_words = ["--data", f"{tmp_path}/node", "--secret-file", f"{tmp_path}/secret"]
    with serving("node", *node_words, "--init", "--zone", "east") as (_, node):
        assert node["url"].startswith("http://127.0.0.1:")
        with serving("gateway", "--node", node["url"], env=env) as (process, gateway):
            assert stat.S_IMODE((home / "cluster.json").stat().st_mode) == 0o600
            token = json.loads((home / "cluster.json").read_text())["token"]
            assert Path(gateway["token_in"]).read_text().strip() == token
            assert answer("put", __file__, "default/a", "--code=rep-1", env=env)["size"]
            assert [each["zone"] for each in answer("nodes", env=env)["nodes"]] == ["east"]
            assert "is in use" in cause(spawned("gateway", "--port=0", env=env))
            assert (home / "cluster.json").exists()
            process.send_signal(signal.SIGINT)
            result = finish(process)
            assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
        assert not (home / "cluster.json").exists()
        (home / "catalog.db").unlink()
        watched = with_terminal_stderr("catalog", "rebuild", "--json", env=env)
        assert (document(watched)["files"], b"Restoring the files" in watched.stderr) == (1, True)
        elsewhere = ["--data", f"{tmp_path}/other", "--node", node["url"]]
        assert "no cluster secret" in cause(fullrank("catalog", "rebuild", *elsewhere))
        assert document(spawned("catalog", "rebuild", *elsewhere, "--json", env=env))["files"] == 1


def test_a_node_stays_light_owns_its_directory_and_stops_cleanly(tmp_path):
    words = ["node", "--data", str(tmp_path), "--init"]
    with serving(*words, env=WITH_SECRET) as (process, _):
        second = spawned(*words, "--port=0", env=WITH_SECRET)
        assert f"in use by process {process.pid}" in cause(second)
        if sys.platform == "linux":
            status = Path(f"/proc/{process.pid}/status").read_text()
            assert int(status.partition("VmHWM:")[2].split()[0]) * 1024 < 80e6
        process.terminate()
        result = finish(process)
    assert (result.returncode, result.stderr) == (0, b"")


def test_a_node_says_when_numpy_stands_in(tmp_path, with_prelude):
    words = ["node", "--data", str(tmp_path), "--init"]
    with serving(*words, env=with_prelude(NO_C_KERNEL)) as (process, ready):
        assert ready["kernel"].startswith("numpy")
        assert b"Coding runs on numpy" in process.stderr.readline()


@pytest.mark.parametrize(
    ("words", "env", "expected"),
    [
        (["--init"], {}, "Set FULLRANK_SECRET"),
        (["--init"], {"FULLRANK_SECRET": "short"}, "at least 16"),
        (["--init", "--secret-file=absent"], {}, "absent cannot be read"),
        (["--init", "--host="], WITH_SECRET, "not a host"),
        ([], WITH_SECRET, "pass --init"),
    ],
)
def test_a_node_that_is_set_up_wrongly_makes_nothing(tmp_path, words, env, expected):
    result = spawned("node", "--data=node", "--port=0", *words, env=env, cwd=tmp_path)
    assert expected in cause(result)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", [["node", "--init"], ["gateway"], ["up"]])
def test_a_port_in_use_and_an_unwritable_directory_are_one_line(tmp_path, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = spawned(*words, f"--data={tmp_path}/a", f"--port={port}", env=WITH_SECRET)
    assert f"Port {port} on 127.0.0.1 is in use" in cause(result)
    # Permissions do not stop root, and a file in the way stops everybody.
    (tmp_path / "file").touch()
    result = spawned(*words, f"--data={tmp_path}/file/a", "--port=0", env=WITH_SECRET)
    assert "cannot be written" in cause(result)


@pytest.mark.parametrize(
    ("words", "mark", "owner"),
    [
        (["up", "--port=0"], "catalog.db", "gateway"),
        (["up", "--port=0"], "node.json", "node"),
        (["gateway", "--port=0"], "roster", "up"),
        (["node", "--port=0", "--init"], "roster", "up"),
        (["catalog", "rebuild"], "node.json", "node"),
    ],
)
def test_another_commands_directory_is_left_alone(tmp_path, monkeypatch, words, mark, owner):
    if words[0] == "node":
        # Were it accepted, a node would run for ever in the tests' process.
        monkeypatch.delattr("fullrank_cli.commands.servers.become")
    (tmp_path / mark).touch()
    result = fullrank(*words, f"--data={tmp_path}", env=WITH_SECRET)
    assert f"belongs to `fullrank {owner}`" in cause(result)
    assert [path.name for path in tmp_path.iterdir()] == [mark]


def test_a_rebuild_with_no_cluster_says_how_to_name_one():
    assert "--data" in cause(fullrank("catalog", "rebuild"))


def test_a_log_record_is_one_inert_line():
    record = logging.makeLogRecord({"msg": "Key %s", "args": ("a\nERROR \x1b[2J",)})
    assert PlainLines().format(record).endswith(" Key a\\nERROR \\x1b[2J")
