"""Emptying a node, so that it can be switched off for good."""

import asyncio
import logging
from typing import NamedTuple

from sqlalchemy import Connection

from fullrank_gateway.catalog.layout import held_strays, nodes, statistics
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.errors import ConflictError, UnavailableError
from fullrank_gateway.healing.repair.worker import RepairWorker
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.sweep.records import describe_unexplained
from fullrank_gateway.healing.sweep.sweeper import Sweeper
from fullrank_gateway.objects.code_choice import count

log = logging.getLogger("fullrank.healing")

_POLL_SECONDS = 0.2
# Looking for a node's last pieces reads all node sets, so it takes this share of the time.
_POLL_SHARE = 0.1


class Need(NamedTuple):
    user: str
    nodes: int


class Drains:
    """Empties nodes. If a drain's job ends early, the automatic repair finishes the drain."""

    def __init__(self, cluster: Cluster, repair_worker: RepairWorker, sweeper: Sweeper) -> None:
        self._cluster = cluster
        self._repair_worker = repair_worker
        self._sweeper = sweeper

    async def run(self, member: Member, job: str, report: Report) -> None:
        """Return once the node is drained. Raises UnavailableError if a piece cannot leave."""
        clock = asyncio.get_running_loop().time
        async with self._repair_worker.owning(job):
            while member.node.role == Role.DRAINING:
                began = clock()
                if await self._repair_worker.take_on([member.id], job, report):
                    report.waiting_for, looked = None, 0.0
                else:
                    looked = clock() - began
                await self._repair_worker.work(job, report)
                if (report.unplaced_pieces or report.lost_files) and await self._is_needed(member):
                    raise UnavailableError(
                        f"Some pieces cannot leave node {member.id} yet. It stays draining, and "
                        "they move once other nodes are up and have room."
                    )
                began = clock()
                report.waiting_for = await self._try_to_finish(member)
                if report.waiting_for:
                    looked += clock() - began
                    await asyncio.sleep(max(_POLL_SECONDS, looked / _POLL_SHARE))
        if member.node.role != Role.DRAINED:
            raise ConflictError(f"Node {member.id} is no longer draining.")

    async def finish(self, member: Member) -> bool:
        """Call the node drained if nothing on it is needed, and return whether it is.

        Raises ConflictError if it may hold files that the catalog lacks.
        """
        await self._try_to_finish(member)
        return member.node.role == Role.DRAINED

    async def _try_to_finish(self, member: Member) -> str | None:
        """Return what the drain is waiting for, if anything."""
        if member.node.role != Role.DRAINING:
            return None
        if obstacle := await self._obstacle(member):
            return obstacle
        # Its commit records must be on the other nodes too.
        synced = await self._sweeper.sweep()
        if member in synced.irreplaceable:
            raise ConflictError(
                f"Node {member.id} stays draining. {describe_unexplained(synced.unexplained)}"
            )
        if member.id in await self._cluster.catalog.read(held_strays.count_by_node):
            raise ConflictError(
                f"Node {member.id} stays draining: it has pieces of files that the last rebuild of "
                "the catalog may have missed. `fullrank status` says what to do."
            )
        if not synced.complete:
            return "enough other nodes to take the commit records"
        if obstacle := await self._obstacle(member):
            return obstacle
        if not await self._cluster.change(_finish, member.id):
            return "the pieces of an upload that has only just been committed to move"
        log.info("Node %s is drained, and can be switched off.", member.id)
        return None

    async def forget_departed(self) -> None:
        """Remove from the list the nodes that left long ago and do not answer."""
        catalog = self._cluster.catalog
        long_ago = catalog.time() - self._cluster.tuning.tombstone_time
        for member in list(self._cluster.members.values()):
            is_gone = member.node.retired and not member.up and member.node.role_since < long_ago
            # Read first, or a node that has to stay would cost an exclusive write at every call.
            if is_gone and await catalog.read(nodes.may_forget, member.id):
                await self._cluster.change(nodes.forget, member.id)

    async def _is_needed(self, member: Member) -> bool:
        return await self._cluster.catalog.read(statistics.holds_current, member.id)

    async def _obstacle(self, member: Member) -> str | None:
        """Return what must happen before the node is empty, if anything."""
        own, drain = self._cluster.freshness.run, _name_of_drain(member)
        can_delete = member.up and not member.disk_problem

        def in_catalog(connection: Connection) -> str | None:
            for other in gateways.others(connection, own):
                if drain not in other.spared.split():
                    return f"the gateway on {other.host} to end its uploads to the node"
            if not nodes.holds_pieces(connection, member.id, or_garbage=can_delete):
                return None
            if member.in_maintenance and not member.up:
                return "the node, which is down for maintenance"
            return "the node's old pieces to be deleted, after --garbage-delay and the last read"

        if member.uploads:
            return "the uploads that began before the drain to end"
        return await self._cluster.catalog.read(in_catalog)


def needs(connection: Connection) -> list[Need]:
    found = [Need(f"Files under {x.name} need", x.n) for x in statistics.codes_in_use(connection)]
    return found + [
        Need(f"The bucket {bucket!r} has the code {code.name}, which needs", code.n)
        for bucket, code in statistics.codes_of_buckets(connection).items()
    ]


def begin(connection: Connection, node: str, needs: list[Need], unmet: int) -> None:
    """Raises ConflictError if the others, with those that have not been met yet, are too few."""
    if node in nodes.with_role(connection, Role.LOST):
        raise ConflictError(f"Node {node} is lost, so it is being emptied already.")
    staying = nodes.with_role(connection, Role.MEMBER)
    if node not in staying:
        return
    if (left := len(staying) + unmet - 1) < 1:
        raise ConflictError("This is the last node. Add another first.")
    for need in needs:
        if need.nodes > left:
            raise ConflictError(
                f"{need.user} {need.nodes} nodes, and {left} would be left. "
                f"Add {count(need.nodes - left, 'node')} first, or recode to a narrower code."
            )
    nodes.assign(connection, node, Role.DRAINING)


def _finish(connection: Connection, node: str) -> bool:
    """A commit whose gateway lost its answer may have ended since that gateway's heartbeat."""
    if nodes.holds_pieces(connection, node, or_garbage=False):
        return False
    nodes.assign(connection, node, Role.DRAINED, only_from=Role.DRAINING)
    return True


def undo(connection: Connection, node: str) -> None:
    for role in (Role.DRAINING, Role.DRAINED):
        nodes.assign(connection, node, Role.MEMBER, only_from=role)


def spared(cluster: Cluster) -> str:
    """Name the drains that this gateway knows of, and that none of its uploads holds up."""
    draining = (x for x in cluster.members.values() if x.node.role == Role.DRAINING)
    return " ".join(_name_of_drain(member) for member in draining if not member.uploads)


def _name_of_drain(member: Member) -> str:
    return f"{member.id}@{member.node.role_since}"
