import subprocess
import sys

STUCK_SERVER = """
import asyncio, os, signal, threading
from contextlib import asynccontextmanager
from fullrank_cli.daemon import serving
from fullrank_cli.daemon.logs import start_logging
from fullrank_runtime.threads import in_thread

def hang():
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait()

@asynccontextmanager
async def server():
    stuck = asyncio.create_task(in_thread(lambda: ready.wait() and hang()))
    yield
    stuck.cancel()
    await stuck

ready = threading.Event()
start_logging()
serving.CLOSING_SECONDS = 0.05
serving.serve(server(), lambda _: ready.set(), 0)
"""


def test_a_server_whose_thread_hangs_on_its_disk_still_stops_and_says_why():
    command = [sys.executable, "-c", STUCK_SERVER]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert ended.returncode == 1
    assert "ERROR The stop has taken too long" in ended.stderr
