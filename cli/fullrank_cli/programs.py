"""Running another of this package's programs."""

import os
import sys
from typing import NoReturn


def module_command(module: str, *arguments: str) -> list[str]:
    # With -P, no file in the user's working directory can stand in for a module.
    return [sys.executable, "-P", "-m", module, *arguments]


def become(command: list[str], **variables: str) -> NoReturn:
    """Go on as that program, in this process, and so be rid of all that has been imported."""
    os.execve(command[0], command, {**os.environ, **variables})
