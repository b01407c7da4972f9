"""The throwaway clusters of the drills, and their files."""

import random
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from fullrank.codes import Code
from fullrank.codes.topology import Site
from fullrank_cli.arguments.code_files import make_known, named_code
from fullrank_cli.client.api import Client
from fullrank_cli.launcher import LocalCluster, throwaway
from fullrank_cli.output.kernel import checked_kernel
from fullrank_cli.output.units import human_size
from fullrank_cli.sandbox import STILL
from fullrank_cli.sandbox.drills.bit_rot import BitRot
from fullrank_cli.sandbox.drills.losses import Loss
from fullrank_cli.sandbox.drills.results import Result
from fullrank_cli.sandbox.drills.rounds import run_round
from fullrank_cli.sandbox.drills.stage import Harm, Stage
from fullrank_runtime.settings.quantities import written_duration

DRILLS: dict[str, Callable[[Stage], Harm]] = {
    **{f"{kind}-loss": partial(Loss, kind) for kind in ("node", "machine", "zone")},
    "bit-rot": BitRot,
}

FAMILIES = {"mds": "mds-4-2", "lrc": "lrc-4-2-2", "msr": "msr-4-2"}
# A change is recorded on this many, whatever its code.
_LEAST_NODES = 2
_NODES_PER_DOMAIN = 2
_TUNING = replace(STILL, grace=1, urgent_grace=1)
# The pieces of small files share a node's database, and those of large ones are files.
_SMALL_FILES, _MOST_SMALL_BYTES = 20, 48_000
_LARGE_FILES, _LEAST_LARGE_BYTES = 5, 6 << 20
LINK_DRILL_BYTES = 64 << 20


async def run_drill(kind: str, only: str | None, narrate: Callable[[str], None]) -> list[Result]:
    """Run a round for each family, or for the code `only`. Leaves no process and no file."""
    codes = [_code_of(name) for name in (FAMILIES if only is None else [only])]
    sites = _sites(kind, codes)
    nodes = len(sites)
    checked_kernel()
    with throwaway("drill") as (scratch, leftovers):
        # Only a node that allows faults lets another process open its database.
        cluster = LocalCluster(
            scratch / "cluster", nodes=nodes, sites=sites, tuning=_TUNING, allow_faults=True
        )
        grace = written_duration(_TUNING.grace)
        narrate(f"Starting a gateway and {nodes} nodes, with a grace period of {grace}.")
        leftovers.enter_context(cluster)
        stock, results = make_stock(), []
        files = f"{len(stock)} files, {human_size(sum(map(len, stock.values())))}"
        async with cluster.client() as client:
            for number, code in enumerate(codes):
                narrate(f"{code.name}: {files}, and clients that write and read.")
                await make_known(code, client)
                stage = Stage(
                    cluster=cluster,
                    client=client,
                    bucket=f"round-{number}",
                    tolerance=code.survives(),
                    stock=stock,
                    narrate=narrate,
                )
                results.append(await run_round(stage, code.name, DRILLS[kind](stage)))
    return results


@asynccontextmanager
async def stocked_cluster(
    only: str | None, narrate: Callable[[str], None]
) -> AsyncIterator[Client]:
    """Yield a client of a cluster with one file, whose nodes may play a faulty hop.

    The default code is one that repairs by chain.
    """
    code = _code_of(only or "mds")
    checked_kernel()
    with throwaway("drill") as (scratch, leftovers):
        nodes, size = code.n + 1, LINK_DRILL_BYTES
        narrate(f"Starting a gateway and {nodes} nodes, to store {human_size(size)}.")
        cluster = LocalCluster(scratch / "cluster", nodes=nodes, tuning=STILL, allow_faults=True)
        async with leftovers.enter_context(cluster).client() as client:
            await make_known(code, client)
            await client.put_bytes("default", "file", random.randbytes(size), code=code.name)
            yield client


def _code_of(name: str) -> Code:
    return named_code(FAMILIES.get(name.strip().lower(), name))


def _sites(kind: str, codes: Sequence[Code]) -> list[Site]:
    """Say where each node is. Each round may cost some, and the last still needs spares."""
    if kind not in ("machine-loss", "zone-loss"):
        return [Site()] * (max(_LEAST_NODES, *(code.n for code in codes)) + len(codes))
    shares = ((code.n, min(_NODES_PER_DOMAIN, max(1, code.survives()))) for code in codes)
    domains = max(_LEAST_NODES, *(-(-pieces // share) for pieces, share in shares)) + len(codes)
    names = map(str, range(1, domains + 1))
    sites = [Site(machine=name) if kind == "machine-loss" else Site(zone=name) for name in names]
    return sites * _NODES_PER_DOMAIN


def make_stock() -> dict[str, bytes]:
    sizes = {f"small/{n}": random.randint(1, _MOST_SMALL_BYTES) for n in range(_SMALL_FILES)}
    for number in range(_LARGE_FILES):
        # So that the last stripe is a short one.
        sizes[f"large/{number}"] = _LEAST_LARGE_BYTES + random.randint(1, _MOST_SMALL_BYTES)
    return {key: random.randbytes(size) for key, size in sizes.items()}
