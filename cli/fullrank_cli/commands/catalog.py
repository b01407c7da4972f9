"""`fullrank catalog`: the gateway's list of what is stored."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fullrank.disk import LOCK_NAME
from fullrank.errors import SetupError
from fullrank_cli import directories
from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import (
    JsonOption,
    takes_stdout,
)
from fullrank_cli.exits import undisturbed
from fullrank_cli.output.progress import progress_bar, steps_shown
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.units import counted, human_size
from fullrank_cli.settings import GATEWAY, Given
from fullrank_cli.settings.flags import configured
from fullrank_cli.streams import is_terminal, local_path

if TYPE_CHECKING:
    from fullrank_gateway.recovery.rebuild import Restored
    from fullrank_node.protocol.access import Access

app = typer.Typer(help="Look after the catalog.", rich_markup_mode=None, no_args_is_help=True)


@app.command()
@cluster_command
async def backup(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The copy, or - for stdout.")],
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Copy the catalog while the gateway runs.

    The copy is a SQLite file for its owner alone. It gets its name only once it is whole.
    """
    from fullrank_cli.transfers.downloads import save_download

    to_stdout = takes_stdout(file, as_json)
    if is_terminal(file):
        raise SetupError("The catalog is not text. Name a file, or redirect the output.")
    place = local_path(file).resolve()
    if place.name == "catalog.db" and (place.parent / LOCK_NAME).exists():
        raise SetupError(f"{file} is a gateway's own catalog. Choose another name for the copy.")
    async with cluster.connect() as client, client.catalog() as (expected, chunks):
        with progress_bar(file, expected) as advance:
            size = await save_download(chunks, file, advance, private=True)
    if as_json:
        print_json({"file": file, "size": size})
    elif not to_stdout:
        say(f"Saved the catalog as {file} ({human_size(size)}).")


@app.command()
@configured(GATEWAY, only=("data", "catalog", "catalog_file"))
def move(*, given: Given, as_json: JsonOption = False) -> None:
    """Move a stopped gateway's catalog to an empty PostgreSQL database.

    The copy is made in one transaction and read back. The old file is kept under another name.
    """
    import uvloop

    from fullrank_gateway.catalog.upkeep.moving import move_catalog
    from fullrank_gateway.settings import Tuning

    directory, url = given.directory, given.catalog
    if url is None:
        raise SetupError("Name the database with FULLRANK_CATALOG, --catalog or --catalog-file.")
    if directories.owner_of(directory) == "up":
        directory /= directories.GATEWAY
    with steps_shown() as progress:
        moved = uvloop.run(move_catalog(directory, url, Tuning().gateway_timeout, progress))
    if as_json:
        print_json(asdict(moved))
        return
    say(f"Moved the catalog to PostgreSQL: {counted(moved.rows, 'row')}.")
    say(f"The old catalog is now {moved.old_catalog}. Start each gateway with this database's URL.")


@app.command()
@configured(GATEWAY, only=("data", "node", "secret_file", "ca_file", "catalog", "catalog_file"))
def rebuild(
    *,
    given: Given,
    backup_file: Annotated[
        str | None,
        typer.Option("--backup", metavar="FILE", help="A backup, to say where the nodes are."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Make a new catalog from what the nodes hold.

    Stop every gateway first. This asks the nodes that the directory or the --backup knows of,
    each --node, and every other node that those know of. In a directory of `fullrank up`, it
    starts that cluster's own nodes itself. The old catalog is kept.
    """
    directory, urls = given.directory, list(given["node"])
    copy = None if backup_file is None else local_path(backup_file)
    if copy:
        # SQLite would not say why it cannot open the file.
        copy.open("rb").close()
    owner = directories.owner_of(directory)
    if owner is None and directories.holds_nodes(directory):
        owner = "up"
    if owner != "up":
        directories.refuse_foreign(directory, "gateway")
        if not (urls or copy or owner or given.catalog):
            raise SetupError(
                f"{directory} holds no cluster. Name its directory with --data, "
                "a backup with --backup, or one of its nodes with --node."
            )
        report = _rebuild(directory, urls, given.access(), copy, given)
    elif given.origins.get("secret_file") == "--secret-file":
        raise SetupError(
            f"{directory} belongs to `fullrank up`, and has its own secret. "
            "Leave out --secret-file, or name a gateway's directory with --data."
        )
    else:
        report = _rebuild_local_cluster(given, copy)
    for reason in report.silent:
        note(f"A node is left out: {reason}")
    for reason in report.unusable_records:
        note(f"A record is left out: {reason}")
    if as_json:
        print_json(asdict(report))
        return
    say(
        f"Rebuilt the catalog from {counted(report.nodes, 'node')}: "
        f"{counted(report.files, 'file')} in {counted(report.buckets, 'bucket')}."
    )
    if report.degraded_files:
        say(
            f"Pieces of {counted(report.degraded_files, 'file')} are missing. "
            "Once the cluster runs, it rebuilds by itself what it can."
        )
    if report.unreadable_files:
        say(
            f"{counted(report.unreadable_files, 'file')} cannot be read from these nodes. "
            "Each is back once the gateway reaches enough of its nodes: start those that are "
            "down, and name with --node any that it does not know."
        )
    for line in report.advice:
        say(line)
    if report.old_catalog:
        say(f"The old catalog is now {report.old_catalog}.")


@app.command()
@cluster_command
async def accept(
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Stop waiting for what the last rebuild missed.

    After a rebuild that could not hear every node, pieces that no record explains are kept if they
    could still be decoded. This lets the gateway delete them after its quarantine.
    """
    async with cluster.connect() as client:
        accepted = await client.accept_rebuild()
    if as_json:
        print_json(accepted)
    elif pieces := accepted["released_pieces"]:
        say(f"The rebuild is accepted. {counted(pieces, 'piece')} will go after the quarantine.")
    else:
        say("The catalog waits for no node, and keeps no pieces back.")


def _rebuild_local_cluster(given: Given, copy: Path | None) -> "Restored":
    from fullrank_cli.launcher import LocalCluster
    from fullrank_node.protocol.access import Access

    cluster = LocalCluster(given.directory, log=note)
    try:
        cluster.start(with_gateway=False)
        urls = [*(node.url for node in cluster.nodes), *given["node"]]
        return _rebuild(cluster.gateway_directory, urls, Access(cluster.secret), copy, given)
    finally:
        with undisturbed():
            cluster.stop()


def _rebuild(
    directory: Path, urls: Sequence[str], access: "Access", copy: Path | None, given: Given
) -> "Restored":
    import uvloop

    from fullrank_cli.daemon.logs import start_logging
    from fullrank_gateway.recovery.restoration import rebuild_catalog

    start_logging()
    with directories.private_files(), steps_shown() as progress:
        return uvloop.run(
            rebuild_catalog(
                directory, urls, access, backup=copy, catalog_url=given.catalog, progress=progress
            )
        )
