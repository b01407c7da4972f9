"""The API token and the cluster secret, kept in the gateway's data directory."""

import hmac
import secrets
from dataclasses import dataclass, field
from pathlib import Path

from fullrank.disk import replacing
from fullrank.errors import SetupError
from fullrank_node.settings import MAX_CREDENTIAL_BYTES, check_secret
from fullrank_node.small_files import read_text

TOKEN_FILE = "token"
SECRET_FILE = "secret"


@dataclass(frozen=True)
class Credentials:
    token: str = field(repr=False)
    secret: str = field(repr=False)

    def is_token(self, offered: str) -> bool:
        return hmac.compare_digest(offered.encode(), self.token.encode())

    def is_secret(self, offered: str) -> bool:
        return hmac.compare_digest(offered.encode(), self.secret.encode())


def load_credentials(
    directory: Path, *, token: str | None = None, secret: str | None = None
) -> Credentials:
    """Return what is given, else what is kept, else something new, which is then kept."""
    return Credentials(
        _credential(token, directory / TOKEN_FILE, "API token"),
        _credential(secret, directory / SECRET_FILE, "cluster secret"),
    )


def _credential(given: str | None, path: Path, what: str) -> str:
    if given is not None:
        check_secret(given, what)
        return given
    try:
        if not path.exists():
            with replacing(path, mode=0o600) as file:
                file.write(f"{secrets.token_hex(24)}\n".encode())
    except OSError as error:
        raise SetupError(f"The {what} in {path} cannot be used: {error.strerror}.") from None
    return read_credential(path, what)


def read_credential(path: Path, what: str) -> str:
    """Raises SetupError."""
    kept = read_text(path, f"{what} file", MAX_CREDENTIAL_BYTES).strip()
    check_secret(kept, f"{what} in {path}")
    return kept
