"""How a node is started."""

import socket
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from fullrank.errors import SetupError
from fullrank_node.redaction import conceal

MIN_SECRET_LENGTH = 16
MAX_CREDENTIAL_BYTES = 4096


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    data: Path
    secret: str = field(repr=False)
    host: str = "127.0.0.1"
    # 0 takes a free port.
    port: int = 0
    init: bool = False
    zone: str = ""
    # Nodes with one name here fail together, so pieces are spread over names.
    machine: str = field(default_factory=socket.gethostname)
    allow_faults: bool = False
    # The gateways that it joins, and its own URL if that is not the address that they see.
    gateways: tuple[str, ...] = ()
    advertise: str | None = None

    def __post_init__(self) -> None:
        check_secret(self.secret, "cluster secret")


def check_secret(secret: str, what: str) -> None:
    """Refuse a credential that is easy to guess, or that a header cannot carry.

    One that passes is kept out of the log from then on.
    """
    if len(secret) < MIN_SECRET_LENGTH or not all("!" <= letter <= "~" for letter in secret):
        raise SetupError(
            f"The {what} needs at least {MIN_SECRET_LENGTH} ASCII characters, and no spaces."
        )
    conceal(secret)


def node_url(text: str) -> str:
    """Return a node's URL in its one spelling. Raises SetupError."""
    if url := _origin(text, schemes=("http",), needs_port=True):
        return url
    raise SetupError(f"{text.strip()!r} is not a node's address. Write http://HOST:PORT.")


def gateway_url(text: str) -> str:
    """Return a gateway's URL in its one spelling. Raises SetupError."""
    if url := _origin(text, schemes=("http", "https"), needs_port=False):
        return url
    raise SetupError(f"{text.strip()!r} is not a gateway's address. Write http://HOST:PORT.")


def _origin(text: str, *, schemes: tuple[str, ...], needs_port: bool) -> str | None:
    text = text.strip()
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        has_port = bool(parts.port)
    except ValueError:
        return None
    extra = parts.path.strip("/") or parts.query or parts.username
    plain = not extra and text.isprintable() and " " not in text
    if parts.scheme in schemes and parts.hostname and (has_port or not needs_port) and plain:
        return f"{parts.scheme}://{parts.netloc.lower()}"
    return None
