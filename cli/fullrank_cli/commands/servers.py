"""`fullrank up`, `node`, `gateway` and `init`: starting the servers."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from fullrank.errors import SetupError
from fullrank_cli import cluster_file, directories
from fullrank_cli.arguments.options import JsonOption
from fullrank_cli.output.kernel import checked_kernel
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.programs import as_argument, become, module_command
from fullrank_cli.settings import GATEWAY, NODE, UP, Given
from fullrank_cli.settings.flags import configured
from fullrank_cli.settings.given import misspelt_variables
from fullrank_cli.streams import local_path
from fullrank_gateway.settings import GatewaySettings
from fullrank_node.settings import NodeSettings

WatchStdinOption = Annotated[bool, typer.Option("--watch-stdin", hidden=True)]


@configured(NODE)
def node(*, given: Given, as_json: JsonOption = False) -> None:
    """Run one storage node.

    With --gateway it joins that cluster by itself, given the same cluster secret. Each setting
    can also be a variable, such as FULLRANK_SECRET_FILE, or a key in the --config file.
    """
    from fullrank_cli.daemon.node_process import node_command
    from fullrank_node.protocol.urls import gateway_url, node_url
    from fullrank_runtime.secret_text import split_secrets

    _begin(given)
    if given["data"] is None:
        raise SetupError("A node needs a data directory. Name it with --data.")
    if (secret := given.secret) is None:
        raise SetupError(
            "A node needs the cluster secret, the same as its gateway's. "
            "Set FULLRANK_SECRET, or pass --secret-file."
        )
    split_secrets(secret)
    _check_advertised(given, node_url)
    if given["advertise"] is not None and not given["gateway"]:
        raise SetupError("--advertise is what a node tells its gateway. Name that with --gateway.")
    directories.refuse_foreign(given.directory, "node")
    gateways = tuple(map(gateway_url, given["gateway"]))
    _check_tls(given)
    settings = NodeSettings(**given.fields_of(NodeSettings, secret=secret, gateways=gateways))
    command = node_command(settings, as_json=as_json or settings.log_format == "json")
    become(command, FULLRANK_SECRET=secret)


@configured(GATEWAY)
def gateway(
    watch_stdin: WatchStdinOption = False, *, given: Given, as_json: JsonOption = False
) -> None:
    """Run one gateway.

    Nodes join it by themselves, or are named with --node. A token or a cluster secret that is
    not given is generated at the first start, and kept in the data directory. Each setting can
    also be a variable, such as FULLRANK_TOKEN_FILE, or a key in the --config file.
    """
    from fullrank_cli.daemon.memory import prepare_memory
    from fullrank_cli.daemon.serving import end_with_stdin, serve
    from fullrank_gateway.credentials import SECRET_FILE, TOKEN_FILE
    from fullrank_node.protocol.urls import gateway_url, node_url

    prepare_memory()
    if watch_stdin:
        end_with_stdin()
    _begin(given)
    directory = given.directory
    directories.refuse_foreign(directory, "gateway")
    fields = given.fields_of(
        GatewaySettings,
        data=directory,
        nodes=tuple(map(node_url, given["node"])),
        token=given.token,
        secret=given.secret,
        catalog_url=given.catalog,
        tuning=given.tuning,
        **vars(given.s3),
    )
    settings = GatewaySettings(**fields)
    _check_tls(given)
    _check_advertised(given, gateway_url)
    advertised_s3_url(given, settings.s3_port or 1)
    token_in = given.place_of("token") or str(directory / TOKEN_FILE)
    secret_in = given.place_of("secret") or str(directory / SECRET_FILE)

    def announce(urls: dict[str, str | None]) -> None:
        kernel = checked_kernel()
        if as_json or given["log_format"] == "json":
            process = {"pid": os.getpid(), "dir": str(directory), "kernel": kernel}
            print_json({**urls, **process, "token_in": token_in, "secret_in": secret_in})
        else:
            s3 = f", with S3 at {urls['s3_url']}" if urls["s3_url"] else ""
            say(
                f"The gateway is ready at {urls['url']}{s3}. The API token is in {token_in}, "
                f"and the cluster secret in {secret_in}."
            )

    patience = settings.shutdown_delay + settings.shutdown_timeout
    serve(_published_gateway(settings, given), announce, patience)


def _begin(given: Given) -> None:
    from fullrank_cli.daemon.logs import start_logging

    start_logging(given["log_format"], given["log_requests"])
    for warning in misspelt_variables():
        note(warning)


def _check_tls(given: Given) -> None:
    if given["tls_key"] and not given["tls_cert"]:
        raise SetupError("--tls-key needs its certificate. Name that with --tls-cert.")


def _check_advertised(given: Given, parse: Callable[[str], str]) -> None:
    """Before anything is made. With --port 0, the port is known only later."""
    from fullrank_node.protocol.urls import own_url

    if given["advertise"] is not None:
        parse(own_url(given["advertise"], given["port"] or 1, secure=bool(given["tls_cert"])))


def advertised_s3_url(given: Given, port: int) -> str | None:
    from fullrank_node.protocol.urls import gateway_url, own_url

    name, secure = given["s3_advertise"], bool(given["tls_cert"])
    if name is None and given["advertise"] is not None:
        # Its port and its scheme are REST's, and may be a proxy's.
        name = urlsplit(gateway_url(own_url(given["advertise"], port, secure=secure))).hostname
    try:
        return None if name is None else gateway_url(own_url(name, port, secure=secure))
    except SetupError as error:
        raise SetupError(str(error).replace("--advertise", "--s3-advertise")) from None


@asynccontextmanager
async def _published_gateway(
    settings: GatewaySettings, given: Given
) -> AsyncIterator[dict[str, str | None]]:
    """Run the gateway, with a cluster.json for as long as it owns its directory."""
    from fullrank_gateway.server import running_gateway
    from fullrank_node.protocol.urls import gateway_url, own_url

    async with running_gateway(settings) as running:
        members = [
            {"id": member.id, "url": member.node.url, "pid": None, "dir": None}
            for member in running.services.cluster.members.values()
        ]
        try:
            url, s3_url, credentials = running.url, running.s3_url, running.services.credentials
            if (name := given["advertise"]) is not None:
                url = gateway_url(own_url(name, running.port, secure=bool(settings.tls_cert)))
            if running.s3_port:
                s3_url = advertised_s3_url(given, running.s3_port) or s3_url
            cluster_file.publish(
                settings.data, url, s3_url, credentials, os.getpid(), members, settings.ca_file
            )
            yield {"url": url, "s3_url": s3_url}
        finally:
            cluster_file.withdraw(settings.data)


@configured(UP)
def up(
    nodes: Annotated[
        int | None,
        typer.Option("--nodes", metavar="N", help="Default: 9, or as many as the directory has."),
    ] = None,
    *,
    given: Given,
    as_json: JsonOption = False,
) -> None:
    """Run a gateway and its nodes here, until Ctrl-C.

    Run again, it reopens the same data. A node that dies is not restarted: after the grace
    period its pieces are rebuilt on the others.
    """
    for warning in misspelt_variables():
        note(warning)
    # Deleting the kept token replaces nothing while an old one is still given, as by the shell.
    if given.token:
        note(f"The API token comes from {given.place_of('token')}, not from the data directory.")
    options = {name: given[name] for name in ("port", "allow_faults", "token_file")}
    options |= {"data": given.directory, "nodes": nodes, "s3": given.s3, "tuning": given.tuning}
    options |= {"token_is_variable": bool(given["token"]), "as_json": as_json}
    become(
        module_command("fullrank_cli.launcher.up_process", as_argument(options)),
        FULLRANK_TOKEN=given.token or "",
        FULLRANK_CATALOG=given.catalog or "",
    )


def init(
    names: Annotated[list[str], typer.Argument(metavar="DIR...", help="One for each node.")],
    as_json: JsonOption = False,
) -> None:
    """Make empty directories new nodes, without starting them.

    Run it as the user that the nodes will run as, with their disks mounted. A directory that is a
    node already stays as it is. The JSON lists `nodes`, each with `id`, `dir` and `new`.
    """
    nodes = []
    for directory in [local_path(name).absolute() for name in names]:
        node, is_new = _make_node(directory)
        nodes.append({"id": node, "dir": str(directory), "new": is_new})
        if not as_json:
            say(f"{directory} is {'now' if is_new else 'already'} node {node}.")
    if as_json:
        print_json({"nodes": nodes})


def _make_node(directory: Path) -> tuple[str, bool]:
    from fullrank.disk import owning
    from fullrank_node.store.identity import load_or_create

    directories.refuse_foreign(directory, "node")
    # It may be running, and would then hold the lock.
    if directories.owner_of(directory):
        return load_or_create(directory), False
    with owning(directory):
        return load_or_create(directory), True
