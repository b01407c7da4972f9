"""The console in a real Chromium, against clusters of real processes."""

import os
import secrets
import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from fullrank_cli.launcher import LocalCluster
from fullrank_cli.sandbox import STILL
from tests.blocking import BlockingClient
from tests.browser.support import DESKTOP, Tab, link_to, up_by_command
from tests.cli.support import DEADLINE

expect.set_options(timeout=DEADLINE * 1000 / 2)


@pytest.fixture(scope="session")
def browser():
    program = os.getenv("CHROMIUM") or shutil.which("chromium")
    assert program, "Install Chromium (apt-get install chromium), or name it in CHROMIUM."
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=program, args=[only_loopback, "--no-proxy-server"]
        )


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("console")
    with LocalCluster(directory, nodes=9, tuning=STILL, allow_faults=True) as running:
        yield running


@pytest.fixture
def client(cluster):
    with BlockingClient.of(cluster) as opened:
        yield opened


@pytest.fixture
def bucket(cluster, client):
    """Each test leaves the cluster whole and empty, since the overview is about all of it."""
    client.make_bucket(name := secrets.token_hex(4))
    yield name
    cluster.restart_nodes()
    client.nodes()
    for file in list(client.files(name)):
        client.delete(name, file["key"])
    client.delete_bucket(name)


@pytest.fixture
def lone(tmp_path):
    """One node under `fullrank up`."""
    with up_by_command(tmp_path / "data") as running:
        yield running


@pytest.fixture
def visit(browser):
    """Open an address in a new profile. Any fault of a page's script then fails the test."""
    tabs = []
    with ExitStack() as stack:

        def open_tab(address, **options):
            context = stack.enter_context(browser.new_context(**{"viewport": DESKTOP, **options}))
            tabs.append(tab := Tab(context.new_page(), address))
            return tab.page

        yield open_tab
        assert [fault for tab in tabs for fault in tab.faults] == []


@pytest.fixture
def page(visit, cluster):
    return visit(link_to(cluster))
