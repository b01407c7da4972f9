import os
import secrets
import signal

import pytest

from fullrank_cli.launcher import LocalCluster
from fullrank_cli.settings.commands import CONFIG_VARIABLE, SETTINGS
from tests.blocking import BlockingClient
from tests.cli.clusters import against
from tests.cli.inline import fullrank

VARIABLES = {"FULLRANK_URL", CONFIG_VARIABLE, *(each.variable for each in SETTINGS.values())}


@pytest.fixture(autouse=True)
def own_default_directory(tmp_path_factory, monkeypatch):
    """No command can find, or change, the user's real cluster."""
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("xdg")))
    for name in os.environ.keys() & VARIABLES:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts a background job with SIGINT ignored, which the commands would inherit."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Four nodes that the tests share, and leave running."""
    with LocalCluster(tmp_path_factory.mktemp("cluster"), nodes=4) as running:
        yield running


@pytest.fixture
def client(cluster):
    with BlockingClient.of(cluster) as connected:
        yield connected


@pytest.fixture
def bucket(client):
    return client.make_bucket(f"b{secrets.token_hex(4)}")[0]["name"]


@pytest.fixture
def run(cluster):
    return lambda *words, **options: fullrank(*words, env=against(cluster), **options)
