import json
import os
import signal

import pytest

from fullrank.errors import FullrankError
from fullrank_cli.client.api import Client
from fullrank_cli.launcher import LocalCluster
from fullrank_cli.sandbox.demo import Trial
from tests.cli.clusters import is_alive, noise, pids_of, revive, store
from tests.cli.support import cause, finish, spawned, started

pytestmark = pytest.mark.slow


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "input").write_bytes(noise(1 << 20))
    return tmp_path / "scratch"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalCluster(tmp_path_factory.mktemp("trials"), nodes=5, allow_faults=True) as running:
        yield running


def test_the_demo_measures_each_codes_repair_traffic(tmp_path, scratch):
    result = spawned("demo", f"{tmp_path}/input", env={"TMPDIR": str(scratch)})
    assert result.returncode == 0, result.stderr
    lines = [line.split() for line in result.stdout.decode().splitlines()]
    rows = {row[0]: (row[1], row[2], row[7]) for row in lines if "losses" in row}
    assert rows == {
        "mds-4-2": ("1.50", "2", "4.00"),
        "lrc-4-2-2": ("2.00", "3", "3.00"),
        "msr-4-2": ("1.50", "2", "2.50"),
    }
    assert b"kk-16-14 corrected 1 transfer, and 0 had to be sent again" in result.stdout
    assert not list(scratch.iterdir())


def test_ctrl_c_leaves_no_process_and_no_file(tmp_path, scratch):
    env = {"TMPDIR": str(scratch)}
    options = {"env": env, "process_group": 0}
    with started("demo", f"{tmp_path}/input", **options) as process:
        assert b"mds-4-2\n" in process.stdout
        (published,) = scratch.glob("*/cluster/cluster.json")
        pids = pids_of(json.loads(published.read_text()))
        assert len(set(pids)) == 13
        os.killpg(process.pid, signal.SIGINT)
        result = finish(process)
    assert (result.returncode, result.stderr) == (130, b"fullrank: Interrupted.\n")
    assert not any(map(is_alive, pids))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("name", "expected"), [("absent", "No such file"), (".", "a directory")])
def test_an_unreadable_file_is_one_line(tmp_path, scratch, name, expected):
    assert expected in cause(spawned("demo", name, env={"TMPDIR": str(scratch)}, cwd=tmp_path))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("content", "traffic"), [(b"", None), (b"x", 2)])
def test_an_empty_or_tiny_file_gets_through_a_round(cluster, client, tmp_path, content, traffic):
    (tmp_path / "input").write_bytes(content)
    figures = client.run(Trial(cluster, client.client, "mds-2-2", print).run, tmp_path / "input")
    assert (figures.size, figures.repair_traffic) == (len(content), traffic)


def test_other_bytes_than_those_stored_fail_the_round(cluster, client, tmp_path, monkeypatch):
    get = Client.get
    revive(cluster, client)
    store(client, "default", "other", b"y")
    monkeypatch.setattr(Client, "get", lambda self, bucket, key: get(self, bucket, "other"))
    (tmp_path / "input").write_bytes(b"x")
    with pytest.raises(FullrankError, match="differ"):
        client.run(Trial(cluster, client.client, "mds-2-2", print).run, tmp_path / "input")
