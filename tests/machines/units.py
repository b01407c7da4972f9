"""Running the units of deploy/systemd as systemd would, but below a folder and with no sandbox."""

import re
import shlex
import socket
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.cli.support import DEADLINE, started

ROOT = Path(__file__).parents[2]
UNITS = ROOT / "deploy" / "systemd"


def relocated(text, root):
    text = text.replace("/opt/fullrank/bin", str(Path(sys.executable).parent))
    return re.sub(r"/(etc|srv|var/lib)/fullrank", rf"{root}/\1", text)


class Unit:
    def __init__(self, process, manager):
        self.process = process
        self._manager = manager

    def notice(self):
        return dict(line.split("=") for line in self._manager.recv(4096).decode().splitlines())


@contextmanager
def running_unit(name, root, log, instance=""):
    """Yield it at once: its first notice says that it is ready."""
    text = relocated((UNITS / name).read_text(), root).replace("%i", instance)
    env = dict(re.findall(r"^Environment=(\w+)=(.*)", text, re.MULTILINE))
    (command,) = re.findall(r"^ExecStart=(.*)", text, re.MULTILINE)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, log.open("ab") as journal:
        manager.settimeout(DEADLINE)
        # Linux then picks a free name in its abstract namespace.
        manager.bind("")
        env["NOTIFY_SOCKET"] = f"@{manager.getsockname()[1:].decode()}"
        with started(command=shlex.split(command), env=env, stdout=journal, stderr=journal) as run:
            yield Unit(run, manager)
