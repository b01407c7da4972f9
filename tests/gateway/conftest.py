import asyncio
import os
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

import pytest

from fullrank_node.client.download import PieceDownload
from fullrank_node.client.session import Session
from fullrank_node.protocol.wire import PieceId, Read
from fullrank_runtime.batching import Batcher
from tests.harness import running_cluster


@pytest.fixture(scope="session")
def postgresql():
    from tests.postgresql import running_postgresql

    with running_postgresql() as server:
        yield server


@pytest.fixture
def database(postgresql):
    """The URL of a new database. A test that asks for it has the mark `postgresql`."""
    with postgresql.database() as url:
        yield url


@pytest.fixture
def catalog_url(request):
    """None means SQLite. `make test-postgresql` runs the same tests on PostgreSQL."""
    on_postgresql = os.getenv("TEST_CATALOG") == "postgresql"
    return request.getfixturevalue("database") if on_postgresql else None


@pytest.fixture
async def launch(tmp_path, catalog_url):
    """Start a cluster, as `running_cluster` does, for the length of the test."""
    async with AsyncExitStack() as stack:
        yield lambda nodes, **options: stack.enter_async_context(
            running_cluster(tmp_path, nodes, **{"catalog_url": catalog_url, **options})
        )


@pytest.fixture
def node_requests(monkeypatch):
    """The node's URL and the path of every request to a node from now on, except probes."""
    seen, request = [], Session.request

    def spy(self, method, url, path, *arguments, **options):
        if not path.endswith("/info"):
            seen.append((url, path))
        return request(self, method, url, path, *arguments, **options)

    monkeypatch.setattr(Session, "request", spy)
    return seen


@dataclass
class Fetch:
    index: int
    size: int
    outcome: str = "waiting"


@pytest.fixture
def fetches(monkeypatch):
    """Every read of blocks that a gateway starts from now on."""
    seen, read, submit = [], PieceDownload.read, Batcher.submit

    def spy(begin, request):
        size = request.span.count * len(request.rows) * request.span.width
        seen.append(fetch := Fetch(PieceId.parse(request.name).index, size))

        def note(ended):
            error = asyncio.CancelledError() if ended.cancelled() else ended.exception()
            fetch.outcome = type(error).__name__ if error else "answered"

        answer = asyncio.ensure_future(begin(request))
        answer.add_done_callback(note)
        return answer

    def spy_on_batcher(self, item):
        return spy(partial(submit, self), item) if isinstance(item, Read) else submit(self, item)

    monkeypatch.setattr(PieceDownload, "read", lambda self, x: spy(partial(read, self), x))
    monkeypatch.setattr(Batcher, "submit", spy_on_batcher)
    return seen
