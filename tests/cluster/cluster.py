"""The cluster of docker-compose.yml, as an operator sees it through its gateways."""

import time
from collections import Counter
from dataclasses import dataclass

import httpx
import pytest

from tests.cluster.files import CODES, STOCK
from tests.cluster.project import NODES, OVERLAY

PATIENCE = 180
_PORTS = {"gateway": "PORT", "gateway2": "PORT_2"}
_QUICK_HEALING = {
    "FULLRANK_GRACE": "3s",
    "FULLRANK_URGENT_GRACE": "1s",
    "FULLRANK_GARBAGE_DELAY": "2s",
    # So that a repair lasts long enough to be interrupted.
    "FULLRANK_REPAIR_BANDWIDTH": "40MB",
}


@dataclass(frozen=True, order=True)
class Shape:
    """Tests run in this order, so that the cluster changes its shape only twice."""

    gateways: int
    link_code: str

    def __str__(self):
        return f"{'postgresql' if self.gateways > 1 else 'sqlite'}-{self.link_code}"


PLAIN = Shape(1, "auto")
SHARED = Shape(2, "auto")
CODED = Shape(2, "kk-16-14")


def on(*shapes):
    """Run a test on a cluster of each shape. Without this it gets a plain one."""
    return pytest.mark.parametrize("cluster", shapes, indirect=True, ids=str)


def until(check, seconds=PATIENCE):
    """Call `check` until its assertions hold, and return its result."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return check()
        except (AssertionError, httpx.TransportError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def path_of(file, route="files"):
    return f"/v1/{route}/default/{file.key}"


class Cluster:
    def __init__(self, project):
        self.project = project
        self.shape = None
        # The gateway that the test itself asks.
        self.entrance = "gateway"
        self.token = None
        # No connection is kept, so that none is found closed after a restart.
        self._http = httpx.Client(
            timeout=PATIENCE, trust_env=False, limits=httpx.Limits(max_keepalive_connections=0)
        )

    @property
    def gateways(self):
        return list(_PORTS)[: self.shape.gateways]

    def configure(self, shape):
        self.shape = shape
        overlay = {"COMPOSE_FILE": OVERLAY} if shape.gateways > 1 else {}
        self.project.configure(**_QUICK_HEALING, **overlay, FULLRANK_LINK_CODE=shape.link_code)

    def become(self, shape):
        self.entrance = "gateway"
        if shape == self.shape:
            return
        is_new = self.shape is None or shape.gateways != self.shape.gateways
        if is_new:
            self.project.remove()
        self.configure(shape)
        self.project.compose("up", "--detach")
        if is_new:
            self.token = until(lambda: self.fullrank("token").strip())
        self.settle()
        assert self.status()["link_code"] == shape.link_code
        for file in STOCK if is_new else ():
            self.put(file)

    def close(self):
        self._http.close()
        self.project.remove()

    def fullrank(self, *arguments):
        return self.project.compose("exec", self.entrance, "fullrank", *arguments).stdout

    def s3_url(self, gateway):
        return f"http://127.0.0.1:{self.project.ports[f'S3_{_PORTS[gateway]}']}"

    def stream(self, gateway, method, path, *, headers=None, **options):
        url = f"http://127.0.0.1:{self.project.ports[_PORTS[gateway]]}{path}"
        headers = {"Authorization": f"Bearer {self.token}", **(headers or {})}
        return self._http.stream(method, url, headers=headers, **options)

    def ask(self, method, path, *, gateway=None, **options):
        with self.stream(gateway or self.entrance, method, path, **options) as answer:
            answer.read()
        return answer

    def call(self, method, path, **options):
        answer = self.ask(method, path, **options)
        assert answer.is_success, f"{method} {path}: {answer.text}"
        return answer

    def status(self, gateway=None):
        return self.call("GET", "/v1/status", gateway=gateway).json()

    def nodes(self, gateway=None):
        """By service. A node whose disk was replaced is listed only in its new life."""
        listed = self.call("GET", "/v1/nodes", gateway=gateway).json()["nodes"]
        return {httpx.URL(node["url"]).host: node for node in listed if node["state"] != "lost"}

    def jobs(self):
        listed = self.call("GET", "/v1/jobs?limit=1000").json()["jobs"]
        return {job["id"]: job for job in listed}

    def layout(self, file):
        return self.call("GET", path_of(file, "layout")).json()

    def holders(self, file):
        """Return the service that holds each piece of the file's one extent, if one does."""
        services = {node["id"]: service for service, node in self.nodes().items()}
        (extent,) = self.layout(file)["extents"]
        return [services.get(piece["node"]) for piece in extent["pieces"]]

    def busiest(self, count, files=STOCK):
        """Choose nodes whose loss hits as many of the files as can be."""
        missed, chosen = [set(self.holders(file)) for file in files], []
        for _ in range(count):
            held = Counter(node for holders in missed for node in holders)
            chosen.append(max((node for node in NODES if node not in chosen), key=held.__getitem__))
            missed = [holders for holders in missed if chosen[-1] not in holders]
        return chosen

    def put(self, file):
        self.call("PUT", path_of(file), params={"code": file.code}, content=file.content)

    def delete(self, file):
        self.call("DELETE", path_of(file))

    def verify(self, files=STOCK):
        for file in files:
            is_identical = self.call("GET", path_of(file)).content == file.content
            assert is_identical, f"{file} came back with other bytes."

    def finish(self, job):
        """Wait for the job, and return its report."""

        def report():
            now = self.call("GET", f"/v1/jobs/{job['id']}").json()
            assert now["state"] != "running", now
            return now

        ended = until(report)
        assert (ended["state"], ended["error"], ended["lost_files"]) == ("done", None, 0), ended
        return ended

    def wait_until_down(self, services):
        def noticed():
            nodes = self.nodes()
            assert [nodes[service]["state"] for service in services] == ["down"] * len(services)

        until(noticed)

    def settle(self, *, added=0):
        """Wait until each gateway finds every node up, and no piece lacking."""
        nodes = len(NODES) + added

        def whole():
            for gateway in self.gateways:
                status = self.status(gateway)
                assert (status["state"], status["nodes"]["up"]) == ("ok", nodes), status
                assert status["degraded_pieces"] == 0, status

        until(whole)

    def audit(self, files=STOCK):
        """Check full redundancy by the bytes on the disks, and not by the catalog's word alone."""
        self.settle()
        scrub = self.finish(self.call("POST", "/v1/scrubs").json())
        assert (scrub["damaged_pieces"], scrub["missing_pieces"]) == (0, 0), scrub
        assert scrub["checked_pieces"] >= sum(code.n for code in CODES), scrub
        self.verify(files)
