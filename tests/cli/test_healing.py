"""A cluster of real processes heals, whichever of them SIGKILL takes in the middle of the work."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from fullrank_cli.launcher import LocalCluster
from fullrank_cli.sandbox import STILL
from tests.blocking import BlockingClient
from tests.cli.clusters import (
    document,
    empty,
    fetch,
    noise,
    revive,
    serving,
    states,
    store,
    wait_until,
)
from tests.cli.support import spawned

pytestmark = pytest.mark.slow

# At this rate each job here would take minutes, so it is sure to be caught in its middle.
SLOW = replace(STILL, grace=0.5, urgent_grace=0.5, repair_bandwidth=20_000)
# At this one a large piece takes a few seconds.
BRISK = replace(SLOW, repair_bandwidth=8e6)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalCluster(tmp_path_factory.mktemp("healing"), nodes=6, tuning=SLOW) as running:
        yield running


@pytest.fixture(autouse=True)
def emptied_afterwards(cluster, client):
    yield
    empty(client)
    revive(cluster, client)


def restart_gateway(cluster, tuning):
    cluster.kill_gateway()
    cluster.tuning = tuning
    cluster.start_gateway()


def tune(cluster, tuning):
    if cluster.tuning != tuning:
        restart_gateway(cluster, tuning)


def nodes_of(client, key):
    return [piece["node"] for piece in client.layout("default", key)["extents"][0]["pieces"]]


def job_under_way(client, kind, has_begun):
    found = []

    def look():
        running = (job for job in client.jobs() if (job["kind"], job["state"]) == (kind, "running"))
        found.extend(filter(has_begun, running))
        return found

    wait_until(look)
    return found[0]


def await_full_margin(client, key, content, losses=2):
    wait_until(lambda: client.layout("default", key)["survives"] == losses)
    assert fetch(client, "default", key) == content


def test_the_repair_queue_carries_on_after_the_gateway_is_killed(cluster, client):
    tune(cluster, SLOW)
    content = noise(4 << 20)
    store(client, "default", "file", content, code="mds-2-2")
    cluster.kill_node(cluster.node(nodes_of(client, "file")[0]))
    job_under_way(client, "repair", lambda job: job["automatic"])
    assert client.status()["queued_repairs"] == 1
    assert client.layout("default", "file")["survives"] == 1

    restart_gateway(cluster, BRISK)
    await_full_margin(client, "file", content)
    wait_until(lambda: not client.status()["queued_repairs"])


def test_a_recode_goes_on_after_the_gateway_is_killed(cluster, client, bucket, run):
    tune(cluster, SLOW)
    content = noise(16 << 20)
    store(client, bucket, "folder/file", content, code="mds-2-2")
    client.start_recode_under(bucket, "folder/", "msr-2-2")
    job = job_under_way(client, "recode", lambda job: job["read_bytes"])
    assert job["read_bytes"] < len(content)

    restart_gateway(cluster, BRISK)
    assert fetch(client, bucket, "folder/file") == content
    wait_until(lambda: client.job(job["id"])["state"] != "running")
    ended = document(run("jobs", "show", job["id"], "--json"))
    assert (ended["state"], ended["recoded_files"], ended["takeovers"]) == ("done", 1, 1)
    assert client.layout(bucket, "folder/file")["code"] == "msr-2-2"
    assert fetch(client, bucket, "folder/file") == content


@pytest.mark.parametrize("role", ["target", "helper"])
def test_a_repair_goes_round_a_node_that_is_killed_in_its_middle(cluster, client, role):
    tune(cluster, BRISK)
    content = noise(16 << 20)
    store(client, "default", "file", content, code="mds-2-2")
    placed = nodes_of(client, "file")
    cluster.kill_node(cluster.node(placed[0]))

    def receiving():
        return [node for node in cluster.nodes if any(node.directory.glob("incoming/*"))]

    wait_until(receiving)
    if role == "target":
        (victim,) = receiving()
    else:
        job = job_under_way(client, "repair", lambda job: job["helper_bytes"])
        victim = next(cluster.node(node) for node in job["nodes"] if node in placed)
    cluster.kill_node(victim)
    assert nodes_of(client, "file") == placed

    await_full_margin(client, "file", content)
    assert not {placed[0], victim.id} & set(nodes_of(client, "file"))
    assert next(job for job in client.jobs() if job["kind"] == "repair")["automatic"]


def test_a_node_that_joined_is_found_by_a_rebuild_and_healed_when_it_dies(tmp_path):
    content = noise(300_000)
    cluster = LocalCluster(tmp_path / "up", nodes=1)
    with cluster:
        words = ["--init", f"--data={tmp_path}/joined", f"--gateway={cluster.url}"]
        words += [f"--secret-file={cluster.gateway_directory}/secret"]
        with serving("node", *words) as (process, joined):
            with BlockingClient.of(cluster) as client:
                wait_until(lambda: states(client).get(joined["id"]) == "up")
                store(client, "default", "file", content, code="rep-2")
                with client.catalog() as (_, chunks):
                    (tmp_path / "backup").write_bytes(b"".join(chunks))
            cluster.stop()
            for name in ("catalog.db", "nodes.json"):
                (cluster.gateway_directory / name).unlink()
            words = [f"--data={cluster.directory}", f"--backup={tmp_path}/backup", "--json"]
            report = document(spawned("catalog", "rebuild", *words))
            assert (report["nodes"], report["files"], report["degraded_files"]) == (2, 1, 0)

            with (
                LocalCluster(cluster.directory, nodes=2, tuning=BRISK) as grown,
                BlockingClient.of(grown) as client,
            ):
                assert joined["id"] in nodes_of(client, "file")
                process.kill()
                process.wait()
                shutil.rmtree(Path(joined["dir"]))
                wait_until(lambda: joined["id"] not in nodes_of(client, "file"))
                await_full_margin(client, "file", content, 1)
                assert all(job["automatic"] for job in client.jobs())
                assert states(client)[joined["id"]] == "down"
