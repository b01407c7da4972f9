"""Typing a page's commands into bash, against the cluster that its `fullrank up` starts.

The cluster has a home of its own and free ports, so the one change to a command is the gateway's
address.
"""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.cli.support import DEADLINE
from tests.manual.pages import blocks

PRINTED_URL = "http://127.0.0.1:8080"
_MARK = "--- the next command ---"
_VARYING = re.compile(r"\b[0-9a-f]{16}\b|\d{4}-\d\d-\d\dT[\d:]+Z")


@dataclass
class Step:
    command: str
    # None if the page shows no output.
    shown: list[str] | None = None


def steps_of(page):
    """Return the commands of the page's `console` blocks."""
    text = "".join(blocks(page, "console"))
    parts = [part.splitlines() for part in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]]
    return [Step(command, shown) for command, *shown in parts]


def matches(shown, printed):
    """`...` stands for any lines. Ids, times and the widths of columns may differ."""

    def plain(line):
        return " ".join(_VARYING.sub("?", line).split()) + "\n"

    pattern = "".join(r"(.*\n)*" if line == "..." else re.escape(plain(line)) for line in shown)
    return bool(re.fullmatch(pattern, "".join(map(plain, printed.splitlines()))))


class Terminal:
    def __init__(self, folder, variables):
        self.folder = folder
        self._variables = variables
        self.url = None

    def start(self, script, **options):
        return subprocess.Popen(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=self.folder,
            env=self._variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
            **options,
        )

    def type(self, steps):
        """Each command must succeed, and print what the page shows."""
        # `set -e` alone lets a failure pass on the left of `&&`.
        script = "".join(f"{step.command}\n[ $? = 0 ]\necho '{_MARK}'\n" for step in steps)
        assert set(re.findall(r"\w+://[\w.:]+", script)) <= {PRINTED_URL, "s3://backups"}
        with self.start(script.replace(PRINTED_URL, self.url), stderr=subprocess.PIPE) as shell:
            try:
                printed, errors = shell.communicate(timeout=5 * DEADLINE)
            finally:
                shell.kill()
        *outputs, rest = printed.split(f"{_MARK}\n")
        assert shell.returncode == 0, (steps[len(outputs)].command, rest, errors)
        for step, output in zip(steps, outputs, strict=True):
            self.compare(step, output)

    def compare(self, step, output):
        if step.shown is not None:
            output = output.replace(self.url, PRINTED_URL)
            assert matches(step.shown, output), f"{step.command} printed:\n{output}"


@contextmanager
def terminal_beside(up, folder, variables=None):
    """Run the step `up` in one terminal, and yield another."""
    assert up.command == "fullrank up"
    variables = {"PATH": os.environ["PATH"]} | (variables or {})
    variables |= {
        "HOME": str(folder),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{variables['PATH']}",
        "FULLRANK_PORT": "0",
        "FULLRANK_S3_PORT": "0",
    }
    terminal = Terminal(folder, variables)
    with terminal.start(f"exec {up.command}") as cluster:
        try:
            welcome = ""
            while "Ctrl-C" not in welcome:
                line = cluster.stdout.readline()
                assert line, welcome
                welcome += line
            described = folder / ".local/share/fullrank/cluster.json"
            terminal.url = json.loads(described.read_text())["url"]
            terminal.compare(up, welcome)
            yield terminal
            cluster.send_signal(signal.SIGINT)
            assert cluster.wait(DEADLINE) == 0
        finally:
            cluster.kill()
