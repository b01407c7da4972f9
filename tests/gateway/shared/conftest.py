from contextlib import AsyncExitStack

import pytest

from tests.gateway.healing.conftest import combining, no_traceback  # noqa: F401
from tests.gateway.shared.support import heartbeat
from tests.harness import Harness


@pytest.fixture
def catalog_url(catalog_url, tmp_path):
    """Where the others would have a catalog of their own, these share a SQLite file."""
    return catalog_url or f"sqlite://{tmp_path / 'shared.db'}"


@pytest.fixture
async def pair(launch):
    """Start a cluster with two gateways. The first leads. Heartbeats are sent by hand."""

    async def start(nodes, **options):
        first = await launch(nodes, **options)
        second = Harness(first.directory, first.session, first.tuning, first.catalog_url)
        second.data, second.nodes = first.directory / "second", first.nodes
        stack.push_async_callback(second.stop_gateway)
        await second.start_gateway([])
        await heartbeat(first, second)
        return first, second

    async with AsyncExitStack() as stack:
        yield start
