import gc
from dataclasses import replace

import pytest

from fullrank_runtime import disk_room

# The tests start thousands of nodes, and their directories stay.
pytest.MonkeyPatch().setattr(disk_room, "FILE_BYTES", 4 << 10)

# At Python's default, the collector spends a sixth of a run on objects that are never freed.
gc.set_threshold(50_000)

# Other suites use galois fields up to this order, and rebuilding their tables is cheap.
SHARED_ORDER = 256


@pytest.fixture
def tune_nodes(monkeypatch):
    """Change fields of `NodeTuning`, for the harness's nodes that start from then on."""
    from tests.harness import Node

    return lambda **fields: monkeypatch.setattr(Node, "tuning", replace(Node.tuning, **fields))


@pytest.fixture
def quick_probes(tune_nodes):
    """Nodes that start from now on test their disks all the time."""
    tune_nodes(disk_probe_interval=0.02)


@pytest.fixture
def gf():
    """Make fields that galois interprets: compiling one takes longer than all the tests on it."""
    import galois

    made = set()

    def make(p, e=1, **options):
        made.add(galois.GF(p, compile="python-calculate"))
        field = galois.GF(p**e, compile="python-calculate", **options)
        made.add(field)
        return field

    yield make
    for field in made:
        if field.order <= SHARED_ORDER:
            field.compile("auto")


def pytest_collection_finish():
    gc.freeze()
