"""/v1/nodes and /v1/maintenance."""

import time
from typing import Annotated

from fastapi import APIRouter, Query, Request

from fullrank.errors import SetupError
from fullrank_gateway.api import documents, requests
from fullrank_gateway.api.access import FromNode, Observer, Operator
from fullrank_gateway.api.services import Services
from fullrank_gateway.catalog import nodes
from fullrank_gateway.catalog.census import Load
from fullrank_gateway.errors import BadRequestError
from fullrank_gateway.healing.status import is_safe_to_stop
from fullrank_node.listening import url_at
from fullrank_node.settings import node_url
from fullrank_node.wire import Join

router = APIRouter(prefix="/v1", tags=["nodes"])

_DAY = 24 * 60 * 60
_MAX_MAINTENANCE_SECONDS = 30 * _DAY

NodeName = Annotated[
    str | None, Query(description="A node's URL, its id, or the first 6 or more characters of that")
]


@router.get("/nodes")
async def list_nodes(services: Observer) -> documents.Nodes:
    """List them by zone, the lost and the drained ones too."""
    exposure = await services.monitor.exposure()
    members = sorted(services.cluster.members.values(), key=lambda each: (each.zone, each.id))
    return documents.Nodes(
        nodes=[
            documents.Node(
                id=member.id,
                url=member.node.url,
                state=member.state,
                problem=member.problem or member.disk_problem or None,
                zone=member.zone,
                host=member.host,
                pieces=exposure.loads.get(member.id, Load()).pieces,
                bytes=exposure.loads.get(member.id, Load()).bytes,
                version=member.info.version or None if member.info else None,
                kernel=member.info.kernel if member.info else None,
                free_bytes=member.info.free_bytes if member.info else None,
                total_bytes=member.info.total_bytes if member.info else None,
                maintenance_until=documents.moment(
                    member.node.maintenance_until if member.in_maintenance else None
                ),
                safe_to_stop=is_safe_to_stop(member, exposure),
            )
            for member in members
        ]
    )


@router.post("/nodes", status_code=204)
async def join_cluster(services: FromNode, request: Request) -> None:
    """A node says where it is. This route takes the cluster secret, and not the API token."""
    cluster = services.cluster
    asked = await requests.json_body(request, Join)
    host = request.client.host if request.client else ""
    try:
        url = node_url(asked.url or url_at(host, asked.port, secure=asked.tls))
    except SetupError as error:
        raise BadRequestError(str(error)) from None
    await cluster.join(asked.node, url)


@router.put("/maintenance")
async def begin_maintenance(
    services: Operator,
    request: Request,
    node: NodeName = None,
    seconds: Annotated[
        float, Query(gt=0, le=_MAX_MAINTENANCE_SECONDS, description="How long it lasts")
    ] = _DAY,
) -> documents.Nodes:
    """For so long, do not rebuild this node for being down. With no node, any of them."""
    requests.allow_only(request, "node", "seconds")
    return await _set_maintenance(services, node, time.time() + seconds)


@router.delete("/maintenance")
async def end_maintenance(
    services: Operator, request: Request, node: NodeName = None
) -> documents.Nodes:
    """End it early. With no node, for all of them."""
    requests.allow_only(request, "node")
    return await _set_maintenance(services, node, 0)


async def _set_maintenance(services: Services, node: str | None, until: float) -> documents.Nodes:
    cluster = services.cluster
    await cluster.sync()
    cluster.require_current()
    staying = [member for member in cluster.members.values() if not member.node.retired]
    named = staying if node is None else [cluster.find(node)]
    await cluster.change(nodes.set_maintenance, [member.id for member in named], until)
    return await list_nodes(services)
