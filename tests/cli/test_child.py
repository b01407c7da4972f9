import os
import sys

import pytest

from fullrank.errors import SetupError
from fullrank_cli.launcher.child import Child
from fullrank_gateway.log_lines import CONVERTING
from tests.harness import eventually

# It is ready only once the launcher has passed its line on, and its time is up.
SCRIPT = """
import os, sys, time
print(sys.argv[1], file=sys.stderr, flush=True)
while not os.path.exists(sys.argv[2]):
    time.sleep(0.01)
time.sleep(0.05)
print('{"pid": 1}', flush=True)
"""


def child_that_logs(line, tmp_path):
    seen = tmp_path / "seen"
    command = [sys.executable, "-c", SCRIPT, line, str(seen)]
    return Child(command, os.environ, log=seen.write_text, on_exit=lambda _: None), seen


async def test_a_conversion_is_shown_at_once_and_may_take_any_time(tmp_path):
    child, seen = child_that_logs(f"{CONVERTING}: files, 1% done.", tmp_path)
    await eventually(seen.exists)
    assert child.ready(seconds=0.001) == {"pid": 1}
    child.wait()
    assert seen.read_text() == f"{CONVERTING}: files, 1% done."


def test_any_other_start_has_a_deadline(tmp_path):
    child, seen = child_that_logs("Something else.", tmp_path)
    with pytest.raises(SetupError, match="not ready after"):
        child.ready(seconds=0.05)
    assert not seen.exists()
