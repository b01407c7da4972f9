"""A gateway's API token, cluster secret and certificate. It can generate the first two."""

import hmac
import secrets
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from fullrank.disk import replacing
from fullrank.errors import SetupError
from fullrank_gateway.access.tokens import id_from
from fullrank_node.protocol.access import Access, read_secrets
from fullrank_runtime.reloading import Reloadable
from fullrank_runtime.secret_text import MAX_CREDENTIAL_BYTES, check_secret, conceal
from fullrank_runtime.small_files import read_text
from fullrank_runtime.tls import Certificate

if TYPE_CHECKING:
    from fullrank_gateway.catalog.namespace.entries import AccessKey

TOKEN_FILE = "token"
SECRET_FILE = "secret"


@dataclass(frozen=True)
class Credentials:
    token: str = field(repr=False)
    access: Access
    certificate: Reloadable[Certificate] | None = None

    def __post_init__(self) -> None:
        conceal(self.secret_key)

    # The API token as an S3 key: gateways that share the one agree on the other.
    @property
    def access_key(self) -> str:
        return id_from(self._derived(b"fullrank s3 access key"))

    @property
    def secret_key(self) -> str:
        return self._derived(b"fullrank s3 secret key").hex()[:40]

    @cached_property
    def root_key(self) -> "AccessKey":
        # The launcher and `fullrank token` use this module, and do without the catalog's libraries.
        from fullrank_gateway.catalog.namespace.entries import AccessKey

        return AccessKey(self.access_key, self.secret_key, "", False, (), 0)

    def is_token(self, offered: str) -> bool:
        return hmac.compare_digest(offered.encode(), self.token.encode())

    def _derived(self, purpose: bytes) -> bytes:
        return hmac.digest(self.token.encode(), purpose, "sha256")


def load_credentials(
    directory: Path,
    *,
    token: str | None = None,
    secret: str | None = None,
    secret_file: Path | None = None,
    ca_file: Path | None = None,
    certificate: Reloadable[Certificate] | None = None,
) -> Credentials:
    """Return what is given, else what is kept, else something new, which is then kept."""
    if token is None:
        token = read_token(_kept(directory / TOKEN_FILE, "API token"))
    check_secret(token, "API token")
    if secret is None:
        secret_file = _kept(directory / SECRET_FILE, "cluster secret")
        secret = " ".join(read_secrets(secret_file))
    return Credentials(token, Access(secret, secret_file=secret_file, ca_file=ca_file), certificate)


def read_token(path: Path) -> str:
    """Raises SetupError."""
    token = read_text(path, "API token file", MAX_CREDENTIAL_BYTES).strip()
    check_secret(token, f"API token in {path}")
    return token


def _kept(path: Path, what: str) -> Path:
    try:
        if not path.exists():
            with replacing(path, mode=0o600) as file:
                file.write(f"{secrets.token_hex(24)}\n".encode())
    except OSError as error:
        raise SetupError(f"The {what} in {path} cannot be used: {error.strerror}.") from None
    return path
