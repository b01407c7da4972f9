"""A server's log on stderr: one line a record, as text or as JSON, with no credential in it."""

import json
import logging
import re
from datetime import UTC, datetime

from fullrank_cli import output
from fullrank_cli.text import safe, without_passwords
from fullrank_node import tracing
from fullrank_node.redaction import HIDDEN, redacted

# A gateway does not hold the keys' tokens, and a client may put one into a path by mistake.
_KEY_TOKEN = re.compile(r"(?<=FR[A-Z2-7]{18}\.)[0-9a-f]{40}")


def start_logging(style: str = "text", requests: bool | None = None) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines() if style == "json" else PlainLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("fullrank").setLevel(logging.INFO)
    wanted = style == "json" if requests is None else requests
    logging.getLogger(tracing.REQUEST_LOG).setLevel(logging.INFO if wanted else logging.WARNING)
    logging.captureWarnings(True)
    if style == "json":
        output.divert_notes(logging.getLogger("fullrank"))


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
