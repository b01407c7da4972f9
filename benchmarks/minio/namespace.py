"""A network namespace with one address, since MinIO refuses endpoints on loopback."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

ADDRESS = "10.77.0.1"

Result = TypeVar("Result")


def obstacle() -> str | None:
    """Return why there can be none, if so."""
    try:
        trial = subprocess.run(_inside("true"), capture_output=True, text=True)
    except FileNotFoundError:
        return "it needs a network namespace, and unshare is not installed"
    if trial.returncode:
        return f"it needs a network namespace: {' '.join(trial.stderr.split())}"
    return None


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """Run a function in a new process, whose network reaches nothing but itself."""
    with TemporaryDirectory(prefix="fullrank-bench-") as directory:
        letter = Path(directory, "letter")
        letter.write_bytes(pickle.dumps((function, arguments)))
        code = f"from {__name__} import answer; answer({str(letter)!r})"
        child = subprocess.Popen(_inside(sys.executable, "-c", code))
        try:
            child.wait()
        finally:
            # It has servers to stop, so it is never killed.
            child.terminate()
            child.wait()
        if child.returncode:
            raise AssertionError("The benchmark failed in its namespace, as shown above.")
        return pickle.loads(letter.read_bytes())


def answer(letter: str) -> None:
    """The other end of `call`."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    function, arguments = pickle.loads(Path(letter).read_bytes())
    Path(letter).write_bytes(pickle.dumps(function(*arguments)))


def _inside(*command: str) -> list[str]:
    as_root = ["--map-root-user"] if os.geteuid() else []
    script = (
        f'PATH="$PATH:/usr/sbin:/sbin"; ip link set lo up && ip address add {ADDRESS}/32 dev lo '
        '&& exec "$@"'
    )
    return ["unshare", "--net", *as_root, "sh", "-c", script, "sh", *command]
