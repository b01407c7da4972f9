"""Noting the checks that a node fails. They go into the catalog, so every gateway knows of them.

Invariant: what cannot be checked does not count as sound.
"""

import logging
from collections.abc import Iterable

from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.nodes import Check
from fullrank_gateway.cluster import Cluster, Member
from fullrank_node.client.node_client import LAST_SUBJECT
from fullrank_node.protocol.errors import DeposedError, NodeError
from fullrank_node.protocol.wire import Record

log = logging.getLogger("fullrank.healing")


async def list_records(
    cluster: Cluster,
    member: Member,
    after: bytes,
    until: bytes = LAST_SUBJECT,
    *,
    bodies: bool = False,
) -> list[Record]:
    """Return the node's next page of records. Raises NodeError, after noting it."""
    try:
        return await member.list_records(after, until, bodies=bodies)
    except NodeError as error:
        await note_failure(cluster, member, Check.RECORDS, error)
        raise


async def note_failure(cluster: Cluster, member: Member, check: Check, error: NodeError) -> None:
    """Count on nothing that the node holds until `note_success`."""
    shows_anyway = not member.up or member.is_stalled or isinstance(error, DeposedError)
    if not shows_anyway and check not in member.node.failed_checks:
        log.error("Node %s cannot %s. %s", member.id, check, error)
        await cluster.note(nodes.note_check, [member.id], check, str(error))


async def note_success(cluster: Cluster, members: Iterable[Member], check: Check) -> None:
    if recovered := [member.id for member in members if check in member.node.failed_checks]:
        await cluster.note(nodes.note_check, recovered, check, "")
