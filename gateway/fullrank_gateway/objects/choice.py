"""Which code an upload gets on this cluster."""

import asyncio

from cachetools import LRUCache

from fullrank.codes import FAMILIES, Code, advice, best_fit, resolve_code
from fullrank.codes.own.limits import is_own
from fullrank_gateway.catalog import codes
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import BadRequestError

# By name and number of nodes. Only the first search for one is slow enough to need a thread.
_chosen: LRUCache[tuple[str | None, int], Code] = LRUCache(32)


async def choose_code(cluster: Cluster, name: str | None) -> Code:
    """With no name: the MSR code that fits best, or an MDS code where none does.

    Raises InvalidCodeError, or BadRequestError if the code is wider than the cluster.
    """
    nodes = cluster.size
    if name is not None and is_own(name):
        cluster.require_current()
        code: Code = await cluster.catalog.read(codes.own, name)
    elif (name, nodes) in _chosen:
        code = _chosen[name, nodes]
    else:
        code = _chosen[name, nodes] = await asyncio.to_thread(_built_in, name, nodes)
    if code.n > nodes:
        raise BadRequestError(
            f"{code.name} needs {code.n} nodes and the cluster has {nodes}. "
            f"Add {count(code.n - nodes, 'node')}{narrower(code, nodes)}."
        )
    return code


def default_code(nodes: int) -> str | None:
    """Name the code of an upload that names none. One node has no code that survives a loss."""
    return advice.default_code(nodes).name if nodes > 1 else None


def _built_in(name: str | None, nodes: int) -> Code:
    return advice.default_code(nodes) if name is None else resolve_code(name, nodes)


def narrower(code: Code, nodes: int) -> str:
    """Return the end of a sentence that offers a code for this many nodes."""
    fits = (best_fit(family, nodes) for family in (code.family, "mds", "rep") if family in FAMILIES)
    return next((f", or use {other.name}" for other in fits if other), "")


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
