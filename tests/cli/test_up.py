import json
import os
import re
import shutil
import signal
import stat
import subprocess

import httpx
import pytest

from fullrank.errors import SetupError
from fullrank_cli.client.api import Client
from fullrank_cli.launcher import LocalCluster
from tests.blocking import BlockingClient
from tests.cli.clusters import (
    answer,
    document,
    fetch,
    is_alive,
    pids_of,
    serving,
    store,
    wait_until,
)
from tests.cli.inline import fullrank
from tests.cli.support import DEADLINE, cause, finish, spawned, started


def ids(description):
    return [node["id"] for node in description["nodes"]]


def credentials_in(data):
    published = json.loads((data / "cluster.json").read_text())
    secret = (data / "gateway" / "secret").read_text().strip()
    return [published["token"], published["secret_key"], secret]


def sign_in(link):
    url, _, code = link.partition("/#code=")
    headers = {"Authorization": f"Bearer {code}"}
    return httpx.post(f"{url}/v1/sign-in", headers=headers, trust_env=False)


@pytest.mark.slow
def test_the_json_of_up_names_the_file_with_the_credentials_and_holds_none(tmp_path):
    with started("up", "--nodes=1", f"--data={tmp_path}", "--port=0", "--json") as process:
        line = process.stdout.readline()
        assert json.loads(line)["cluster_file"] == str(tmp_path / "cluster.json")
        credentials = credentials_in(tmp_path)
        process.terminate()
        result = finish(process)
    assert not [x for x in credentials if x.encode() in line + result.stdout + result.stderr]


def test_the_printed_commands_work_and_ctrl_c_stops_everything(tmp_path):
    data = tmp_path / "it's here"
    with started("up", "--nodes=2", f"--data={data}", "--port=0", process_group=0) as process:
        lines = []
        while b"Ctrl-C" not in (line := process.stdout.readline()):
            assert line, process.stderr.read()
            lines.append(line.decode())
        published = (data / "cluster.json").read_bytes()
        assert stat.S_IMODE((data / "cluster.json").stat().st_mode) == 0o600
        assert any(line.startswith(f"S3: {json.loads(published)['s3_url']}.") for line in lines)

        assert not [x for x in credentials_in(data) if x in "".join(lines)]
        (printed,) = (line.split()[1] for line in lines if line.startswith("Console: "))
        assert "#code=local-" in printed
        for link in (printed, answer("console", f"--data={data}")["url"]):
            assert sign_in(link).json() == {"token": json.loads(published)["token"]}
            assert sign_in(link).status_code == 401

        second = fullrank("up", f"--data={data}", "--port=0")
        assert f"in use by process {process.pid}" in cause(second)
        assert "in use" in cause(fullrank("catalog", "rebuild", f"--data={data}"))
        assert (data / "cluster.json").read_bytes() == published

        commands = [line for line in lines if line.startswith("  ")]
        script = "".join(line for line in commands if shutil.which("curl") or "curl" not in line)
        env = os.environ | {"no_proxy": "*"}
        shell = subprocess.run(
            ["sh", "-ec", script], capture_output=True, env=env, timeout=DEADLINE
        )
        assert shell.returncode == 0, shell.stderr
        assert b"Stored default/hello.txt" in shell.stdout

        os.killpg(process.pid, signal.SIGINT)
        result = finish(process)
    assert (result.returncode, result.stderr) == (0, b"")
    assert not any(map(is_alive, pids_of(json.loads(published))))
    assert not (data / "cluster.json").exists()


@pytest.mark.slow
def test_a_killed_cluster_leaves_no_process_and_comes_back_from_its_nodes_alone(tmp_path):
    env = {"XDG_DATA_HOME": str(tmp_path)}
    with serving("up", "--nodes=2", env=env) as (process, first):
        with BlockingClient(first["url"], first["token"]) as client:
            store(client, "default", "kept", b"kept")
        process.kill()
        wait_until(lambda: not any(map(is_alive, pids_of(first))))

    for name in ("gateway", "roster"):
        shutil.rmtree(tmp_path / "fullrank" / name)
    assert document(spawned("catalog", "rebuild", "--json", env=env))["files"] == 1
    assert not (tmp_path / "fullrank" / "cluster.json").exists()

    with serving("up", "--nodes=1", env=env) as (process, second):
        assert b"Starting all 2 nodes" in process.stderr.readline()
        assert ids(second) == ids(first)
        # The token was lost with the gateway's directory.
        assert second["secret_key"] not in (first["secret_key"], None)

        victim = second["nodes"][0]
        os.kill(victim["pid"], signal.SIGKILL)
        report = f"Node 1 ({victim['id']}) was killed by SIGKILL".encode()
        assert any(report in line for line in process.stderr)
        assert fullrank("get", "default/kept", "-", env=env).stdout == b"kept"

        os.kill(second["gateway_pid"], signal.SIGKILL)
        result = finish(process)
    assert result.returncode == 1
    assert b"The gateway was killed by SIGKILL" in result.stderr
    assert not any(map(is_alive, pids_of(second)))


@pytest.mark.slow
def test_a_wiped_or_damaged_node_is_left_out_until_it_is_replaced_as_advised(tmp_path):
    with LocalCluster(tmp_path, nodes=3) as cluster, BlockingClient.of(cluster) as client:
        store(client, "default", "kept", b"kept", code="rep-3")
    (_, damaged, wiped), token = cluster.nodes, cluster.token
    shutil.rmtree(wiped.directory)
    (damaged.directory / "node.json").write_text("{")
    (damaged.directory / "node.copy").unlink()

    log = []
    with LocalCluster(tmp_path, log=log.append) as cluster, BlockingClient.of(cluster) as client:
        assert ([node.number for node in cluster.nodes], cluster.token) == ([1], token)
        assert fetch(client, "default", "kept") == b"kept"
    assert not wiped.directory.exists()
    advice = [line for line in log if "is left out" in line]
    assert "is damaged" in advice[0]
    assert "has been wiped" in advice[1]

    for line in advice:
        subprocess.run(re.search("`(rm .*?)`", line)[1], shell=True, check=True)
    with serving("up", f"--data={tmp_path}", "--nodes=4") as (process, ready):
        assert len(set(ids(ready)) - {damaged.id, wiped.id}) == 4
        for line in advice:
            answer(*re.search("`fullrank (repair .*?)`", line)[1].split(), f"--data={tmp_path}")
        with BlockingClient(ready["url"], ready["token"]) as client:
            assert client.status()["state"] == "ok"
            assert client.layout("default", "kept")["survives"] == 2
        process.terminate()
        assert finish(process).returncode == 0


def test_a_cluster_none_of_whose_nodes_starts_is_not_ready(tmp_path):
    (tmp_path / "roster").mkdir()
    (tmp_path / "roster" / "1").write_text("0123456789abcdef")
    with pytest.raises(SetupError, match=r"No node .* not mounted"), LocalCluster(tmp_path):
        pass
    assert not (tmp_path / "nodes").exists()


def test_an_unavailable_cluster_is_not_called_ready(tmp_path, monkeypatch):
    async def status(self):
        return {"state": "unavailable", "problems": ["The catalog is behind."]}

    monkeypatch.setattr(Client, "status", status)
    monkeypatch.setattr(LocalCluster, "next_death", lambda self: signal.raise_signal(signal.SIGINT))
    shown = fullrank(
        "up", f"--data={tmp_path}", "--nodes=1", "--port=0", "--s3-port=0"
    ).stdout.decode()
    assert "is unavailable. The catalog is behind." in shown
    assert "ready" not in shown


def test_a_start_that_fails_is_one_line_and_removes_a_stale_file(tmp_path):
    (tmp_path / "cluster.json").write_text("{}")
    words = ["up", f"--data={tmp_path}", "--port=0"]
    result = fullrank(*words, "--nodes=1", env={"FULLRANK_KERNEL": "abacus"})
    assert "FULLRANK_KERNEL is 'abacus'" in cause(result)
    assert not (tmp_path / "cluster.json").exists()
    assert "1 to 256 nodes" in cause(fullrank(*words, "--nodes=0"))
