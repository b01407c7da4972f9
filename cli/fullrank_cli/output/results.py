"""Results go to stdout, as text or as JSON. Everything else goes to stderr."""

import json
import logging
import sys

from fullrank_cli.output.text import safe, without_passwords

_log: logging.Logger | None = None


def print_json(document: object) -> None:
    """Print one line of JSON. It is ASCII, so no name in it can act on a terminal."""
    print(json.dumps(document, allow_nan=False), flush=True)


def say(line: str = "") -> None:
    """Print one line of a result."""
    print(safe(line), flush=True)


def note(line: str, *, fatal: bool = False) -> None:
    """Print one line of a warning or an error."""
    if _log:
        _log.log(logging.ERROR if fatal else logging.WARNING, "%s", line)
    # With stderr closed, `print` would fall back on stdout, and could land in a file's bytes.
    elif sys.stderr:
        print(f"fullrank: {safe(without_passwords(line))}", file=sys.stderr, flush=True)


def divert_notes(log: logging.Logger | None) -> None:
    """For a log whose readers expect every line in its format. None sends notes to stderr."""
    global _log
    _log = log
