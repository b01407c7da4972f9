"""Which code an upload gets on this cluster."""

from contextlib import suppress

from cachetools import LRUCache

from fullrank.codes import FAMILIES, Code, advice, best_fit, get_code, resolve_code
from fullrank.codes.assignment import survivable_kinds
from fullrank.codes.own.limits import is_own
from fullrank.codes.topology import Topology
from fullrank.errors import InvalidCodeError
from fullrank_gateway.catalog.namespace import codes
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.errors import BadRequestError, ForbiddenError, UnavailableError
from fullrank_runtime.threads import in_thread

# Only the first search for an answer is slow enough to need a thread.
_chosen: LRUCache[tuple[str | None, Topology, int], Code] = LRUCache(32)
_weaknesses: LRUCache[tuple[Code, Code, Topology], str | None] = LRUCache(64)


async def choose_code(cluster: Cluster, name: str | None, *, by_key: bool = False) -> Code:
    """Return the named code. No name, or the name `default`, gives the cluster's default code.

    Raises InvalidCodeError, or BadRequestError if the code is wider than the cluster. If an access
    key has chosen the name, it raises ForbiddenError for a code that survives too little.
    """
    if name is not None and not is_default(name):
        code = await _fitting(cluster, name)
        if by_key:
            await _require_allowed(cluster, code)
        return code
    if (preset := cluster.tuning.default_code) is None:
        return await _fitting(cluster, None)
    try:
        return await _fitting(cluster, preset)
    except (InvalidCodeError, BadRequestError) as error:
        raise BadRequestError(f"The gateway's --default-code cannot be used. {error}") from None


def is_default(name: str) -> bool:
    return name.strip().lower() == "default"


async def default_code(cluster: Cluster) -> Code | None:
    """Return the code of an upload that names none, or None if such an upload is refused.

    It is refused on a cluster of one node, where no code survives a loss. It is also refused if the
    operator's default is too wide, or is a user's code that the catalog cannot give now.
    """
    try:
        return await choose_code(cluster, None)
    except (BadRequestError, UnavailableError):
        return None


async def default_problem(cluster: Cluster) -> str | None:
    """Say why the operator's default code cannot be used on this cluster, if it cannot."""
    if cluster.tuning.default_code is not None:
        try:
            with suppress(UnavailableError):
                await choose_code(cluster, None)
        except BadRequestError as error:
            return f"Uploads that name no code are refused. {error}"
    return None


async def _require_allowed(cluster: Cluster, code: Code) -> None:
    least = min(cluster.tuning.min_survives, cluster.size - 1)
    if code.survives() < least and code != await default_code(cluster):
        raise ForbiddenError(
            f"{_tolerance(code)}, and an access key may only choose a code that survives {least} "
            "or more. Name a stronger code, or none. The gateway's --min-survives sets the limit."
        )


async def weakness(cluster: Cluster, name: str) -> str | None:
    """Say what the default code survives and the code of this full name does not, in ASCII."""
    default = await default_code(cluster)
    if default is None or default.name == name:
        return None
    code = await cluster.catalog.read(codes.own, name) if is_own(name) else get_code(name)
    question = code, default, topology_of(cluster)
    if question not in _weaknesses:
        _weaknesses[question] = await in_thread(_weakness, *question)
    return _weaknesses[question]


def _weakness(code: Code, default: Code, topology: Topology) -> str | None:
    own = survivable_kinds(code, topology)
    kinds = " or ".join(f"a {x}" for x in survivable_kinds(default, topology) if x not in own)
    said = []
    if code.survives() < default.survives():
        said.append(
            f"{_tolerance(code)}, and the default code, {default.name}, survives "
            f"{default.survives()}."
        )
    if kinds:
        said.append(
            f"A file under {code.name} can be lost with {kinds}, and one under the default code, "
            f"{default.name}, cannot."
        )
    return " ".join(said) or None


def _tolerance(code: Code) -> str:
    verb = "survives" if code.survives_exact else "is proved to survive"
    return f"{code.name} {verb} the loss of {count(code.survives(), 'node')}"


async def _fitting(cluster: Cluster, name: str | None) -> Code:
    nodes = cluster.size
    if name is not None and is_own(name):
        cluster.require_current()
        code: Code = await cluster.catalog.read(codes.own, name)
    elif (question := (name, topology_of(cluster), cluster.tuning.min_survives)) in _chosen:
        code = _chosen[question]
    else:
        code = _chosen[question] = await in_thread(_built_in, *question)
    if code.n > nodes:
        raise BadRequestError(
            f"{code.name} needs {code.n} nodes and the cluster has {nodes}. "
            f"Add {count(code.n - nodes, 'node')}{narrower(code, nodes)}."
        )
    return code


def _built_in(name: str | None, topology: Topology, survive: int) -> Code:
    return advice.default_code(topology, survive) if name is None else resolve_code(name, topology)


def narrower(code: Code, nodes: int) -> str:
    """Return the end of a sentence that offers a code for this many nodes."""
    fits = (best_fit(family, nodes) for family in (code.family, "mds", "rep") if family in FAMILIES)
    return next((f", or use {other.name}" for other in fits if other), "")


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
