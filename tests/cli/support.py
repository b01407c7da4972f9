"""Running `fullrank` as a user does."""

import os
import pty
import subprocess
import sys
from contextlib import contextmanager, suppress

COMMAND = [sys.executable, "-m", "fullrank_cli"]
# Only a hung command takes this long.
DEADLINE = 60


@contextmanager
def started(*arguments, command=COMMAND, env=None, **options):
    """Yield the process, with pipes unless told otherwise, and kill it if it outlives the block."""
    own = {key: value for key, value in os.environ.items() if not key.startswith("FULLRANK_")}
    own.pop("PYTHONUNBUFFERED", None)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, *arguments], env=own | (env or {}), **pipes | options) as run:
        try:
            yield run
        finally:
            run.kill()


def finish(process, feed=None):
    stdout, stderr = process.communicate(feed, timeout=DEADLINE)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def spawned(*arguments, feed=None, **options):
    with started(*arguments, **options) as process:
        return finish(process, feed)


def after(prelude):
    """Return a `command` that runs this Python first."""
    return [sys.executable, "-c", f"{prelude}\nfrom fullrank_cli.main import main\nmain()"]


def cause(result, status=1):
    """Check that the command failed with one printable line, and return that."""
    line = result.stderr.decode().removesuffix("\n")
    assert result.returncode == status, line
    assert line.startswith("fullrank: ")
    assert line.isprintable(), line
    assert not result.stdout
    return line


def with_terminal_stderr(*arguments, **options):
    """Return the result, whose `stderr` is what a terminal was sent."""
    screen, terminal = pty.openpty()
    env = {"TERM": "xterm", "COLUMNS": "100", **options.pop("env", {})}
    with (
        os.fdopen(screen, "rb", buffering=0) as reader,
        started(*arguments, stderr=terminal, env=env, **options) as process,
    ):
        os.close(terminal)
        shown = b""
        # Linux reports the terminal's closing as an error.
        with suppress(OSError):
            while part := reader.read(4096):
                shown += part
        result = finish(process)
    result.stderr = shown
    return result
