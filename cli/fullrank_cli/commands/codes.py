"""`fullrank codes`: what each code costs and survives, which to choose, and your own."""

import math
import os
import re
from dataclasses import asdict
from operator import itemgetter
from typing import Annotated, Any

import typer

from fullrank.errors import FullrankError
from fullrank_cli import cluster_file
from fullrank_cli.arguments import code_files
from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import (
    JsonOption,
    refusing,
)
from fullrank_cli.cluster_file import data_directory
from fullrank_cli.output.code_reports import print_advice, print_study, survived
from fullrank_cli.output.kernel import checked_kernel
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.tables import print_fields, print_table
from fullrank_cli.output.units import human_size, times
from fullrank_runtime.settings.quantities import parse_duration

app = typer.Typer(
    help="Describe, choose and add codes.", rich_markup_mode=None, no_args_is_help=True
)

MatrixArgument = Annotated[
    str, typer.Argument(metavar="FILE", help="JSON, TOML or rows of numbers, or - for stdin.")
]


@app.command("list")
@cluster_command
async def list_codes(
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """List the usual codes, those added to the cluster if there is one, and the kernel in use."""
    from fullrank.codes import FAMILIES
    from fullrank.codes.figures import usual_figures

    kernel = checked_kernel()
    codes = [*map(asdict, usual_figures()), *await _own_codes(cluster)]
    if as_json:
        print_json({"codes": codes, "kernel": kernel})
        return
    headers = ("Code", "n", "k", "Alpha", "Overhead", "Losses survived", "Repair traffic")
    counts = itemgetter("name", "n", "k", "alpha")
    rows = [
        (*counts(c), times(c["overhead"]), survived(c), times(c["repair_traffic"])) for c in codes
    ]
    print_table(headers, rows, right=headers[1:])
    say()
    say("Overhead is bytes stored per byte of data. Repair traffic is bytes sent per lost byte.")
    say(f"Other sizes work too: {', '.join(family.form for family in FAMILIES.values())}.")
    say(f"Kernel: {kernel}")


@app.command()
@cluster_command
async def show(
    name: Annotated[str, typer.Argument(metavar="CODE", help="A full name, such as msr-4-2.")],
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Describe one code. For own-NAME it asks the cluster."""
    from fullrank.codes import get_code
    from fullrank.codes.figures import figures_of
    from fullrank.codes.own.limits import is_own
    from fullrank.pieces.coding import geometry_for

    if is_own(name):
        async with cluster.connect() as client:
            (print_json if as_json else print_study)(await client.own_code(name))
        return
    code = get_code(name)
    figures, geometry = figures_of(code), geometry_for(code, 0)
    if as_json:
        shape = {"row_bytes": geometry.row_bytes, "stripe_bytes": geometry.stripe_bytes}
        print_json({**asdict(figures), "version": code.version, **shape})
        return
    traffic = times(figures.repair_traffic)
    print_fields(
        {
            "Code": code.name,
            "Construction version": code.version,
            "Pieces (n)": code.n,
            "Data pieces (k)": code.k,
            "Rows in a piece (alpha)": code.alpha,
            "Overhead": f"{times(code.overhead)} bytes stored per byte of data",
            "Losses survived": figures.survives,
            "Repair traffic": traffic and f"{traffic} bytes sent per lost byte",
            "Repair helpers": figures.repair_helpers,
            "Row": human_size(geometry.row_bytes),
            "Stripe": f"{human_size(geometry.stripe_bytes)} of data",
        }
    )


def _overhead(text: str) -> float:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]*)?)\s*[x×]?", text.strip().lower())
    if match is None or float(match[1]) < 1:
        raise ValueError(f"{text!r} is not an overhead. Write 1.5 for 3 bytes stored per 2 of data")
    return float(match[1])


def _failure_rate(text: str) -> float:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+)\s*(%?)", text.strip())
    rate = float(match[1]) / (100 if match[2] else 1) if match else 0
    if not 0 < rate <= 1:
        raise ValueError(f"{text!r} is not a rate above 0 and up to 1. Write 5% or 0.05")
    return rate


@app.command()
def advise(
    nodes: Annotated[
        int | None, typer.Option("--nodes", metavar="N", min=1, help="The nodes in the cluster.")
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            "--layout",
            metavar="LAYOUT",
            help="In place of --nodes: each machine's nodes, as in 8+2+2, with / between zones.",
        ),
    ] = None,
    zones: Annotated[
        int,
        typer.Option("--zones", metavar="Z", min=1, help="Survive the loss of one of Z zones."),
    ] = 1,
    survive: Annotated[
        int, typer.Option("--survive", metavar="F", min=0, help="Survive the loss of any F nodes.")
    ] = 0,
    max_overhead: Annotated[
        float | None,
        typer.Option(
            "--max-overhead",
            metavar="X",
            parser=refusing(_overhead),
            help="Store at most X bytes per byte of data, such as 1.5.",
        ),
    ] = None,
    include: Annotated[
        list[str] | None,
        typer.Option("--include", metavar="CODE", help="Rank this name or matrix file too."),
    ] = None,
    failure_rate: Annotated[
        float | None,
        typer.Option(
            "--failure-rate",
            metavar="RATE",
            parser=refusing(_failure_rate),
            help="Failures per node and year. Default: 5%.",
        ),
    ] = None,
    copy_time: Annotated[
        float | None,
        typer.Option(
            "--copy-time",
            metavar="TIME",
            parser=refusing(lambda text: parse_duration(text, least=1, most_days=365)),
            help="How long repairs take to move one node's bytes. Default: 9h.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Rank the codes that fit a cluster."""
    from fullrank.codes import advice
    from fullrank.codes.durability import Assumptions
    from fullrank.codes.own.code import OwnCode
    from fullrank_cli.arguments.layouts import topology_of

    topology = topology_of(nodes, zones, layout)
    needs = advice.Needs(topology.nodes, 1, survive, max_overhead or math.inf, topology)
    assumed = Assumptions(
        failure_rate or Assumptions.failure_rate, copy_time or Assumptions.copy_seconds
    )
    included = [code_files.named_code(name) for name in include or ()]
    for code in included:
        if reason := needs.unmet_by(code):
            note(f"{code.name} is left out: {reason}.")
        elif isinstance(code, OwnCode) and code.is_wide:
            note(f"{code.name} is wide, so its yearly loss is an estimate from sampled losses.")
    ratings = advice.advise(needs, assumed, included)
    if not ratings:
        raise FullrankError(advice.explain_none(needs))
    default = advice.default_code(topology).name if topology.nodes > 1 else None
    if as_json:
        codes = list(map(asdict, ratings))
        print_json({"codes": codes, "default": default, "assumptions": asdict(assumed)})
    else:
        print_advice(ratings, default, assumed, has_domains=bool(topology.kinds))
    if shortage := advice.explain_shortage(topology):
        note(shortage)


@app.command()
def check(file: MatrixArgument, as_json: JsonOption = False) -> None:
    """Analyse your own code: its distance, locality and cheapest repairs."""
    from fullrank.codes.own.study import study

    code, notes = code_files.read_matrix_file(file)
    report = {**asdict(study(code)), "notes": notes}
    if as_json:
        print_json(report)
    else:
        print_study(report)


@app.command()
@cluster_command
async def add(
    file: MatrixArgument,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="Default: what the file says, or its name."),
    ] = None,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Add your own code to the cluster, as own-NAME. It can never be changed or removed."""
    content = code_files.content_of(file)
    with code_files.naming(file):
        name = code_files.name_for(file, content, name)
    async with cluster.connect() as client:
        with code_files.naming(file):
            code, created = await client.add_code(name, content)
    if not code["survives"]:
        note(f"{code['name']} does not survive every loss of one node.")
    if not code.get("survives_exact", True):
        note(
            f"The distance of {code['name']} is not known exactly. The cluster counts only on the "
            f"{code['survives']} losses that it is proved to survive."
        )
    if not code["fits"]:
        note(f"{code['name']} needs {code['n']} nodes, and the cluster has fewer.")
    if as_json:
        print_json(code)
        return
    print_study(code)
    say()
    outcome = f"Added {code['name']}" if created else f"The cluster has {code['name']} already"
    say(f"{outcome}. Use it with --code {code['name']}.")


async def _own_codes(cluster: ClusterFlags) -> list[dict[str, Any]]:
    """Return the cluster's. Unless a flag names one, the list does without a cluster."""
    named = cluster.are_given
    try:
        if not (named or os.getenv("FULLRANK_URL") or cluster_file.read(data_directory(None))):
            return []
        async with cluster.connect() as client:
            return [code for code in await client.codes() if code["family"] == "own"]
    except FullrankError as error:
        if named:
            raise
        note(f"The cluster's own codes are left out. {error}")
        return []
