"""Clients that write and read under every code during a fault, and check every byte.

They share no code with the product's client. Each request goes to a random gateway.
"""

import itertools
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from tests.cluster.cluster import path_of, until
from tests.cluster.files import CODES, STOCK, File
from tests.cluster.project import NODES

_WORKERS = 3
_SIZES = (200, 20_000, 500_000)
# Leaves the cluster most of a small machine, unless the test waits for the load itself.
_PAUSE_SECONDS = 0.2


class Load:
    """Any wrong byte fails it, and so does any refusal that the fault does not force."""

    def __init__(self, cluster, nodes_down):
        self._cluster = cluster
        self._nodes_down = nodes_down
        # Gateways that may be unreachable, and those that may also break off an answer.
        self.stopped = set()
        self.killed = set()
        self.failovers = 0
        # By key, the files that it may hold: several after an upload with no answer. None stands
        # for whatever it held before this load.
        self._versions = {}
        self._done = Counter()
        self._runs = []
        self._stopping = threading.Event()
        self._awaited = threading.Event()

    def go_on(self):
        """Wait until each code has had reads and uploads from now on, as far as it must."""
        wanted = [(code.name, "read") for code in CODES if self._must_read(code)]
        wanted += [(code.name, "write") for code in CODES if self._has_room(code)]
        before = self._done.copy()

        def has_advanced():
            if not any(run.done() for run in self._runs):
                # One may have begun before.
                assert not [each for each in wanted if self._done[each] <= before[each] + 1]

        self._awaited.set()
        until(has_advanced)
        self._awaited.clear()
        for run in self._runs:
            if run.done():
                run.result()

    @contextmanager
    def running(self):
        with ThreadPoolExecutor(_WORKERS) as threads:
            self._runs = [threads.submit(self._work, number) for number in range(_WORKERS)]
            try:
                self.go_on()
                yield self
                self.go_on()
            finally:
                self._stopping.set()
        for run in self._runs:
            run.result()

    def check_what_was_written(self):
        for versions in self._versions.values():
            if None not in versions:
                content = self._cluster.call("GET", path_of(versions[0])).content
                assert any(content == file.content for file in versions), versions

    def _must_read(self, code):
        return self._nodes_down <= code.survives()

    def _must_write(self, code):
        """An upload that loses nodes halfway must still survive one more."""
        return self._nodes_down < code.survives()

    def _has_room(self, code):
        return code.n - (len(NODES) - self._nodes_down) < code.survives()

    def _work(self, number):
        """A worker has codes of its own, so it always knows what a read must return."""
        chance = random.Random(number)
        for code in itertools.cycle(CODES[number::_WORKERS]):
            self._awaited.wait(_PAUSE_SECONDS)
            if self._stopping.is_set():
                return
            size = chance.choice(_SIZES)
            file = File.made(code, f"load-{size}", size, seed=random.random())
            self._write(code, file)
            self._read(code, self._versions[file.key], slice(None))
            stock = chance.choice([each for each in STOCK if each.code == code.name])
            start, end = sorted(chance.sample(range(len(stock.content) + 1), 2))
            if self._read(code, [stock], chance.choice([slice(None), slice(start, end)])):
                self._done[code.name, "read"] += 1

    def _write(self, code, file):
        self._versions.setdefault(file.key, [None])
        options = {"params": {"code": code.name}, "content": file.content}
        answer, was_repeated = self._request("PUT", path_of(file), **options)
        if answer.is_success:
            self._versions[file.key] = [file]
            self._done[code.name, "write"] += 1
            return
        assert answer.status_code == 503 and not self._must_write(code), (file, answer.text)
        if was_repeated:
            self._versions[file.key].append(file)

    def _read(self, code, versions, part):
        if None in versions:
            return False
        headers = {} if part.stop is None else {"Range": f"bytes={part.start}-{part.stop - 1}"}
        may_fail = not self._must_read(code)
        try:
            answer, _ = self._request("GET", path_of(versions[0]), headers=headers)
        except httpx.TransportError:
            if may_fail:
                return False
            raise
        if may_fail and answer.status_code == 503:
            return False
        assert answer.status_code == (206 if headers else 200), (versions, answer.text)
        is_right = any(answer.content == file.content[part] for file in versions)
        assert is_right, f"{versions[0]} came back with other bytes."
        return True

    def _request(self, method, path, **options):
        """Like a load balancer, it asks the next gateway if a stopped one takes no request."""
        first, *others = random.sample(self._cluster.gateways, len(self._cluster.gateways))
        was_away, answer = self.stopped | self.killed, None
        try:
            with self._cluster.stream(first, method, path, **options) as answer:
                answer.read()
            is_refused = answer.status_code == 503 and "This gateway is stopping" in answer.text
            if not (is_refused and first in was_away | self.stopped):
                return answer, False
        except httpx.TransportError:
            excused = self.killed if answer else was_away | self.stopped | self.killed
            if first not in excused:
                raise
        self.failovers += 1
        return self._cluster.ask(method, path, gateway=others[0], **options), True


@contextmanager
def under_load(cluster, *, nodes_down):
    """Afterwards the cluster must return to full redundancy, and hold all that it acknowledged."""
    load = Load(cluster, nodes_down)
    with load.running():
        yield load
    cluster.audit()
    load.check_what_was_written()
