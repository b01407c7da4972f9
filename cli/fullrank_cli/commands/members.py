"""`fullrank drain` and `maintenance`: taking nodes out, for good or for a while."""

from functools import partial
from typing import Annotated, Literal

import typer

from fullrank.errors import FullrankError
from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import (
    JsonOption,
    filled,
    refusing,
)
from fullrank_cli.client import Document
from fullrank_cli.jobs.waiting import conclude, wait_for
from fullrank_cli.output import safety
from fullrank_cli.output.results import print_json, say
from fullrank_cli.output.units import counted, moment
from fullrank_runtime.settings.quantities import parse_duration

_NODE = "A node's URL, its id, or the first 6 or more characters of that."
_RETIRED = ("drained", "lost")

MachineOption = Annotated[
    str | None,
    typer.Option("--machine", metavar="NAME", callback=filled, help="The nodes of this machine."),
]
ZoneOption = Annotated[
    str | None,
    typer.Option("--zone", metavar="NAME", callback=filled, help="The nodes of this zone."),
]


@cluster_command
async def drain(
    node: Annotated[str, typer.Argument(metavar="NODE", callback=filled, help=_NODE)],
    undo: Annotated[
        bool, typer.Option("--undo", help="Have a draining or drained node take pieces again.")
    ] = False,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Move everything off a node.

    Waits until the node can be switched off for good. That includes the gateway's garbage delay,
    during which reads that are under way may still need it.
    """
    async with cluster.connect() as client:
        if undo:
            await client.undo_drain(node)
            _report_undoing(node_named(await client.nodes(), node), as_json)
            return
        job = await wait_for(client, "Draining", lambda: client.start_drain(node))
    conclude(job, as_json)
    if not as_json:
        say(f"Node {job['subject']} is drained, and can be switched off.")


@cluster_command
async def maintenance(
    switch: Annotated[Literal["on", "off"], typer.Argument(metavar="on|off", case_sensitive=False)],
    node: Annotated[
        str | None,
        typer.Argument(metavar="[NODE]", callback=filled, help=f"{_NODE} Default: every node."),
    ] = None,
    machine: MachineOption = None,
    zone: ZoneOption = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--for",
            metavar="DURATION",
            parser=refusing(partial(parse_duration, least=1, most_days=30)),
            help="It ends by itself after this long, at most 30d. Default: 1d.",
        ),
    ] = None,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Keep a node, a machine or a zone from being rebuilt during a planned stop.

    Also says whether it is safe to stop.
    """
    if switch == "off" and seconds is not None:
        raise typer.BadParameter("it goes with 'on', not with 'off'", param_hint="--for")
    if [node, machine, zone].count(None) < 2:
        raise typer.BadParameter("name only one of NODE, --machine and --zone")
    async with cluster.connect() as client:
        if switch == "on":
            answer = await client.begin_maintenance(node, seconds, machine=machine, zone=zone)
        else:
            answer = await client.end_maintenance(node, machine=machine, zone=zone)
    chosen, who, verdict = _chosen(answer, node, machine, zone)
    if as_json:
        print_json(chosen)
    elif switch == "off":
        say(f"{who} is out of maintenance.")
        for down in (each for each in chosen["nodes"] if each["state"] == "down"):
            say(f"Node {down['id']} is still down, so the grace period applies to it again.")
    else:
        until = next(filter(None, (each["maintenance_until"] for each in chosen["nodes"])), None)
        say(f"{who} is in maintenance{f' until {moment(until)}' if until else ''}.")
        say(verdict)
        if warning := safety.others_about_to_stop(answer["nodes"], chosen["nodes"]):
            say(warning)


def _chosen(
    answer: Document, node: str | None, machine: str | None, zone: str | None
) -> tuple[Document, str, str]:
    """Return the JSON of what was named, its title, and a sentence on whether it can be stopped."""
    if node is not None:
        member = node_named(answer["nodes"], node)
        return {"nodes": [member]}, f"Node {member['id']}", safety.node_safety(member)
    members = [each for each in answer["nodes"] if each["state"] not in _RETIRED]
    if name := machine or zone:
        kind, field = ("machine", "host") if machine else ("zone", "zone")
        (domain,) = (each for each in answer[f"{kind}s"] if each["name"] == name)
        members = [each for each in members if each[field] == name]
        return (
            {"nodes": members, "safe_to_stop": domain["safe_to_stop"]},
            f"{kind.capitalize()} {name} ({counted(len(members), 'node')})",
            safety.domain_safety(domain, members),
        )
    running = [each for each in members if each["state"] != "down"]
    safe = [each["id"] for each in running if each["safe_to_stop"]]
    needed = [each["id"] for each in running if not each["safe_to_stop"]]
    verdict = f"Safe to stop: {safety.stoppable_nodes(safe, needed)}."
    return {"nodes": members}, "Every node", verdict


def _report_undoing(node: Document, as_json: bool) -> None:
    if node["state"] == "lost":
        raise FullrankError(
            f"Node {node['id']} is lost, not drained. It takes pieces again once it is restarted."
        )
    if as_json:
        print_json(node)
    else:
        when = "" if node["state"] == "up" else " once it is up"
        say(f"Node {node['id']} is a full member, and takes pieces{when}.")


def node_named(members: list[Document], name: str) -> Document:
    """Find the node that the gateway has just accepted this name for."""
    name = name.strip().lower().removesuffix("/")
    matches = [
        node
        for node in members
        if node["id"].startswith(name) or name in (node["url"], node["url"].partition("://")[2])
    ]
    if not matches:
        raise FullrankError(f"No node matches {name!r} any more. `fullrank nodes` lists them.")
    # A replaced disk stays listed at its successor's address.
    return min(matches, key=lambda node: node["state"] in _RETIRED)
