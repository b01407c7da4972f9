"""The program that `fullrank up` replaces itself with, once its flags have been parsed.

Typer and the pydantic that it loads would take a third of the launcher's memory. Its one argument
is the JSON that `commands/servers.py` writes.
"""

import json
import os
import shlex
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from fullrank.errors import FullrankError
from fullrank_cli import cluster_file, exits
from fullrank_cli.exits import undisturbed
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.units import counted
from fullrank_cli.streams import is_terminal
from fullrank_gateway.settings import S3Settings, Tuning
from fullrank_runtime.settings.quantities import written_duration

if TYPE_CHECKING:
    from fullrank_cli.launcher import LocalCluster


def main() -> NoReturn:
    sys.exit(exits.run(lambda: _run(json.loads(sys.argv[1]))))


def _run(options: dict[str, Any]) -> None:
    from fullrank_cli.launcher import LocalCluster

    cluster = LocalCluster(
        Path(options["data"]),
        nodes=options["nodes"],
        port=options["port"],
        s3=S3Settings(**options["s3"] | {"s3_domains": tuple(options["s3"]["s3_domains"])}),
        token=os.getenv("FULLRANK_TOKEN") or None,
        catalog=os.getenv("FULLRANK_CATALOG") or None,
        allow_faults=options["allow_faults"],
        tuning=Tuning(**options["tuning"]),
        log=note,
    )
    # A script's background jobs start with SIGINT ignored, and `kill -INT` should still work.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        try:
            cluster.start()
            if options["as_json"]:
                print_json(_without_credentials(cluster))
            else:
                exits.run_async(_welcome(cluster, options))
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


async def _welcome(cluster: "LocalCluster", options: dict[str, Any]) -> None:
    async with cluster.client() as client:
        status = await client.status()
    if status["state"] == "unavailable":
        opening = f"Fullrank is running at {cluster.url}, but is unavailable."
        say(" ".join([opening, *status["problems"][:1]]))
        say("Ctrl-C stops the cluster.")
        return
    say(f"Fullrank is ready at {cluster.url}, with {counted(len(cluster.nodes), 'node')}.")
    say(f"Console: {await _console_link(cluster)}")
    if cluster.s3_url:
        say(f"S3: {cluster.s3_url}. `fullrank keys create` makes a key for it.")
    say(f"Data: {cluster.directory}")
    say(f"Kernel: {cluster.kernel}")
    say()
    say("Try these in another terminal:")
    say()
    for line in _first_steps(cluster, options):
        say(f"  {line}")
    say()
    say(f"The API is described at {cluster.url}/docs. Ctrl-C stops the cluster.")


def _without_credentials(cluster: "LocalCluster") -> dict[str, object]:
    """What this process prints often ends up in a log."""
    shown = {x: y for x, y in cluster.description.items() if x not in ("token", "secret_key")}
    return shown | {"cluster_file": str(cluster.directory / cluster_file.FILE_NAME)}


async def _console_link(cluster: "LocalCluster") -> str:
    try:
        async with cluster.client() as client:
            # What does not go to a terminal may end up in a log that others can read.
            link = (await client.sign_in_link(local=not is_terminal("-")))["url"]
    except FullrankError:
        # A catalog that cannot be written takes no code, and the cluster can still be read.
        return f"{cluster.url}/ (sign in with what `fullrank token` prints)"
    return f"{link} (works once; `fullrank console` prints another)"


def _first_steps(cluster: "LocalCluster", options: dict[str, Any]) -> Iterator[str]:
    from fullrank_gateway.credentials import TOKEN_FILE

    if cluster.directory != cluster_file.default_directory():
        yield f"export FULLRANK_DATA={shlex.quote(str(cluster.directory))}"
    command = _own_command()
    # One node has no default code, as none would survive a loss.
    code = " --code rep-1" if len(cluster.nodes) == 1 else ""
    yield f"echo hello | {command} put - default/hello.txt{code}"
    yield f"{command} stat default/hello.txt"
    if options["token_is_variable"]:
        # It is in no file of its own, and another terminal does not have this one's variables.
        token = "${FULLRANK_TOKEN:?export it here too}"
    else:
        kept = options["token_file"] or cluster.gateway_directory / TOKEN_FILE
        token = f"$(cat {shlex.quote(str(kept))})"
    yield f'curl -H "Authorization: Bearer {token}" {cluster.url}/v1/files/default/hello.txt'


def _own_command() -> str:
    """Return what runs this installation from a shell that has the same PATH."""
    script = Path(sys.executable).with_name("fullrank")
    if not script.exists():
        return shlex.join([sys.executable, "-m", "fullrank_cli"])
    found = shutil.which("fullrank")
    return "fullrank" if found and script.samefile(found) else shlex.quote(str(script))


if __name__ == "__main__":
    main()
