"""What a secret or a token may look like, and keeping those that a process knows out of its log."""

from urllib.parse import unquote

from fullrank.errors import SetupError

MIN_SECRET_LENGTH = 16
MAX_CREDENTIAL_BYTES = 4096
# A peer may be offered each in turn.
MAX_SECRETS = 4
HIDDEN = "[hidden]"

_LEAST_PASSWORD = 12

# Longest first, as one may hold another. It is replaced whole, since any thread may log.
_known: tuple[str, ...] = ()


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


def conceal(*credentials: str) -> None:
    global _known
    _known = tuple(sorted({*_known, *filter(None, credentials)}, key=len, reverse=True))


def conceal_password(url: str) -> None:
    """A short one may be a common word, and would show by the gaps that it left in the log."""
    password = url.partition("://")[2].rpartition("@")[0].partition(":")[2]
    if len(password) >= _LEAST_PASSWORD:
        conceal(password, unquote(password))
    elif password:
        conceal(f":{password}@")


def redacted(text: str) -> str:
    for credential in _known:
        text = text.replace(credential, HIDDEN)
    return text
