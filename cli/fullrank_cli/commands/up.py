"""`fullrank up`: a whole cluster on this machine, in the foreground."""

import shlex
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from fullrank.errors import FullrankError
from fullrank_cli import cluster_file
from fullrank_cli.options import JsonOption
from fullrank_cli.output import note, print_json, say
from fullrank_cli.quantities import written_duration
from fullrank_cli.s3_options import S3Options
from fullrank_cli.settings import UP, Given
from fullrank_cli.settings.flags import configured
from fullrank_cli.settings.sources import misspelt_variables
from fullrank_cli.signals import undisturbed
from fullrank_cli.tuning import tuning_of
from fullrank_cli.units import counted

if TYPE_CHECKING:
    from fullrank_cli.launcher import LocalCluster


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
    from fullrank_cli.launcher import LocalCluster

    for warning in misspelt_variables():
        note(warning)
    cluster = LocalCluster(
        given.directory,
        nodes=nodes,
        port=given["port"],
        s3=S3Options.of(given),
        token=given.token,
        catalog=given.catalog,
        allow_faults=given["allow_faults"],
        tuning=tuning_of(given),
        log=note,
    )
    # A script's background jobs start with SIGINT ignored, and `kill -INT` should still work.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        try:
            cluster.start()
            if as_json:
                print_json(cluster.description)
            else:
                _welcome(cluster, given)
            _watch(cluster)
        finally:
            with undisturbed():
                cluster.stop()


def _watch(cluster: "LocalCluster") -> None:
    while node := cluster.next_death():
        with suppress(OSError):
            note(
                f"Node {node.number} ({node.id}) {node.process.fate}, and stays down until the "
                "next start. Its pieces are rebuilt on spare nodes after "
                f"{written_duration(cluster.tuning.grace)}, or at once with `fullrank repair`."
            )
    assert cluster.gateway, "it has started"
    raise FullrankError(f"The gateway {cluster.gateway.fate}, so the cluster has stopped.")


def _welcome(cluster: "LocalCluster", given: Given) -> None:
    with cluster.client() as client:
        status = client.status()
    if status["state"] == "unavailable":
        say(
            " ".join(
                [
                    f"Fullrank is running at {cluster.url}, but is unavailable.",
                    *status["problems"][:1],
                ]
            )
        )
        say("Ctrl-C stops the cluster.")
        return
    say(f"Fullrank is ready at {cluster.url}, with {counted(len(cluster.nodes), 'node')}.")
    # A browser sends a fragment to no server, so the token is in no log.
    say(f"Console: {cluster.url}/#token={quote(cluster.token, safe='')}")
    if cluster.s3_url:
        say(f"S3: {cluster.s3_url}. `fullrank keys create` makes a key for it.")
    say(f"Data: {cluster.directory}")
    say(f"Kernel: {cluster.kernel}")
    say()
    say("Try these in another terminal:")
    say()
    for line in _first_steps(cluster, given):
        say(f"  {line}")
    say()
    say(f"The API is described at {cluster.url}/docs. Ctrl-C stops the cluster.")


def _first_steps(cluster: "LocalCluster", given: Given) -> Iterator[str]:
    from fullrank_gateway.credentials import TOKEN_FILE

    if cluster.directory != cluster_file.default_directory():
        yield f"export FULLRANK_DATA={shlex.quote(str(cluster.directory))}"
    command = _own_command()
    # One node has no default code, as none would survive a loss.
    code = " --code rep-1" if len(cluster.nodes) == 1 else ""
    yield f"echo hello | {command} put - default/hello.txt{code}"
    yield f"{command} stat default/hello.txt"
    if given["token"]:
        # It is in no file of its own, and another terminal does not have this one's variables.
        token = "${FULLRANK_TOKEN:?export it here too}"
    else:
        kept = given["token_file"] or cluster.gateway_directory / TOKEN_FILE
        token = f"$(cat {shlex.quote(str(kept))})"
    yield f'curl -H "Authorization: Bearer {token}" {cluster.url}/v1/files/default/hello.txt'


def _own_command() -> str:
    """Return what runs this installation from a shell that has the same PATH."""
    script = Path(sys.executable).with_name("fullrank")
    if not script.exists():
        return shlex.join([sys.executable, "-m", "fullrank_cli"])
    found = shutil.which("fullrank")
    return "fullrank" if found and script.samefile(found) else shlex.quote(str(script))
