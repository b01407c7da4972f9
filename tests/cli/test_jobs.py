"""The commands that start, follow and cancel jobs, and those that report on the nodes."""

import signal
import sqlite3
import stat
from contextlib import closing
from dataclasses import replace

import pytest

from fullrank_cli.client.api import Client
from fullrank_cli.launcher import LocalCluster
from fullrank_cli.sandbox import STILL
from fullrank_cli.sandbox.drills.bit_rot import copies_of
from tests.cli.clusters import (
    FIGURES,
    against,
    document,
    empty,
    fetch,
    holders,
    noise,
    revive,
    states,
    store,
    wait_until,
)
from tests.cli.support import cause, spawned

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    tuning = replace(STILL, garbage_delay=1)
    directory = tmp_path_factory.mktemp("jobs")
    with LocalCluster(directory, nodes=4, tuning=tuning, allow_faults=True) as running:
        yield running


@pytest.fixture(autouse=True)
def emptied_afterwards(cluster, client):
    yield
    revive(cluster, client)
    client.end_maintenance(None)
    empty(client)


def stored_piece(cluster, client, key, index):
    extent = client.layout("default", key)["extents"][0]
    node = cluster.node(extent["pieces"][index]["node"])
    (piece,) = copies_of(node.directory, extent["id"], index)
    return piece


def codes(client, bucket):
    return {file["key"]: file["code"] for file in client.files(bucket)}


def test_a_scrub_says_what_it_found_and_repaired(cluster, client, run):
    store(client, "default", "file", noise(500_000), code="mds-2-2")
    stored_piece(cluster, client, "file", 0).overwrite(b"rot")
    stored_piece(cluster, client, "file", 3).delete()
    result = run("scrub")
    assert (result.returncode, result.stderr) == (0, b"")
    assert b"1 damaged, 1 missing" in result.stdout
    again = document(run("scrub", "--json"))
    assert again.keys() >= FIGURES
    assert (again["checked_pieces"], again["damaged_pieces"], again["missing_pieces"]) == (4, 0, 0)

    _, first = document(run("jobs", "--limit=2", "--json"))["jobs"]
    assert first["rebuilt_pieces"] == 2
    assert run("jobs", "show", first["id"]).stdout == result.stdout
    assert b"checked 4 pieces, rebuilt 2 pieces" in run("jobs").stdout
    assert b"had ended already" in run("jobs", "cancel", first["id"]).stdout


def test_a_lost_file_fails_a_scrub_and_a_recode_and_its_name_stays_text(cluster, client, run):
    key = "[red]\x1b[2J"
    store(client, "default", key, code="rep-1")
    stored_piece(cluster, client, key, 0).delete()
    for words in (["scrub"], ["recode", f"default/{key}", "--code=rep-2"]):
        result = run(*words)
        assert result.returncode == 1
        assert b"Unreadable: default/[red]\\x1b[2J" in result.stdout
        assert b"1 file cannot be" in result.stderr
    assert b"\x1b" not in run("jobs").stdout


def test_recode_takes_a_file_a_folder_or_a_bucket(client, bucket, run):
    for key in ("logs/a", "logs-old/b", "top"):
        store(client, bucket, key, key.encode(), code="rep-2")

    def default_code():
        return {each["name"]: each["code"] for each in client.buckets()}[bucket]

    assert "Add -r" in cause(run("recode", f"{bucket}/logs", "--code=rep-3"))
    assert "no file or folder" in cause(run("recode", f"{bucket}/absent/", "--code=rep-3"))
    assert b"1 of 1 file" in run("recode", f"{bucket}/top", "--code=mds-2-1").stdout
    assert run("recode", "-r", f"{bucket}/logs", "--code=rep-3").returncode == 0
    assert codes(client, bucket) == {"logs/a": "rep-3", "logs-old/b": "rep-2", "top": "mds-2-1"}
    again = document(run("recode", f"{bucket}/logs/", "--code=rep-3", "--json"))
    assert (again["total_files"], again["skipped_files"], default_code()) == (1, 1, None)

    assert b"all of the bucket" in run("recode", f"{bucket}/", "--code=mds-2-1").stderr
    assert set(codes(client, bucket).values()) == {default_code()} == {"mds-2-1"}
    assert fetch(client, bucket, "logs/a") == b"logs/a"


@pytest.mark.parametrize(
    ("words", "status", "expected"),
    [
        (["recode", "default", "--code="], 2, "empty"),
        (["recode", "default"], 2, "name the new code"),
        (["recode", "--code=rep-2"], 2, "either a REMOTE or --at-risk"),
        (["recode", "default", "--at-risk"], 2, "either a REMOTE or --at-risk"),
        (["recode", "", "--code=rep-2"], 1, "names no bucket"),
        (["recode", "default", "--code=mds-10-4"], 1, "needs 14 nodes"),
        (["drill", "node-loss", "--code= "], 2, "empty"),
        (["drill", "node-loss", "--node="], 2, "empty"),
        (["drill", "node-loss"], 1, "nothing to drill"),
        (["drill", "bit-rot"], 1, "Add --sandbox"),
        (["drill", "bit-rot", "--sandbox", "--node=abcdef"], 2, "nodes of its own"),
        (["drill", "bit-rot", "--sandbox", "--code=nothing"], 1, "nothing"),
        (["maintenance", "on", ""], 2, "empty"),
        (["maintenance", "on", "--for=0"], 2, "too short"),
        (["maintenance", "on", "--for=31d"], 2, "too long"),
        (["maintenance", "off", "--for=1h"], 2, "goes with 'on'"),
        (["maintenance"], 2, "Choose from: on, off."),
        (["jobs", "stop"], 2, "]': 'stop' is not one of"),
        (["drain", "nobody"], 1, "No node matches"),
        (["jobs", "cancel"], 2, "name the job"),
        (["jobs", "cancel", "absent"], 1, "There is no job"),
        (["catalog", "backup", "-", "--json"], 2, "cannot share stdout"),
    ],
)
def test_bad_input_is_one_line(run, words, status, expected):
    assert expected in cause(run(*words), status)


def test_a_drain_empties_a_node_until_it_is_undone(cluster, client, run):
    store(client, "default", "file", code="rep-2")
    node = holders(cluster, client, "default", "file")[0]
    result = run("drain", node.id[:6])
    assert result.returncode == 0, result.stderr
    assert f"Node {node.id} is drained".encode() in result.stdout
    assert node not in holders(cluster, client, "default", "file")
    assert document(run("drain", node.url, "--undo", "--json"))["state"] == "up"


def test_ctrl_c_leaves_the_job_running_and_a_cancelled_job_fails(cluster, client, run, monkeypatch):
    # A read under way keeps the node's piece in use, and so the drain from ending.
    store(client, "default", "held", noise(40 << 20), code="rep-3")
    node = holders(cluster, client, "default", "held")[0]
    wait = Client.wait
    with client.get("default", "held"):
        monkeypatch.setattr(Client, "wait", lambda *_: signal.raise_signal(signal.SIGINT))
        result = run("drain", node.id)
        (job,) = (
            job for job in client.jobs() if (job["kind"], job["state"]) == ("drain", "running")
        )
        assert result.returncode == 130
        assert f"`fullrank jobs cancel {job['id']}`".encode() in result.stderr

        def cancel_first(self, job, watcher):
            cancelled = spawned("jobs", "cancel", job["id"], env=against(cluster))
            assert b"is cancelled" in cancelled.stdout
            return wait(self, job, watcher)

        monkeypatch.setattr(Client, "wait", cancel_first)
        result = run("drain", node.id, "--json")
    assert document(result, 1)["id"] == job["id"]
    assert result.stderr == b"fullrank: The drain was cancelled.\n"
    assert states(client)[node.id] == "up"


def test_maintenance_and_status_say_which_node_is_safe_to_stop(cluster, client, run):
    store(client, "default", "frail", code="rep-1")
    (needed,) = holders(cluster, client, "default", "frail")
    spare = next(node for node in cluster.nodes if node is not needed)
    assert b"NOT safe to stop" in run("maintenance", "on", needed.url, "--for=2h").stdout
    assert b"It is safe to stop" in run("maintenance", "on", spare.id).stdout
    shown = run("status").stdout.decode()
    assert f"any one node but {needed.id}" in shown
    assert f"Node {needed.id} is in maintenance for 120 minutes" in shown
    assert "no further loss" in shown
    assert run("nodes").stdout.count(b"is in maintenance until") == 2

    (node,) = document(run("maintenance", "off", needed.id, "--json"))["nodes"]
    assert (node["id"], node["maintenance_until"]) == (needed.id, None)
    everyone = document(run("maintenance", "on", "--json"))["nodes"]
    assert [bool(node["maintenance_until"]) for node in everyone] == [True] * 4
    assert b"Every node is in maintenance" in run("nodes").stdout


def test_a_live_drill_reports_traffic_and_changes_nothing(cluster, client, run):
    store(client, "default", "file", noise(500_000), code="mds-2-1")
    before = client.layout("default", "file")
    victim, helper, _ = holders(cluster, client, "default", "file")
    job = document(run("drill", "node-loss", "--node", victim.id, "--json"))
    assert job.keys() >= FIGURES
    assert (job["passed"], job["read_bytes"]) == (True, 500_000)
    assert job["helper_bytes"] == 2 * job["rebuilt_bytes"] > 0
    shown = run("drill", "node-loss", "--node", victim.id).stdout.decode()
    assert all(word in shown for word in ("mds-2-1", helper.id, "Passed"))
    assert client.layout("default", "file") == before


def test_a_live_drill_warns_of_no_spare_and_fails_on_a_file_that_would_be_lost(client, run):
    store(client, "default", "wide", code="mds-2-2")
    store(client, "default", "frail", code="rep-1")
    result = run("drill", "node-loss", "--code=mds-2-2", "--json")
    assert document(result)["passed"]
    assert b"No spare node could take 1 piece" in result.stderr
    result = run("drill", "node-loss", "--code=rep-1", "--json")
    assert (document(result, 1)["passed"], document(result, 1)["lost"]) == (
        False,
        ["default/frail"],
    )
    assert b"1 file would be lost" in result.stderr


def test_a_scrub_warns_of_the_pieces_that_it_skipped(cluster, client, run):
    store(client, "default", "file", code="mds-2-2")
    cluster.kill_node(cluster.nodes[0])
    wait_until(lambda: "down" in states(client).values())
    result = run("scrub", "--json")
    assert document(result)["skipped_pieces"] == 1
    assert b"skipped 1 piece" in result.stderr


def test_a_backup_is_a_private_and_whole_catalog(cluster, client, run, tmp_path):
    copy = tmp_path / "copy.db"
    copy.write_text("older")
    copy.chmod(0o644)
    assert document(run("catalog", "backup", copy, "--json"))["size"] == copy.stat().st_size
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600
    with closing(sqlite3.connect(copy)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT count(*) FROM nodes").fetchall() == [(4,)]
    assert run("catalog", "backup", "-").stdout.startswith(b"SQLite format 3")

    kept = copy.read_bytes()
    assert run("catalog", "backup", copy, "--token=wrong").returncode == 1
    assert copy.read_bytes() == kept
    own = cluster.gateway_directory / "catalog.db"
    assert "gateway's own catalog" in cause(run("catalog", "backup", own))
