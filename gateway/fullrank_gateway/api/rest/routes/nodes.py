"""/v1/nodes and /v1/maintenance."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from fullrank.errors import SetupError
from fullrank_gateway.api import requests
from fullrank_gateway.api.rest.authorization import FromNode, Observer, Operator
from fullrank_gateway.api.rest.openapi import FORBIDDEN, error, json_body
from fullrank_gateway.api.rest.schemas import cluster as schemas
from fullrank_gateway.api.rest.schemas import example, moment
from fullrank_gateway.catalog.clock import MAX_MAINTENANCE_SECONDS
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.statistics import Load
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import BadRequestError
from fullrank_gateway.safety.domain_review import is_safe_to_stop, review
from fullrank_gateway.safety.domains import named_group
from fullrank_node.protocol.urls import node_url
from fullrank_node.protocol.wire import Join
from fullrank_runtime.listening import url_at

router = APIRouter(prefix="/v1", tags=["nodes"])

_DAY = 24 * 60 * 60

NodeName = Annotated[
    str | None, Query(description="A node's URL, its id, or the first 6 or more characters of that")
]
MachineName = Annotated[str | None, Query(description="A machine, by its nodes' `host`")]
ZoneName = Annotated[str | None, Query(description="A zone's name")]

NO_NODES = error(404, "The name is that of no single node, machine or zone")


@router.get(
    "/nodes", summary="List nodes", response_description="The nodes", responses=FORBIDDEN | NO_NODES
)
async def list_nodes(
    services: Observer, machine: MachineName = None, zone: ZoneName = None
) -> schemas.Nodes:
    """List them by zone and machine, the lost and the drained ones too."""
    cluster, exposure = services.cluster, await services.monitor.exposure()
    domains, only = await review(cluster, exposure), named_group(cluster, machine, zone)
    members = [each for each in cluster.members.values() if only is None or each.id in only.nodes]
    members.sort(key=lambda each: (each.zone, each.host, each.id))
    return schemas.Nodes(
        machines=list(map(schemas.Domain.of, domains.of_kind("machine"))),
        zones=list(map(schemas.Domain.of, domains.of_kind("zone"))),
        nodes=[
            schemas.Node(
                id=member.id,
                url=member.node.url,
                state=member.state,
                problem=member.problem or member.failure or None,
                zone=member.zone,
                host=member.host,
                pieces=exposure.loads.get(member.id, Load()).pieces,
                bytes=exposure.loads.get(member.id, Load()).bytes,
                version=member.info.version or None if member.info else None,
                kernel=member.info.kernel if member.info else None,
                free_bytes=member.info.free_bytes if member.info else None,
                total_bytes=member.info.total_bytes if member.info else None,
                maintenance_until=moment(
                    services.cluster.catalog.date_of(member.node.maintenance_until)
                    if member.in_maintenance
                    else None
                ),
                safe_to_stop=is_safe_to_stop(cluster, exposure, member),
            )
            for member in members
        ],
    )


@router.post(
    "/nodes",
    status_code=204,
    summary="Join the cluster",
    response_description="Done",
    responses=error(409, "The node is not found at that address"),
    openapi_extra=json_body(Join, {"node": example.NODE, "port": 8100}, required=True),
)
async def join_cluster(services: FromNode, request: Request) -> None:
    """A node says where it is. This route takes the cluster secret, and not the API token."""
    cluster = services.cluster
    asked = await requests.json_body(request, Join)
    host = request.client.host if request.client else ""
    try:
        url = node_url(asked.url or url_at(host, asked.port, secure=asked.tls))
    except SetupError as cause:
        raise BadRequestError(str(cause)) from None
    await cluster.join(asked.node, url)


@router.put(
    "/maintenance",
    summary="Begin maintenance",
    response_description="Every node",
    responses=FORBIDDEN | NO_NODES,
)
async def begin_maintenance(
    services: Operator,
    request: Request,
    node: NodeName = None,
    machine: MachineName = None,
    zone: ZoneName = None,
    seconds: Annotated[
        float, Query(gt=0, le=MAX_MAINTENANCE_SECONDS, description="How long it lasts")
    ] = _DAY,
) -> schemas.Nodes:
    """For so long, do not rebuild a node, a machine or a zone for being down. By default, any."""
    requests.allow_only(request, "node", "machine", "zone", "seconds")
    named = await _named_nodes(services.cluster, node, machine, zone)
    await services.cluster.change(
        nodes.set_maintenance, named, services.cluster.catalog.time() + seconds
    )
    return await list_nodes(services)


@router.delete(
    "/maintenance",
    summary="End maintenance",
    response_description="Every node",
    responses=FORBIDDEN | NO_NODES,
)
async def end_maintenance(
    services: Operator,
    request: Request,
    node: NodeName = None,
    machine: MachineName = None,
    zone: ZoneName = None,
) -> schemas.Nodes:
    """End it early for a node, a machine or a zone. By default, for all."""
    requests.allow_only(request, "node", "machine", "zone")
    named = await _named_nodes(services.cluster, node, machine, zone)
    await services.cluster.change(nodes.set_maintenance, named, 0)
    return await list_nodes(services)


async def _named_nodes(
    cluster: Cluster, node: str | None, machine: str | None, zone: str | None
) -> list[str]:
    if node is not None and (machine, zone) != (None, None):
        raise BadRequestError("Name a node, a machine or a zone, and only one of them.")
    # A new disk may just have taken over an address.
    await cluster.refresh_briefly()
    cluster.require_current()
    if node is not None:
        return [cluster.find(node).id]
    group = named_group(cluster, machine, zone)
    staying = (member.id for member in cluster.members.values() if not member.node.retired)
    return [each for each in staying if group is None or each in group.nodes]
