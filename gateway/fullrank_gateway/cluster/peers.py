"""Keeping each node's list of all nodes current, so that a rebuild finds them all from any one.

To send every node a list of every node costs the square of their number. So the list leaves out
what changes routinely, and each round goes to a few nodes. Those who read the lists take the
newest that any node has.
"""

import random
from contextlib import suppress

import msgspec
from msgspec import structs

from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.catalog.namespace import files
from fullrank_gateway.cluster.cluster import Cluster
from fullrank_gateway.cluster.member import Member, node_timeout
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Peers
from fullrank_runtime.tasks import together

NODES_PER_ROUND = 16


async def share_peers(cluster: Cluster) -> None:
    if cluster.behind or not (epoch := cluster.epoch):
        return
    members = sorted(cluster.members.values(), key=lambda member: member.id)
    listed = msgspec.to_builtins([_lasting(member.node) for member in members])
    digest = Peers.digest_of(cluster.id, listed)
    lacking = [x for x in members if x.up and x.info and x.info.peers != digest]
    if not (lacking := [member for member in lacking if not member.disk_problem]):
        return
    version = epoch.number, cluster.catalog.time()
    bucket = await cluster.catalog.read(files.find_bucket, history.DEFAULT_BUCKET)
    peers = Peers(cluster.id, version, digest, listed, bucket.created if bucket else 0)

    async def send(member: Member) -> None:
        with suppress(NodeError):
            async with node_timeout(member):
                await member.client.put_peers(peers)

    # At random, so that nodes which keep refusing it hold up no others.
    await together(map(send, random.sample(lacking, min(len(lacking), NODES_PER_ROUND))))


def _lasting(node: Node) -> Node:
    """A lost node's boot is kept, since the node stays lost until it starts again."""
    return structs.replace(node, writes=0, boot=node.boot if node.retired else "")
