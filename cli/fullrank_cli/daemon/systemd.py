"""Telling systemd how a server is doing, as sd_notify(3) describes. Elsewhere this does nothing."""

import logging
import os
import socket

log = logging.getLogger("fullrank.systemd")

_SEND_SECONDS = 5
# So that a server which gives up on its stop can still log why.
_SPARE_SECONDS = 10


def report_ready() -> None:
    _notify("READY=1")


def report_stopping(seconds: float) -> None:
    """Ask for this much time, so that a unit's TimeoutStopSec need not follow the settings."""
    _notify(f"STOPPING=1\nEXTEND_TIMEOUT_USEC={round((seconds + _SPARE_SECONDS) * 1e6)}")


def _notify(message: str) -> None:
    if not (name := os.getenv("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.settimeout(_SEND_SECONDS)
            # A name in Linux's abstract namespace starts with a NUL, which no variable can hold.
            link.sendto(message.encode(), f"\0{name[1:]}" if name.startswith("@") else name)
    except OSError as error:
        log.warning("NOTIFY_SOCKET is set, and systemd cannot be reached there: %s.", error)
