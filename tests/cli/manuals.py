"""Following a page of the manual: its files are saved, and its commands are run."""

import re
import shlex
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
_FILE = re.compile(r"as\s`([\w.]+)`:\n\n```\w+\n(.*?)```", re.DOTALL)


def follow(page, run, *, section=""):
    """Check each `console` block of the page's section, or else of all but "On a cluster"."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, content in _FILE.findall(text):
        Path(name).write_text(content, encoding="utf-8")
    parts = text.split("\n## ")
    chosen = [x for x in parts if x.startswith(section or "On a cluster") == bool(section)]
    blocks = re.findall(r"```console\n(.*?)```", "".join(chosen), re.DOTALL)
    assert blocks
    for step in "".join(blocks).split("$ fullrank ")[1:]:
        command, *shown = step.splitlines()
        result = run(*shlex.split(command, comments=True))
        assert result.returncode == 0, (command, result.stderr)
        printed = iter(_words(result.stdout.decode().splitlines()))
        assert [x for x in _words(shown) if x != ["..."] and x not in printed] == []


def _words(lines):
    return [line.split() for line in lines]
