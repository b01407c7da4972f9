"""One cluster serves test after test, since a start costs more than most of them."""

import subprocess

import docker
import pytest

from tests.cluster.cluster import PLAIN, Cluster
from tests.cluster.project import Project

_FAILED = pytest.StashKey[bool]()


def _shape_of(item):
    return item.callspec.params.get("cluster", PLAIN) if hasattr(item, "callspec") else PLAIN


def pytest_collection_modifyitems(items):
    """The test that takes the cluster to its next shape comes last in its own."""
    items.sort(key=lambda item: (_shape_of(item), bool(item.get_closest_marker("reshapes"))))


def pytest_configure(config):
    config.addinivalue_line("markers", "reshapes: leaves the cluster in the next shape")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when != "teardown":
        item.stash[_FAILED] = True
        if project := item.funcargs.get("project"):
            report.sections += [(f"Log of {name}", log) for name, log in project.logs().items()]
    return report


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    try:
        engine = docker.from_env(timeout=180, max_pool_size=16)
        subprocess.run(["docker", "compose", "version"], check=True, capture_output=True)
    except (docker.errors.DockerException, OSError, subprocess.CalledProcessError) as error:
        pytest.exit(f"These tests need a Docker Engine and `docker compose`: {error}", 1)
    project = Project(tmp_path_factory.mktemp("compose") / "checkout", engine)
    project.build()
    yield project
    engine.close()


@pytest.fixture(scope="session")
def _the_cluster(project):
    cluster = Cluster(project)
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(request, project, _the_cluster):
    """It is whole, and holds the stock. After a failure the next test gets a new one."""
    try:
        _the_cluster.become(getattr(request, "param", PLAIN))
    except BaseException:
        _the_cluster.shape = None
        raise
    yield _the_cluster
    if request.node.stash.get(_FAILED, False):
        _the_cluster.shape = None
