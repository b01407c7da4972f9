"""Real processes: the default code through a machine's or a zone's loss, and the choice of it."""

import pytest

from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.settings import Tuning
from tests.blocking import BlockingClient
from tests.cli.clusters import (
    against,
    document,
    fetch,
    noise,
    revive,
    states,
    store,
    wait_until,
)
from tests.cli.inline import fullrank

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("sites", "code"),
    [
        ([(name, "") for name in "aaaabbbbcccc"], "msr-6-3"),
        ([("one", name) for name in "aaaabbcc"], "msr-3-2"),
    ],
    ids=["machine", "zone"],
)
def test_reads_and_uploads_go_on_and_the_pieces_spread_again_unasked(tmp_path, sites, code):
    with (
        LocalCluster(tmp_path, nodes=len(sites), sites=sites) as cluster,
        BlockingClient.of(cluster) as client,
    ):
        files = {}

        def add_files():
            for number in range(len(files), len(files) + 25):
                files[str(number)] = noise(2000 + number, number)
                assert store(client, "default", str(number), files[str(number)])["code"] == code

        def lose(nodes):
            for node in nodes:
                node.process.kill()
            add_files()
            wait_until(lambda: list(states(client).values()).count("down") == len(nodes))
            assert {key: fetch(client, "default", key) for key in files} == files

        add_files()
        lose(cluster.nodes[-sites.count(sites[-1]) :])
        revive(cluster, client)
        wait_until(lambda: client.status()["queued_repairs"] == 0)
        lose(cluster.nodes[:4])


def test_the_commands_warn_of_a_weaker_code_and_recode_what_is_at_risk(tmp_path):
    sites, tuning = [(name, "") for name in "aab"], Tuning(default_code="rep", min_survives=2)
    (folder := tmp_path / "folder").mkdir()
    for name in "xy":
        (folder / name).write_text(name)
    with LocalCluster(tmp_path / "cluster", nodes=3, sites=sites, tuning=tuning) as cluster:

        def run(*words):
            return fullrank(*words, env=against(cluster))

        usual = run("put", folder / "x", "default/usual")
        assert (b"under rep-3" in usual.stdout, usual.stderr) == (True, b"")
        for words in (
            ["put", folder / "x", "default/one"],
            ["put", "-r", folder, "default/many"],
            ["recode", "default/usual"],
        ):
            done = run(*words, "--code=mds-2-1")
            assert (done.returncode, done.stderr.count(b"can be lost with a machine")) == (0, 1)
        token = document(run("keys", "create", "app", "--json"))["token"]
        refused = run("put", folder / "x", "default/key", "--code=rep-2", "--token", token)
        assert (refused.returncode, b"survives 2 or more" in refused.stderr) == (1, True)

        assert b"fullrank recode --at-risk" in run("status").stdout
        assert b"4 of 4 files" in run("recode", "--at-risk").stdout
        assert document(run("status", "--json"))["survives_machine_loss"]
