"""How a node is started."""

import ipaddress
import re
import socket
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from fullrank.errors import SetupError
from fullrank_node.listening import url_at
from fullrank_node.redaction import conceal

MIN_SECRET_LENGTH = 16
MAX_CREDENTIAL_BYTES = 4096
# A peer may be offered each in turn.
MAX_SECRETS = 4

# Digits alone are a port that lacks its host.
_NAME = re.compile(r"(?![0-9.]*$)[\w.-]+")


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    data: Path
    # Several during a rotation. If they came from a file, they follow it.
    secret: str = field(repr=False)
    secret_file: Path | None = None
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
    tls_cert: Path | None = None
    tls_key: Path | None = None
    ca_file: Path | None = None
    # When it stops, it is not ready for the first of these, and then requests have the second.
    shutdown_delay: float = 0
    shutdown_timeout: float = 0

    def __post_init__(self) -> None:
        split_secrets(self.secret)


def split_secrets(text: str, what: str = "cluster secret") -> tuple[str, ...]:
    """Return the secrets in a file's or a variable's text. Raises SetupError."""
    secrets = tuple(dict.fromkeys(text.split() or [""]))
    for secret in secrets:
        check_secret(secret, what)
    if len(secrets) > MAX_SECRETS:
        raise SetupError(f"The {what} has {len(secrets)} values, and the most is {MAX_SECRETS}.")
    return secrets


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
    if url := _origin(text, needs_port=True):
        return url
    raise SetupError(f"{text.strip()!r} is not a node's address. Write http://HOST:PORT.")


def gateway_url(text: str) -> str:
    """Return a gateway's URL in its one spelling. Raises SetupError."""
    if url := _origin(text, needs_port=False):
        return url
    raise SetupError(f"{text.strip()!r} is not a gateway's address. Write http://HOST:PORT.")


def own_url(text: str, port: int, *, secure: bool) -> str:
    """Return a server's --advertise as a URL. A name alone gets its scheme and its port.

    Raises SetupError.
    """
    text = text.strip()
    if secure and text.lower().startswith("http://"):
        raise SetupError(f"With --tls-cert, --advertise starts with https://, unlike {text!r}.")
    url = text
    if _ip_address(name := text.strip("[]")) or _NAME.fullmatch(name):
        url = url_at(name, port, secure=secure)
    elif secure and "://" not in text:
        url = f"https://{text}"
    host = urlsplit(_origin(url, needs_port=False) or "").hostname or ""
    if (address := _ip_address(host)) and address.is_unspecified:
        raise SetupError(f"Nobody can connect to {text!r}. Give --advertise this machine's name.")
    return url


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    return address.is_loopback if (address := _ip_address(host)) else host == "localhost"


def _ip_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None


def _origin(text: str, *, needs_port: bool) -> str | None:
    text = text.strip()
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        has_port = bool(parts.port)
    except ValueError:
        return None
    extra = parts.path.strip("/") or parts.query or parts.username
    plain = not extra and text.isprintable() and " " not in text
    is_http = parts.scheme in ("http", "https")
    if is_http and parts.hostname and (has_port or not needs_port) and plain:
        return f"{parts.scheme}://{parts.netloc.lower()}"
    return None
