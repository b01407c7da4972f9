"""Two gateways that repair together, as processes of their own, on PostgreSQL."""

import os
import signal
import time
from contextlib import ExitStack

import psycopg
import pytest

from fullrank_cli.launcher import LocalCluster
from fullrank_cli.launcher.child import Child
from fullrank_cli.programs import module_command
from fullrank_gateway.settings import Tuning
from tests.blocking import BlockingClient
from tests.harness import MIB, noise

pytestmark = [pytest.mark.slow, pytest.mark.postgresql]

FILES, RATE = 24, 1_500_000


def until(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def second_gateway(cluster, database):
    arguments = [f"--data={cluster.directory / 'second'}", "--port=0", "--s3-port=0", "--json"]
    settings = {"SECRET": cluster.secret, "TOKEN": cluster.token, "CATALOG": database}
    return Child(
        module_command("fullrank_cli", "gateway", *arguments, f"--repair-bandwidth={RATE}"),
        {name: text for name, text in os.environ.items() if not name.startswith("FULLRANK_")}
        | {f"FULLRANK_{name}": text for name, text in settings.items()},
        log=print,
        on_exit=lambda _: None,
    )


@pytest.mark.parametrize("harm", [signal.SIGKILL, signal.SIGSTOP])
def test_a_repair_keeps_to_its_limit_and_outlasts_a_follower(tmp_path, database, harm):
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(tmp_path, nodes=4, catalog=database, tuning=Tuning(repair_bandwidth=RATE))
        )
        client = stack.enter_context(BlockingClient.of(cluster))
        link = stack.enter_context(psycopg.connect(database, autocommit=True))
        stack.callback((follower := second_gateway(cluster, database)).kill)
        follower.ready()
        for number in range(FILES):
            client.put("default", str(number), [noise(MIB, number)], MIB, code="rep-3")
        victim = max(cluster.nodes, key=lambda x: len(list(x.directory.glob("pieces/*/*"))))
        held = len(list(victim.directory.glob("pieces/*/*")))
        cluster.kill_node(victim)

        def is_helping():
            """It has handed something in, and has claimed more."""
            reports = link.execute("SELECT count(*) FROM repair_reports").fetchone()[0]
            shifts = link.execute("SELECT count(DISTINCT shift) FROM repair_claims").fetchone()[0]
            return reports and shifts == 2

        began, job = time.monotonic(), client.start_repair()["id"]
        until(is_helping)
        os.kill(follower.pid, harm)
        report = until(lambda: (found := client.job(job))["state"] != "running" and found)
        elapsed = time.monotonic() - began
        if harm == signal.SIGSTOP:
            os.kill(follower.pid, signal.SIGCONT)
            until(lambda: len(client.status()["gateways"]) == 2)
        # A sweep may adopt the pieces that the follower's two batches have left.
        assert report["state"] == "done" and held - 2 <= report["rebuilt_pieces"] <= held
        assert report["helper_bytes"] == report["rebuilt_pieces"] * MIB <= RATE * elapsed + MIB
        status = client.status()
        assert (status["degraded_files"], status["queued_repairs"]) == (0, 0)
        scrub = client.wait(client.start_scrub())
        assert (scrub["checked_pieces"], scrub["missing_pieces"]) == (3 * FILES, 0)
