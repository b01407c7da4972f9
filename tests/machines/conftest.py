from contextlib import AsyncExitStack

import pytest

from fullrank_runtime import reloading
from tests.cli.conftest import own_default_directory  # noqa: F401
from tests.harness import running_cluster
from tests.machines.authority import Authority
from tests.node.conftest import node, session, start  # noqa: F401


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
async def launch(tmp_path):
    async with AsyncExitStack() as stack:
        yield lambda nodes, **options: stack.enter_async_context(
            running_cluster(tmp_path, nodes, **options)
        )


@pytest.fixture(autouse=True)
def quick_reloads_and_no_traceback(monkeypatch, caplog):
    monkeypatch.setattr(reloading, "LOOK_SECONDS", 0.01)
    yield
    records = caplog.get_records("call")
    assert [each.getMessage() for each in records if each.name == "asyncio"] == []
