"""What a process needs in order to talk to its cluster: the secrets, and whom it trusts."""

import hashlib
import hmac
import re
import ssl
from functools import partial
from pathlib import Path

from fullrank.errors import SetupError
from fullrank_runtime import tls
from fullrank_runtime.reloading import Reloadable
from fullrank_runtime.secret_text import MAX_CREDENTIAL_BYTES, MIN_SECRET_LENGTH, split_secrets
from fullrank_runtime.small_files import read_text
from fullrank_runtime.tasks import together

_FINGERPRINT_DIGITS = 6
# As a gateway and `openssl rand -hex 24` make them.
_GENERATED = re.compile("[0-9a-f]{48,}")


class Access:
    """`secret` holds one secret, or several during a rotation. Raises SetupError.

    While `follow` runs, the secrets keep up with `secret_file`, from which `secret` came, and the
    authorities with `ca_file`.
    """

    def __init__(
        self, secret: str, *, secret_file: Path | None = None, ca_file: Path | None = None
    ) -> None:
        self._given = split_secrets(secret)
        self._kept: Reloadable[tuple[str, ...]] | None = None
        self._trust: Reloadable[ssl.SSLContext] | None = None
        # A pipe, as from a shell's <(...), can be read only once.
        if secret_file and secret_file.is_file():
            self._kept = Reloadable([secret_file], partial(self._read, secret_file), _list)
        if ca_file:
            self._trust = Reloadable(
                [ca_file], partial(tls.trusting, ca_file), lambda _: "New connections trust it."
            )

    @property
    def secrets(self) -> tuple[str, ...]:
        """All are accepted. They are offered in this order."""
        return self._kept.value if self._kept else self._given

    @property
    def fingerprints(self) -> tuple[str, ...]:
        return tuple(map(fingerprint, self.secrets))

    @property
    def trust(self) -> ssl.SSLContext | None:
        """None stands for the system's authorities."""
        return self._trust.value if self._trust else None

    def accepts(self, offered: str) -> bool:
        raw = offered.encode(errors="replace")
        return any(hmac.compare_digest(raw, secret.encode()) for secret in self.secrets)

    async def follow(self) -> None:
        await together(each.follow() for each in (self._kept, self._trust) if each)

    def _read(self, path: Path) -> tuple[str, ...]:
        secrets = read_secrets(path)
        # Appending to a file with no final line end would drop the secret that peers still use.
        for old in set(self.secrets) - set(secrets):
            if any(x.startswith(old) and len(x) >= len(old) + MIN_SECRET_LENGTH for x in secrets):
                raise SetupError(f"Two secrets in {path} have run together. Give each a line.")
        return secrets


def read_secrets(path: Path) -> tuple[str, ...]:
    """Raises SetupError."""
    text = read_text(path, "cluster secret file", MAX_CREDENTIAL_BYTES)
    return split_secrets(text, f"cluster secret in {path}")


def fingerprint(secret: str) -> str:
    """Name a secret. That rules out wrong guesses at it quickly, so take care who sees it."""
    return hashlib.sha256(secret.encode()).hexdigest()[:_FINGERPRINT_DIGITS]


def _list(secrets: tuple[str, ...]) -> str:
    """A log is kept on a disk, so it gives nothing away of a secret that a person has chosen."""
    marks = (fingerprint(x) if _GENERATED.fullmatch(x) else "[hidden]" for x in secrets)
    return f"Its secrets' fingerprints: {', '.join(marks)}."
