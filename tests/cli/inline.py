"""Running `fullrank` in the tests' own process, which saves starting an interpreter.

Servers, signals, pipes, terminals and a choice of kernel need a real process: see `support`.
"""

import gc
import io
import logging
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from importlib import import_module

import pytest

from fullrank_cli.main import main
from fullrank_cli.output import results


def fullrank(*arguments, env=None, cwd=None):
    """Return what `support.spawned` would, given an empty stdin."""
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            stack.callback(signal.signal, number, signal.getsignal(number))
        files = {}
        for name in ("stdin", "stdout", "stderr"):
            files[name] = stack.enter_context(tempfile.TemporaryFile())
            patch.setattr(sys, name, stack.enter_context(io.TextIOWrapper(files[name], "utf-8")))
        for name, value in (env or {}).items():
            patch.setenv(name, value)
        # A server's command sets up the log of its process.
        patch.setattr(logging.root, "handlers", [])
        stack.callback(results.divert_notes, None)
        for logger in (logging.root, *map(logging.getLogger, ("fullrank", "fullrank.requests"))):
            stack.callback(logger.setLevel, logger.level)
        stack.callback(logging.captureWarnings, False)
        stack.callback(gc.set_threshold, *gc.get_threshold())
        patch.setattr(os, "execve", partial(_go_on_as, patch))
        patch.chdir(cwd or ".")
        patch.setattr(sys, "argv", ["fullrank", *map(os.fsdecode, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        written = [_content(files[name]) for name in ("stdout", "stderr")]
    return subprocess.CompletedProcess(arguments, end.value.code, *written)


def _go_on_as(patch, _, command, environment):
    """A command that replaces its process must not replace the tests'."""
    module, *arguments = command[command.index("-m") + 1 :]
    for name, value in environment.items() - os.environ.items():
        patch.setenv(name, value)
    patch.setattr(sys, "argv", [module, *arguments])
    import_module(module).main()


def _content(file):
    file.seek(0)
    return file.read()
