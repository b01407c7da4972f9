"""A server's log on stderr: one line a record, as text or as JSON, with no credential in it."""

import json
import logging
import os
import re
import threading
from contextlib import suppress
from datetime import UTC, datetime
from queue import Queue

from fullrank_cli.output import results
from fullrank_cli.output.text import safe, without_passwords
from fullrank_runtime import tracing
from fullrank_runtime.secret_text import HIDDEN, redacted

# A gateway does not hold the keys' tokens, and a client may put one into a path by mistake.
_KEY_TOKEN = re.compile(r"(?<=FR[A-Z2-7]{18}\.)[0-9a-f]{40}")
_STDERR = 2
_WAITING_LINES = 10_000
_FLUSH_SECONDS = 2.0


def start_logging(style: str = "text", requests: bool | None = None) -> None:
    handler = BackgroundHandler(_STDERR)
    handler.setFormatter(JsonLines() if style == "json" else PlainLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("fullrank").setLevel(logging.INFO)
    # It warns of each batch of statements that fails, and the gateway reports the cause.
    logging.getLogger("psycopg").setLevel(logging.ERROR)
    wanted = style == "json" if requests is None else requests
    logging.getLogger(tracing.REQUEST_LOG).setLevel(logging.INFO if wanted else logging.WARNING)
    logging.captureWarnings(True)
    if style == "json":
        results.divert_notes(logging.getLogger("fullrank"))


class BackgroundHandler(logging.Handler):
    """Writes from a thread, so that a frozen disk or an unread pipe does not stop the server.

    Lines are dropped while too many wait, and the next one that is kept says how many.
    """

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: Queue[str] = Queue()
        self._dropped = 0
        threading.Thread(target=self._write, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= _WAITING_LINES:
            self._dropped += 1
            return
        if self._dropped:
            message = f"The log could not be written, and has lost {self._dropped} lines."
            note = logging.LogRecord("fullrank", logging.ERROR, "", 0, message, None, None)
            self._lines.put(self.format(note))
            self._dropped = 0
        try:
            # Here, since the request's id belongs to this thread.
            self._lines.put(self.format(record))
        except Exception:
            self.handleError(record)

    def flush(self) -> None:
        with (done := self._lines.all_tasks_done):
            done.wait_for(lambda: not self._lines.unfinished_tasks, _FLUSH_SECONDS)

    def _write(self) -> None:
        while True:
            line = f"{self._lines.get()}\n".encode(errors="backslashreplace")
            with suppress(OSError):
                while line:
                    line = line[os.write(self._descriptor, line) :]
            self._lines.task_done()


class PlainLines(logging.Formatter):
    """One line a record, traceback included, so that no key can forge another."""

    def format(self, record: logging.LogRecord) -> str:
        moment = self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z")
        request = f" [{found}]" if (found := tracing.current()) else ""
        return safe(_clean(f"{moment} {record.levelname}{request} {super().format(record)}"))


class JsonLines(logging.Formatter):
    """The lines are ASCII, so no text in one can act on a terminal or end the line."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "request_id": tracing.current() or None,
            **getattr(record, "fields", {}),
            "traceback": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return json.dumps(
            {
                name: _clean(value) if isinstance(value, str) else value
                for name, value in entry.items()
                if value is not None
            }
        )


def _clean(text: str) -> str:
    return without_passwords(redacted(_KEY_TOKEN.sub(HIDDEN, text)))
