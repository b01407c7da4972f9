"""What an upload, a repaired piece and a scrubbed file cost a gateway and its catalog.

It needs PostgreSQL's programs. Times are the CPU time of the gateway and the database together.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks import costs
from benchmarks.figures import Figure, digits
from benchmarks.traffic import BUCKET, MIB, put_files, throwaway_cluster, upload, wait_until
from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.settings import Tuning
from tests.blocking import BlockingClient
from tests.postgresql import Server, running_postgresql

CODE, PIECES, OVERHEAD = "msr-6-3", 9, 1.5
NODES = 10
FILES, SMALL_BYTES = 5_000, 4 << 10
REPAIRED_FILES, REPAIRED_BYTES = 60, 16 * MIB
STREAM_BYTES = 1 << 30
IDLE_SECONDS = 10
_TUNING = Tuning(scrub_interval=0)


def run() -> Iterator[Figure]:
    yield from _measure("SQLite", None, None, _small_files)
    yield from _measure("SQLite", None, None, _large_files)
    with running_postgresql(durable=True) as server:
        for work in (_small_files, _large_files):
            with server.database() as url:
                yield from _measure("PostgreSQL", server, url, work)


class _Bench:
    def __init__(
        self, cluster: LocalCluster, client: BlockingClient, server: Server | None
    ) -> None:
        self.cluster, self.client = cluster, client
        self._spent = partial(costs.spent, cluster, server)
        idle = self._spent(partial(time.sleep, IDLE_SECONDS))
        self.idle_share = idle.cpu / idle.elapsed

    def milliseconds(self, work: Callable[[], object]) -> float:
        """Leave out what an idle gateway would have used meanwhile."""
        elapsed, cpu = self._spent(work)
        return 1e3 * (cpu - self.idle_share * elapsed)

    def node_bytes(self) -> int:
        return sum(costs.sqlite_bytes(node.directory / "store.db") for node in self.cluster.nodes)

    def scrub(self) -> None:
        job = self.client.start_scrub()["id"]
        wait_until(lambda: self.client.job(job)["state"] != "running", "the scrub", pause=0.2)
        if (report := self.client.job(job))["state"] != "done":
            raise AssertionError(f"The scrub failed: {report}")


def _measure(
    name: str, server: Server | None, url: str | None, work: Callable[[_Bench], dict[str, str]]
) -> Iterator[Figure]:
    with throwaway_cluster(NODES, url, _TUNING) as (cluster, client):
        for what, measured in work(_Bench(cluster, client, server)).items():
            yield Figure(f"{name}: {what}", measured)


def _small_files(bench: _Bench) -> dict[str, str]:
    """The first half of the files pays for what does not grow with them."""

    def put(half: int) -> float:
        numbers = range(half * FILES, (half + 1) * FILES)
        work = partial(put_files, bench.client, BUCKET, numbers, SMALL_BYTES, CODE)
        return bench.milliseconds(work)

    put(0)
    stored, scrubbed = bench.node_bytes(), bench.milliseconds(bench.scrub)
    uploaded = put(1)
    stored, scrubbed = bench.node_bytes() - stored, bench.milliseconds(bench.scrub) - scrubbed
    extra = (stored / FILES - SMALL_BYTES * OVERHEAD) / PIECES
    return {
        "an idle gateway": f"{bench.idle_share:.1%} of a core",
        "an upload of 4 KiB": f"{digits(uploaded / FILES)} ms",
        "a scrub, for each file": f"{digits(scrubbed / FILES)} ms",
        "a node's extra space for each small piece": f"{digits(extra)} B",
    }


def _large_files(bench: _Bench) -> dict[str, str]:
    client, reports = bench.client, []
    put_files(client, BUCKET, range(REPAIRED_FILES), REPAIRED_BYTES, CODE)
    client.repair()
    bench.cluster.kill_node(bench.cluster.nodes[0])
    repaired, idle = (bench.milliseconds(lambda: reports.append(client.repair())) for _ in range(2))
    uploaded = bench.milliseconds(partial(upload, client, CODE, STREAM_BYTES))
    return {
        "repairing a large piece": f"{digits((repaired - idle) / reports[0]['rebuilt_pieces'])} ms",
        "uploading 1 GB": f"{digits(uploaded / STREAM_BYTES * 1e6)} s",
    }
