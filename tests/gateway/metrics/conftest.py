from functools import partial

import pytest

from tests.gateway.healing.conftest import no_traceback  # noqa: F401
from tests.gateway.shared.conftest import pair  # noqa: F401
from tests.harness import NEVER


@pytest.fixture
def launch(launch):
    """Each scrape reads the catalog, and waits for that, however slow the machine is."""
    return partial(launch, gauge_reuse=0, gauge_patience=NEVER)
