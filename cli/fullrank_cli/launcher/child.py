"""A node's or a gateway's process, which watches a pipe so as not to outlive its launcher."""

import json
import select
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from fullrank.errors import SetupError
from fullrank_gateway.log_lines import CONVERTING

# Generous, as dozens of interpreters may be starting on one core.
_START_SECONDS = 180
# Longer than a gateway gives the requests that are under way.
_STOP_SECONDS = 10
_NOTE = "fullrank: "


class Child:
    """`log` gets the lines of its stderr once it is ready, and `on_exit` is told of its end."""

    def __init__(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        *,
        log: Callable[[str], None],
        on_exit: Callable[["Child"], None],
    ) -> None:
        self._process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # Ctrl-C then reaches the launcher alone, which stops its children in order.
            process_group=0,
        )
        self.pid = self._process.pid
        self._log = log
        self._lock = threading.Lock()
        self._early_lines: list[str] | None = []
        # That takes as long as the catalog is large, so its progress is passed on at once.
        self._is_converting = False
        self._listener = threading.Thread(target=self._listen, args=(on_exit,), daemon=True)
        self._listener.start()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def fate(self) -> str:
        """How it ended, as in "was killed by SIGKILL"."""
        status = self._process.wait()
        with suppress(ValueError):
            return f"was killed by {signal.Signals(-status).name}"
        return f"exited with status {status}"

    def ready(self, *, quiet: bool = False, seconds: float = _START_SECONDS) -> dict[str, Any]:
        """Wait for its ready line. Raises SetupError with the cause that it gave.

        With `quiet`, what it has logged so far is dropped.
        """
        assert self._process.stdout
        poll = select.poll()
        poll.register(self._process.stdout, select.POLLIN)
        while not poll.poll(seconds * 1000):
            if not self._is_converting:
                self.kill()
                raise SetupError(f"The process was not ready after {seconds:g} seconds.")
        if not (line := self._process.stdout.readline()):
            self.wait()
            causes = self._early_lines or [f"The process {self.fate} as it started."]
            raise SetupError(causes[-1])
        with self._lock:
            for early in [] if quiet else self._early_lines or []:
                self._log(early)
            self._early_lines = None
        return dict(json.loads(line))

    def terminate(self) -> None:
        """Ask it to stop. Follow with `wait`."""
        self._process.terminate()
        # A process that was suspended would not see the request.
        self._process.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        self._process.kill()
        self.wait()

    def wait(self) -> None:
        """Return once it has ended, by force if it takes too long."""
        self._listener.join(_STOP_SECONDS)
        self._process.kill()
        self._listener.join()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            pipe.close()

    def _listen(self, on_exit: Callable[["Child"], None]) -> None:
        assert self._process.stderr
        with self._process.stderr as lines:
            for raw in lines:
                line = raw.decode(errors="surrogateescape").rstrip("\n").removeprefix(_NOTE)
                # A log that cannot be written must not leave the child blocked on its pipe.
                with self._lock, suppress(OSError):
                    self._is_converting |= CONVERTING in line
                    if self._early_lines is None or CONVERTING in line:
                        self._log(line)
                    else:
                        self._early_lines.append(line)
        self._process.wait()
        on_exit(self)
