import pytest

from fullrank_gateway.healing import vitals
from tests.gateway.healing.conftest import no_traceback  # noqa: F401
from tests.gateway.shared.conftest import pair  # noqa: F401
from tests.harness import NEVER


@pytest.fixture(autouse=True)
def fresh_readings(monkeypatch):
    """Each scrape reads the catalog, and waits for that, however slow the machine is."""
    monkeypatch.setattr(vitals, "_REUSE_FACTOR", 0)
    monkeypatch.setattr(vitals, "_PATIENCE_SECONDS", NEVER)
