"""`fullrank drill` and `demo`: rehearsing a failure, or causing one on a throwaway cluster."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import typer

from fullrank.errors import FullrankError
from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import (
    JsonOption,
    filled,
)
from fullrank_cli.exits import run_async
from fullrank_cli.jobs.waiting import conclude, shortfall, victim_of, wait_for
from fullrank_cli.output.kernel import checked_kernel
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.tables import print_table
from fullrank_cli.output.units import human_size, times
from fullrank_cli.sandbox import STILL, YEAR

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client
    from fullrank_cli.sandbox.demo import Figures

Kind = Literal["node-loss", "machine-loss", "zone-loss", "bit-rot", "corrupt-relay", "lossy-link"]

_OF_LINKS = ("corrupt-relay", "lossy-link")
_DOMAIN = "The one to lose. Default: one whose loss is not survived, or else a random one."


@cluster_command
async def drill(
    kind: Annotated[Kind, typer.Argument(metavar="|".join(get_args(Kind)))],
    node: Annotated[
        str | None,
        typer.Option(
            "--node", metavar="NODE", callback=filled, help="Its id or URL. Default: a random one."
        ),
    ] = None,
    machine: Annotated[
        str | None, typer.Option("--machine", metavar="NAME", callback=filled, help=_DOMAIN)
    ] = None,
    zone: Annotated[
        str | None, typer.Option("--zone", metavar="NAME", callback=filled, help=_DOMAIN)
    ] = None,
    code: Annotated[
        str | None,
        typer.Option(
            "--code",
            metavar="CODE",
            callback=filled,
            help="Only files under this code. With --sandbox, it may also be a matrix file.",
        ),
    ] = None,
    sandbox: Annotated[
        bool, typer.Option("--sandbox", help="Do real harm, to a throwaway cluster.")
    ] = False,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Prove that the cluster recovers from a failure.

    On a live cluster, node-loss, machine-loss and zone-loss change nothing. They read around the
    nodes in question, rebuild their pieces, check them and throw them away, and ask the other
    nodes for every commit record. With --sandbox, a drill starts a cluster of its own, harms it
    under load, and compares the three families of codes. A drill that fails exits with 1.

    corrupt-relay and lossy-link repair a piece through a faulty hop, with the link code and
    without. They need --sandbox, or nodes that were started with --allow-faults.
    """
    victims = {"node": node, "machine": machine, "zone": zone}
    for flag in (flag for flag, name in victims.items() if name is not None):
        if sandbox:
            raise typer.BadParameter("a sandbox has nodes of its own", param_hint=f"--{flag}")
        if flag != "node" and kind != f"{flag}-loss":
            raise typer.BadParameter(f"it goes with {flag}-loss", param_hint=f"--{flag}")
    if sandbox:
        if cluster.are_given:
            note("A sandbox is a cluster of its own, so --url, --token and --data are not used.")
        if kind in _OF_LINKS:
            from fullrank_cli.sandbox.drills.sandbox import stocked_cluster

            async with stocked_cluster(code, (lambda line: None) if as_json else say) as client:
                await _on_cluster(client, kind, victims, None, as_json)
        else:
            await _in_sandbox(kind, code, as_json)
        return
    if kind == "bit-rot":
        raise FullrankError(
            f"The drill {kind} damages pieces for real, so it never runs on a live cluster. "
            "Add --sandbox, or check this cluster's pieces with `fullrank scrub`."
        )
    async with cluster.connect() as client:
        await _on_cluster(client, kind, victims, code, as_json)


async def _on_cluster(
    client: "Client", kind: str, victims: dict[str, str | None], code: str | None, as_json: bool
) -> None:
    job = await wait_for(client, "Drilling", lambda: client.start_drill(kind, code=code, **victims))
    conclude({**job, "passed": not shortfall(job)}, as_json)
    if as_json:
        return
    if kind in _OF_LINKS:
        say("Passed: both runs matched the piece's digest. Nothing was changed.")
    else:
        under = f" under {code}" if code else ""
        say(f"Passed: no file{under} would be lost with {victim_of(job)}. Nothing was changed.")


async def _in_sandbox(kind: str, code: str | None, as_json: bool) -> None:
    from fullrank_cli.sandbox.drills.results import document_of, print_results
    from fullrank_cli.sandbox.drills.sandbox import run_drill

    results = await run_drill(kind, code, (lambda line: None) if as_json else say)
    if as_json:
        print_json(document_of(kind, results))
    else:
        print_results(results)
    if failures := [f"Under {each.code}: {each.failures[0]}" for each in results if each.failures]:
        raise FullrankError(f"The drill failed. {' '.join(failures)}")


_NODES = 12
_CODES = ("mds-4-2", "lrc-4-2-2", "msr-4-2")
# A cluster that healed by itself would take work from the repair that is measured, and would
# leave the degraded read nothing to go round.
_TUNING = replace(STILL, grace=YEAR, urgent_grace=YEAR)
# Below this, the figures show the cost of a request and of padding more than that of a code.
_TELLING_BYTES = 8 << 20


def demo(
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="Default: a tar of Python's standard library."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare the codes on a throwaway cluster.

    Under each code it stores the file, kills a node and repairs it, kills two more, and reads
    the file back.
    """
    run_async(_demo(file, as_json))


async def _demo(file: str | None, as_json: bool) -> None:
    from fullrank_cli.launcher import LocalCluster, throwaway
    from fullrank_cli.sandbox.demo import Trial, prepare_sample

    def narrate(line: str) -> None:
        if not as_json:
            say(line)

    checked_kernel()
    with throwaway("demo") as (scratch, leftovers):
        sample = prepare_sample(file, scratch)
        name = "a tar of Python's standard library" if file is None else file
        narrate(f"Input: {name}, {human_size(sample.stat().st_size)}.")
        narrate(f"Starting a gateway and {_NODES} nodes, each a process of its own.")
        cluster = LocalCluster(scratch / "cluster", nodes=_NODES, tuning=_TUNING, allow_faults=True)
        leftovers.enter_context(cluster)
        async with cluster.client() as client:
            results = [await Trial(cluster, client, code, narrate).run(sample) for code in _CODES]
    if as_json:
        print_json({"codes": [asdict(figures) for figures in results], "kernel": cluster.kernel})
    else:
        _print_results(results, cluster.kernel)


def _print_results(results: list["Figures"], kernel: str) -> None:
    headers = ("Code", "Overhead", "Survives", "Up", "Down", "Degraded", "Repair", "Kernel")
    rows = [
        (
            figures.code,
            times(figures.overhead),
            f"{figures.survives} losses",
            _rate(figures.upload_mb_per_second),
            _rate(figures.download_mb_per_second),
            _rate(figures.degraded_mb_per_second),
            times(figures.repair_traffic),
            # A stand-in kernel's description goes on to say why, and has been shown already.
            "numpy" if kernel.startswith("numpy") else kernel,
        )
        for figures in results
    ]
    say()
    print_table(headers, rows, right=headers[1:-1])
    say()
    say("Overhead is bytes stored per byte of data. Repair is bytes sent per lost byte.")
    say("Up, Down and Degraded (a read with two data nodes dead) are in MB/s.")
    if results[0].size < _TELLING_BYTES:
        say(f"A file of {human_size(_TELLING_BYTES)} or more gives figures that say more.")


def _rate(rate: float | None) -> str | None:
    return None if rate is None else f"{rate:.{0 if rate >= 10 else 2}f}"
