"""What a cluster's processes load, and when they give memory back."""

import asyncio
import json
import platform
import sys
from importlib.util import find_spec

import pytest

from fullrank_cli.daemon import memory
from fullrank_node.client.session import open_session
from fullrank_node.protocol.access import Access
from tests.blocking import BlockingClient
from tests.cli.clusters import fetch, noise, serving, store
from tests.cli.support import finish, spawned
from tests.harness import SECRET, Node
from tests.machines.authority import Authority

REPORT = """
import atexit, gc, json, os, sys

@atexit.register
def report():
    with open(f"{os.path.dirname(__file__)}/{os.getpid()}", "w") as file:
        json.dump({"modules": list(sys.modules), "frozen": gc.get_freeze_count()}, file)
"""

NO_SERVER = {"alembic", "galois", "psycopg", "rich"}
NO_NODE = NO_SERVER | {
    "cryptography",
    "typer",
    "pydantic",
    "fastapi",
    "sqlalchemy",
    "fullrank.codes",
}
UNWANTED = {
    "gateway": NO_SERVER | {"numpy.random"},
    "node": NO_NODE | {"numpy.random", "fullrank_gateway"},
    "launcher": NO_NODE | {"aiohttp", "numpy", "uvloop"},
}

ASK_OVER_TLS = """
from fullrank_cli.daemon.memory import prepare_memory

prepare_memory()

import asyncio, sys
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import open_session
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.wire import Address

async def ask(url, secret):
    async with open_session(Access(secret)) as session:
        print((await NodeClient(session, Address(url, ""), "").info()).node)

asyncio.run(ask(*sys.argv[1:]))
"""

FREE_AND_RETURN = """
from fullrank_cli.daemon.memory import return_free_memory, tune_allocator

def show():
    print(open("/proc/self/status").read().partition("VmRSS:")[2].split()[0])

tune_allocator()
# The second of each pair stays, so that the freed ones are not at the heap's end.
buffers = [b"x" * size for _ in range(8) for size in (4 << 20, 1 << 16)]
show()
del buffers[::2]
show()
return_free_memory()
show()
"""


@pytest.mark.slow
def test_no_process_of_a_cluster_loads_what_it_does_not_use(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(REPORT)
    words = ["up", "--nodes=2", f"--data={tmp_path}/data"]
    with serving(*words, env={"PYTHONPATH": str(tmp_path)}) as (process, cluster):
        with BlockingClient(cluster["url"], cluster["token"]) as client:
            for content in (noise(100), noise(1 << 20)):
                store(client, "default", "key", content)
                assert fetch(client, "default", "key") == content
        process.terminate()
        assert finish(process).returncode == 0

    pids = cluster["gateway_pid"], cluster["nodes"][0]["pid"], process.pid
    for (kind, unwanted), pid in zip(UNWANTED.items(), pids, strict=True):
        report = json.loads((tmp_path / str(pid)).read_text())
        assert "fullrank_cli.exits" in report["modules"]
        assert all(find_spec(name) for name in unwanted if name.startswith("fullrank"))
        assert not unwanted & set(report["modules"]), kind
        assert kind == "launcher" or report["frozen"] > 10_000


@pytest.mark.slow
async def test_a_server_still_trusts_the_systems_authorities(tmp_path):
    authority, command = Authority(tmp_path), [sys.executable, "-c", ASK_OVER_TLS]
    async with open_session(Access(SECRET, ca_file=authority.file)) as session:
        node = Node(tmp_path / "node", session, **authority.issue("node"))
        await node.start()
        try:
            options = {"command": command, "env": {"SSL_CERT_FILE": str(authority.file)}}
            result = await asyncio.to_thread(spawned, node.address.url, SECRET, **options)
        finally:
            await node.stop()
            node.release_port()
    assert result.stdout.decode().strip() == node.id, result.stderr


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Other allocators are left alone.")
def test_freed_buffers_are_kept_until_they_are_returned():
    result = spawned(command=[sys.executable, "-c", FREE_AND_RETURN])
    held, freed, returned = (int(kib) >> 10 for kib in result.stdout.split())
    assert held - freed < 4
    assert freed - returned > 24


@pytest.mark.parametrize(
    ("loads", "expected"),
    [
        ([1, 0.1, 0.01, 0, 1, 0], ". . . collect return . return . . collect return"),
        ([1] * 121, (". " * 60 + "return ") * 2 + "."),
    ],
    ids=["bursts", "never-idle"],
)
async def test_memory_is_returned_when_idle_or_else_once_a_minute(monkeypatch, loads, expected):
    """Each load is the share of a core that one second takes, and shows as a dot."""
    events, spent = [], []

    async def sleep(seconds):
        if len(spent) == len(loads):
            raise EOFError
        events.append(".")
        spent.append(loads[len(spent)] * seconds)

    with monkeypatch.context() as patch, pytest.raises(EOFError):
        patch.setattr(asyncio, "sleep", sleep)
        patch.setattr(memory.gc, "collect", lambda: events.append("collect"))
        patch.setattr(memory, "return_free_memory", lambda: events.append("return"))
        await memory.shrink_when_idle(lambda: sum(spent))

    assert events == expected.split()
