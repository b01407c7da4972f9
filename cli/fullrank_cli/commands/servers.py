"""`fullrank node` and `fullrank gateway`: one process each."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

import typer

from fullrank.errors import SetupError
from fullrank_cli import cluster_file, directories
from fullrank_cli.commands.tuned import tuned
from fullrank_cli.kernel import checked_kernel
from fullrank_cli.options import (
    DataOption,
    FaultsOption,
    JsonOption,
    NodeUrlsOption,
    PortOption,
    SecretFileOption,
)
from fullrank_cli.output import print_json, say
from fullrank_cli.streams import local_path
from fullrank_gateway.settings import GatewaySettings, Tuning

HostOption = Annotated[
    str, typer.Option("--host", metavar="ADDRESS", help="Listen here; 0.0.0.0 is everywhere.")
]
WatchStdinOption = Annotated[bool, typer.Option("--watch-stdin", hidden=True)]


def node(
    data: Annotated[str, typer.Option("--data", metavar="DIR", help="The node's data directory.")],
    port: PortOption = 8100,
    host: HostOption = "127.0.0.1",
    init: Annotated[
        bool, typer.Option("--init", help="Make an empty directory a new node.")
    ] = False,
    zone: Annotated[
        str, typer.Option("--zone", metavar="NAME", help="Nodes in one zone may fail together.")
    ] = "",
    gateways: Annotated[
        list[str] | None,
        typer.Option(
            "--gateway",
            metavar="URL",
            help="Join this gateway. Repeat it for each. Default: FULLRANK_GATEWAY.",
        ),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(
            "--advertise",
            metavar="URL",
            help="Where others reach this node, if not at the address that the gateway sees.",
        ),
    ] = None,
    secret_file: SecretFileOption = None,
    allow_faults: FaultsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run one storage node.

    With --gateway it joins that cluster by itself, given the same cluster secret.
    """
    from fullrank_cli.node_process import NodeOptions
    from fullrank_cli.serving import given_secret
    from fullrank_node.settings import check_secret, gateway_url, node_url

    if (secret := given_secret(secret_file)) is None:
        raise SetupError(
            "A node needs the cluster secret, the same as its gateway's. "
            "Set FULLRANK_SECRET, or pass --secret-file."
        )
    check_secret(secret, "cluster secret")
    if not zone.isprintable():
        raise SetupError(f"The zone '{zone}' is not printable text.")
    gateways = gateways or os.getenv("FULLRANK_GATEWAY", "").replace(",", " ").split()
    if advertise is not None and not gateways:
        raise SetupError("--advertise is what a node tells its gateway. Name that with --gateway.")
    directory = local_path(data).absolute()
    directories.refuse_foreign(directory, "node")
    command = NodeOptions(
        data=str(directory),
        host=host,
        port=port,
        init=init,
        zone=zone,
        gateways=[gateway_url(text) for text in gateways],
        advertise=None if advertise is None else node_url(advertise),
        allow_faults=allow_faults,
        as_json=as_json,
    ).command()
    os.execve(command[0], command, {**os.environ, "FULLRANK_SECRET": secret})


@tuned
def gateway(
    data: DataOption = None,
    port: PortOption = 8080,
    host: HostOption = "127.0.0.1",
    nodes: NodeUrlsOption = None,
    secret_file: SecretFileOption = None,
    watch_stdin: WatchStdinOption = False,
    *,
    tuning: Tuning,
    as_json: JsonOption = False,
) -> None:
    """Run one gateway.

    Nodes join it by themselves, or are named with --node. The API token comes from
    FULLRANK_TOKEN. A token or a cluster secret that is not given is generated at the first
    start, and kept in the data directory.
    """
    from fullrank_cli.serving import end_with_stdin, given_secret, given_token, serve
    from fullrank_gateway.credentials import SECRET_FILE, TOKEN_FILE
    from fullrank_node.settings import node_url

    if watch_stdin:
        end_with_stdin()
    directory = cluster_file.data_directory(data)
    directories.refuse_foreign(directory, "gateway")
    settings = GatewaySettings(
        data=directory,
        nodes=tuple(map(node_url, nodes or ())),
        host=host,
        port=port,
        token=given_token(),
        secret=given_secret(secret_file),
        tuning=tuning,
    )
    token_in = "FULLRANK_TOKEN" if settings.token else str(directory / TOKEN_FILE)
    secret_in = secret_file or ("FULLRANK_SECRET" if settings.secret else directory / SECRET_FILE)

    def announce(url: str) -> None:
        kernel = checked_kernel()
        if as_json:
            process = {"pid": os.getpid(), "dir": str(directory), "kernel": kernel}
            print_json({"url": url, **process, "token_in": token_in, "secret_in": str(secret_in)})
        else:
            say(
                f"The gateway is ready at {url}. The API token is in {token_in}, "
                f"and the cluster secret in {secret_in}."
            )

    serve(_published_gateway(settings), announce)


@asynccontextmanager
async def _published_gateway(settings: GatewaySettings) -> AsyncIterator[str]:
    """Run the gateway, with a cluster.json for as long as it owns its directory."""
    from fullrank_gateway.server import running_gateway

    async with running_gateway(settings) as running:
        members = [
            {"id": member.id, "url": member.node.url, "pid": None, "dir": None}
            for member in running.services.cluster.members.values()
        ]
        try:
            token = running.services.credentials.token
            cluster_file.publish(settings.data, running.url, token, os.getpid(), members)
            yield running.url
        finally:
            cluster_file.withdraw(settings.data)
