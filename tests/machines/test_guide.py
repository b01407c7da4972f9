"""The guides to several machines and to security, followed with real processes on one machine."""

import json
import re
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from fullrank_cli.settings import GATEWAY, NODE, resolve
from tests.blocking import BlockingClient
from tests.cli.clusters import answer, fetch, noise, store, wait_until
from tests.cli.inline import fullrank
from tests.cli.support import DEADLINE
from tests.machines.units import ROOT, UNITS, relocated, running_unit

NEW = "the-cluster-secret-that-follows"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def test_the_example_settings_suit_both_servers():
    gateway, node = (resolve(each, str(UNITS / "fullrank.toml")) for each in (GATEWAY, NODE))
    assert node["gateway"] == [f"https://{gateway['advertise']}:{gateway['port']}"]
    assert "s3_port" in gateway.origins
    assert node["tls_cert"] == gateway["tls_cert"] == UNITS / "machine.crt"


@pytest.mark.slow
@needs("systemd-analyze")
@pytest.mark.parametrize("name", ["fullrank-gateway.service", "fullrank-node@8100.service"])
def test_systemd_finds_no_fault_in_a_unit(tmp_path, name):
    (unit := tmp_path / name).write_text(
        relocated((UNITS / name.replace("8100", "")).read_text(), tmp_path)
    )
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning, and the machine's own units may have theirs.
    assert (result.returncode, "fullrank-" in result.stderr) == (0, False), result.stderr


def free_ports(count):
    """Below those that the kernel hands out, so that no connection takes one meanwhile."""
    ports = []
    for port in range(18_100, 19_000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(str(port))
        if len(ports) == count:
            break
    return ports


def install(root, port):
    """Make the credentials with the page's own commands, and adapt the example settings."""
    (etc := root / "etc").mkdir()
    script = re.search(
        r"```sh\n(.*?)```", (ROOT / "docs/start/machines.md").read_text(), re.DOTALL
    )[1]
    script = script.replace("a.example.com", "localhost")
    subprocess.run(["sh", "-ec", script], cwd=etc, check=True, capture_output=True)
    for kind in ("crt", "key"):
        (etc / f"localhost.{kind}").rename(etc / f"machine.{kind}")
    text = relocated((UNITS / "fullrank.toml").read_text(), root)
    text = text.replace("a.example.com", "localhost").replace("0.0.0.0", "127.0.0.1")
    text = text.replace(":8080", f":{port}").replace("[gateway]", f"[gateway]\nport = {port}")
    (etc / "fullrank.toml").write_text(text.replace("s3_port = 9000", "s3_port = 0"))
    return etc


@contextmanager
def checking_load(client):
    """Yield a function that waits for a whole further round. Any failed request fails the test."""
    over, rounds = threading.Event(), []

    def work():
        while not over.is_set():
            content = noise(2 << 20, len(rounds))
            store(client, "default", "load", content, code="mds-2-1")
            assert fetch(client, "default", "load") == content
            rounds.append(None)

    def await_round():
        goal = len(rounds) + 2
        wait_until(lambda: len(rounds) >= goal or (running.done() and running.result()))

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            yield await_round
        finally:
            over.set()
        running.result()


@pytest.mark.slow
@needs("openssl")
@pytest.mark.skipif(sys.platform != "linux", reason="the units are for Linux")
def test_a_cluster_from_the_guide_serves_through_a_rotation_and_a_rolling_restart(tmp_path):
    def start(port=""):
        name = "fullrank-node@.service" if port else "fullrank-gateway.service"
        return stack.enter_context(running_unit(name, tmp_path, log, port))

    def stop(unit):
        unit.process.terminate()
        assert unit.notice() == {"STOPPING": "1", "EXTEND_TIMEOUT_USEC": "50000000"}
        assert unit.process.wait(DEADLINE) == 0

    def notices():
        return " ".join(client.status()["notices"])

    own, *ports = free_ports(5)
    etc, log = install(tmp_path, own), tmp_path / "journal"
    config, old = ["--config", etc / "fullrank.toml"], (etc / "secret").read_text().strip()
    answer("init", *(tmp_path / "srv" / port for port in ports))
    with ExitStack() as stack:
        nodes, gateway = {port: start(port) for port in ports}, start()
        for unit in (*nodes.values(), gateway):
            assert unit.notice() == {"READY": "1"}
        token = answer("token", *config)["token"]
        client = stack.enter_context(
            BlockingClient(f"https://localhost:{own}", token, etc / "ca.crt")
        )
        wait_until(lambda: client.status()["nodes"]["up"] == len(ports))
        assert answer("put", __file__, "default/kept", "--data", tmp_path / "var/lib")["size"]
        key = answer("keys", "create", "--data", tmp_path / "var/lib")
        assert re.fullmatch(r"https://localhost:\d+", key["s3_url"])
        with checking_load(client) as await_round:
            (etc / "secret").write_text(f"{old}\n{NEW}\n")
            wait_until(lambda: "the old one can be removed" in notices())
            await_round()
            (etc / "secret").write_text(NEW)
            wait_until(lambda: not notices())
            for port in ports[:2]:
                stop(nodes[port])
                await_round()
                assert start(port).notice() == {"READY": "1"}
                wait_until(lambda: client.status()["nodes"]["up"] == len(ports))
        remote = ["--url", f"https://localhost:{own}", "--token", token]
        assert b"--ca-file" in fullrank("status", *remote).stderr
        # A node taken at random might hold only the small file, whose repair is no chain.
        holder = ["--node", client.layout("default", "load")["extents"][0]["pieces"][0]["node"]]
        drill = answer("drill", "node-loss", *holder, *remote, "--ca-file", etc / "ca.crt")
        assert drill["passed"]
        stop(gateway)
        # What the nodes stored under the old secret restores the catalog under the new.
        (tmp_path / "var/lib/catalog.db").unlink()
        assert answer("catalog", "rebuild", *config)["files"] == 2
    text = log.read_text()
    assert not re.search("|".join([old, NEW, token, key["secret_key"], key["token"]]), text)
    records = [json.loads(line) for line in text.splitlines()]
    assert [each for each in records if each.get("level") == "error"] == []
    upload = next(each for each in records if each.get("path") == "/v1/files/default/load")
    paths = [each["path"] for each in records if each.get("request_id") == upload["request_id"]]
    assert sum(path.startswith("/v1/put/") for path in paths) == 3
    assert any(
        each.get("request_id", "").startswith("job-") and each.get("path") == "/v1/combine"
        for each in records
    )
