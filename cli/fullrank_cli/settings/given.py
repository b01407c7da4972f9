"""The settings that a command was given, and what follows from several of them together."""

import difflib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fullrank.errors import SetupError
from fullrank_cli import cluster_file
from fullrank_cli.settings.commands import CONFIG_VARIABLE, IN_FILES, SETTINGS
from fullrank_gateway.setting_kinds import catalog_url
from fullrank_gateway.settings import STORAGE_CLASSES, S3Settings, Tuning
from fullrank_runtime.settings.declaration import settings_of

if TYPE_CHECKING:
    from fullrank_node.protocol.access import Access

_OTHER_VARIABLES = (CONFIG_VARIABLE, "FULLRANK_URL", "FULLRANK_KERNEL", "FULLRANK_KERNEL_PATH")
# Likeness, up to 1, from which an unknown variable is taken for a slip.
_SLIP = 0.75


@dataclass(frozen=True)
class Given:
    """One command's settings. `given[name]` is a value, or the default."""

    values: Mapping[str, Any] = field(repr=False)
    # For each that is not the default: the flag, the variable or the file that gave it.
    origins: Mapping[str, str]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def fields_of(self, holder: type, **instead: Any) -> dict[str, Any]:
        """Return the arguments for a dataclass of settings."""
        taken = [each for each in settings_of(holder) if each.name in self.values]
        return {each.attribute: self[each.name] for each in taken} | instead

    @property
    def tuning(self) -> Tuning:
        return Tuning(**self.fields_of(Tuning)).with_quarantine(self["quarantine"])

    @property
    def s3(self) -> S3Settings:
        port, is_named = self["s3_port"], "s3_port" in self.origins
        if is_named and port and port == self["port"]:
            raise SetupError(f"REST and S3 cannot share port {port}. Change --port or --s3-port.")
        return replace(
            S3Settings(**self.fields_of(S3Settings)),
            s3_port=port if is_named or self["port"] else 0,
            s3_port_may_move=self["s3_port_may_move"] or not is_named,
            storage_classes={**STORAGE_CLASSES, **self["storage_classes"]},
        )

    @property
    def directory(self) -> Path:
        return self["data"] or cluster_file.default_directory()

    @property
    def secret(self) -> str | None:
        return self._read("secret")

    @property
    def token(self) -> str | None:
        """Clients read the same variable, so a shell may have a key's token in it."""
        from fullrank_gateway.access.tokens import id_in

        token = self._read("token")
        if token and (key := id_in(token)):
            raise SetupError(
                f"{self.place_of('token')} holds the token of the key {key}, which cannot be the "
                "API token too. Unset it, or give another."
            )
        return token

    @property
    def catalog(self) -> str | None:
        """A postgresql:// URL, which may hold a password."""
        from fullrank_runtime.secret_text import conceal_password

        if (text := self._read("catalog")) is None:
            return None
        try:
            url = catalog_url(text)
        except ValueError as error:
            raise SetupError(f"{self['catalog_file']} cannot be used: {error}.") from None
        conceal_password(url)
        return url

    def access(self) -> "Access":
        """For a command that speaks to nodes in a gateway's place. It never makes a secret."""
        from fullrank_gateway.credentials import SECRET_FILE
        from fullrank_node.protocol.access import Access, read_secrets

        secret = self.secret
        if secret is None and (kept := self.directory / SECRET_FILE).exists():
            secret = " ".join(read_secrets(kept))
        if secret is None:
            raise SetupError(
                f"{self.directory} holds no cluster secret. "
                "Set FULLRANK_SECRET, or pass --secret-file."
            )
        return Access(secret, ca_file=self["ca_file"])

    def place_of(self, name: str) -> str | None:
        """Say where the secret or the token can be found, if it was given."""
        return str(path) if (path := self[f"{name}_file"]) else self.origins.get(name)

    def _read(self, name: str) -> str | None:
        from fullrank_runtime.secret_text import MAX_CREDENTIAL_BYTES
        from fullrank_runtime.small_files import read_text

        if path := self[f"{name}_file"]:
            return read_text(path, f"{IN_FILES[name]} file", MAX_CREDENTIAL_BYTES).strip()
        text: str | None = self[name]
        return text


def resolve(command: str, config: str | None = None, **flags: str | None) -> Given:
    """`config` and `flags` are as typed, or None. Raises SetupError, or EarlyExit for a value."""
    from fullrank_cli.settings.sources import choose

    return Given(*choose(command, config, flags))


def misspelt_variables() -> Iterator[str]:
    """Warn of each that is nearly a setting's. Other programs may set FULLRANK_ variables too."""
    variables = [*(setting.variable for setting in SETTINGS.values()), *_OTHER_VARIABLES]
    known = [variable.removeprefix("FULLRANK_") for variable in variables]
    for variable in sorted(os.environ.keys() - variables):
        if variable.upper().startswith("FULLRANK_"):
            name = variable.upper().removeprefix("FULLRANK_")
            for nearest in difflib.get_close_matches(name, known, 1, _SLIP):
                yield f"{variable} is no setting, and is ignored. Did you mean FULLRANK_{nearest}?"
