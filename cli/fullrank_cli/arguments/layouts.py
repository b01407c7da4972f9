"""A cluster's machines and zones, as `fullrank codes advise` takes them."""

import re

import typer

from fullrank.codes.topology import Site, Topology

_MOST_NODES = 100_000
_EXAMPLE = "Write 8+2+2 for three machines, or 4+4/4+4 for two zones of two machines"


def topology_of(nodes: int | None, zones: int, layout: str | None) -> Topology:
    """Take --layout, or else --nodes and --zones."""
    if layout is not None:
        topology = _parse_layout(layout)
        if nodes not in (None, topology.nodes):
            raise typer.BadParameter(f"the layout has {topology.nodes} nodes", param_hint="--nodes")
        if zones > 1:
            raise typer.BadParameter("write zones in the layout, as 4+4/4+4", param_hint="--zones")
        return topology
    if nodes is None:
        raise typer.BadParameter("give --nodes, or --layout")
    if zones > nodes:
        raise typer.BadParameter(f"{nodes} nodes cannot fill {zones} zones", param_hint="--zones")
    return Topology.of_zones(nodes, zones)


def _parse_layout(text: str) -> Topology:
    """Read each machine's number of nodes, with + between machines and / between zones."""
    sites: list[tuple[Site, int]] = []
    for zone, machines in enumerate(text.split("/"), 1):
        for nodes in re.split(r"[+,]", machines):
            if not re.fullmatch(r"0*[1-9][0-9]{0,5}", nodes.strip()):
                problem = f"{text[:80]!r} is not a layout. {_EXAMPLE}"
                raise typer.BadParameter(problem, param_hint="--layout")
            sites.append((Site(str(len(sites) + 1), str(zone)), int(nodes)))
    topology = Topology(tuple(sorted(sites)))
    if topology.nodes > _MOST_NODES:
        raise typer.BadParameter(
            f"a layout has at most {_MOST_NODES:,} nodes", param_hint="--layout"
        )
    return topology
