"""A cluster of real processes, and what can be seen of it without S3."""

import json
import secrets
from collections import Counter
from contextlib import contextmanager, suppress

from fullrank import get_code
from fullrank_cli.client import RefusedError
from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.settings import S3Settings, Tuning
from fullrank_runtime.tracing import REQUEST_LOG
from tests.blocking import BlockingClient
from tests.cli.clusters import fetch, revive, states, store, wait_until
from tests.machines.authority import Authority

# Both leave room for an upload when two of the nine nodes are down.
CLASSES = {"STANDARD_IA": "mds-5-2", "GLACIER_IR": "msr-4-2"}
_NEVER = 3600


class Store:
    def __init__(self, cluster, rest, ca_file, lines):
        self.rest = rest
        self.ca_file = ca_file
        self.url = cluster.description["s3_url"]
        self.access_key = cluster.description["access_key"]
        self.secret_key = cluster.description["secret_key"]
        self._cluster = cluster
        self._lines = lines

    def put(self, bucket, files):
        for key, content in files.items():
            store(self.rest, bucket, key, content)

    def files(self, bucket, prefix=""):
        """Read them all through REST."""
        keys = [file["key"] for file in self.rest.files(bucket, prefix)]
        return {key.removeprefix(prefix): fetch(self.rest, bucket, key) for key in keys}

    def kill_two_nodes(self, bucket):
        """Kill those with most of the bucket's data, so that a read has to decode."""
        held = Counter()
        for file in self.rest.files(bucket):
            for extent in self.rest.layout(bucket, file["key"])["extents"]:
                for piece in extent["pieces"][: get_code(file["code"]).k]:
                    held[piece["node"]] += extent["piece_size"]
        victims = {node for node, _ in held.most_common(2)}
        assert len(victims) == 2
        for victim in victims:
            self._cluster.kill_node(self._cluster.node(victim))
        wait_until(lambda: self.nodes_down() == victims)

    def nodes_down(self):
        return {node for node, state in states(self.rest).items() if state != "up"}

    def revive(self):
        revive(self._cluster, self.rest)

    @contextmanager
    def logged(self):
        """Yield a list, which gets the gateway's log entries of the block when that ends."""
        entries, start = [], self._mark()
        yield entries
        entries += map(json.loads, self._lines[start + 1 : self._mark()])

    @contextmanager
    def requests(self):
        """Like `logged`, but for a count of the requests by method and status."""
        counts = Counter()
        with self.logged() as entries:
            yield counts
        counts.update(
            (each["method"], each["status"]) for each in entries if each["logger"] == REQUEST_LOG
        )

    def _mark(self):
        """The log comes through a pipe, so find how far it is by a request of our own."""
        word, start = secrets.token_hex(8), len(self._lines)

        def found():
            return [n for n, line in enumerate(self._lines[start:], start) if word in line]

        with suppress(RefusedError):
            self.rest.layout("default", word)
        wait_until(found)
        return found()[0]


@contextmanager
def running_store(folder, *, tls):
    lines, settings = [], {"log_format": "json"}
    if tls:
        settings |= Authority(folder).issue("servers")

    def log(line):
        if line.startswith("gateway: "):
            lines.append(line.removeprefix("gateway: "))

    cluster = LocalCluster(
        folder / "cluster",
        s3=S3Settings(s3_port=0, storage_classes=CLASSES),
        # A repair would spare the clients the degraded reads.
        tuning=Tuning(grace=_NEVER, urgent_grace=_NEVER),
        environment={f"FULLRANK_{name.upper()}": str(value) for name, value in settings.items()},
        log=log,
    )
    ca_file = settings.get("ca_file")
    with cluster, BlockingClient(cluster.url, cluster.token, ca_file) as rest:
        running = Store(cluster, rest, ca_file, lines)
        assert running.url.startswith("https://" if tls else "http://")
        yield running
