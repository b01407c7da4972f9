"""The flags that name a cluster, and finding its gateway and its token from them."""

import os
from collections.abc import Callable, Coroutine
from dataclasses import astuple, dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from fullrank.errors import SetupError
from fullrank_cli import cluster_file
from fullrank_cli.arguments.options import flag_parameter, show_flags
from fullrank_cli.client.endpoint import Endpoint
from fullrank_cli.exits import run_async
from fullrank_cli.streams import local_path
from fullrank_runtime.secret_text import MAX_CREDENTIAL_BYTES
from fullrank_runtime.small_files import read_text

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client

_TRUST = "Trust these authorities for HTTPS. Default: FULLRANK_CA_FILE, or the system's."
_DATA = "The data directory. Default: FULLRANK_DATA, or ~/.local/share/fullrank."
_OPTIONS = {
    "url": typer.Option("--url", metavar="URL", help="The gateway. Default: FULLRANK_URL."),
    "ca_file": typer.Option("--ca-file", metavar="FILE", help=_TRUST),
    "token": typer.Option("--token", metavar="TOKEN", help="Default: FULLRANK_TOKEN."),
    "data": typer.Option("--data", metavar="DIR", help=_DATA),
}


@dataclass(frozen=True)
class ClusterFlags:
    url: str | None
    ca_file: str | None
    token: str | None
    data: str | None

    @property
    def are_given(self) -> bool:
        return (self.url, self.token, self.data) != (None, None, None)

    def connect(self) -> "Client":
        """Take the flags, else the environment, else cluster.json. Raises SetupError.

        --data is a flag too, so it outranks the variables of the URL and the token.
        """
        from fullrank_cli.client.api import Client

        url, ca_file, token, data = astuple(self)
        if data is None:
            url = os.getenv("FULLRANK_URL") or None if url is None else url
            token = _token_of_environment() if token is None else token
        ca_file = os.getenv("FULLRANK_CA_FILE") or None if ca_file is None else ca_file
        authorities = None if ca_file is None else local_path(ca_file)
        if url is not None and token is not None:
            return Client(url, token, authorities)
        directory = cluster_file.data_directory(data)
        local = cluster_file.read(directory)
        if url is None:
            if local is None:
                raise SetupError(
                    f"No cluster is running in {directory}. Start one with `fullrank up`, "
                    "or name one with --data, or with --url and --token."
                )
            token = local.token if token is None else token
            return Client(local.url, token, authorities or local.ca_file)
        endpoint = Endpoint.parse(url)
        # The file's token opens the file's cluster, and no other server may see it.
        if local is None or Endpoint.parse(local.url) != endpoint:
            raise SetupError(
                f"There is no token for {endpoint}. Pass --token, or set FULLRANK_TOKEN."
            )
        return Client(url, local.token, authorities or local.ca_file)


def cluster_command(function: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Run an async command, and show typer four flags in place of its keyword-only `cluster`."""

    @wraps(function)
    def command(**arguments: Any) -> None:
        cluster = ClusterFlags(**{name: arguments.pop(name) for name in _OPTIONS})
        run_async(function(**arguments, cluster=cluster))

    flags = [flag_parameter(name, str, option) for name, option in _OPTIONS.items()]
    show_flags(command, flags, in_place_of="cluster")
    return command


def _token_of_environment() -> str | None:
    if not (token := os.getenv("FULLRANK_TOKEN")) and (name := os.getenv("FULLRANK_TOKEN_FILE")):
        return read_text(Path(name), "API token file", MAX_CREDENTIAL_BYTES)
    return token or None
