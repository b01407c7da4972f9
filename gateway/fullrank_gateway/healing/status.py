"""The cluster's condition, and what an operator should do about it."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from fullrank_gateway.catalog import queue, scrubbing
from fullrank_gateway.catalog.gateways import Gateway
from fullrank_gateway.catalog.nodes import Role
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.errors import UnavailableError
from fullrank_gateway.healing.duty import Duty
from fullrank_gateway.healing.exposure import Exposure, assess
from fullrank_gateway.healing.janitor import Janitor
from fullrank_gateway.healing.records import describe_unexplained
from fullrank_gateway.healing.runner import Runner
from fullrank_gateway.healing.urgency import Outlook, grace_left, outlook_of
from fullrank_gateway.objects.choice import count

# An assessment reads the whole catalog. One that took longer than this is used again, while the
# same nodes are up, for so many times as long as it took.
_QUICK_SECONDS = 0.5
_REUSE_FACTOR = 5


@dataclass(frozen=True)
class Status:
    state: Literal["ok", "degraded", "unavailable"]
    problems: list[str]
    notices: list[str]
    nodes: dict[str, int]
    gateways: list[Gateway]
    exposure: Exposure
    safe_to_stop: list[str]
    zones: dict[str, list[str]]
    queued_repairs: int
    last_scrub: float | None


@dataclass(frozen=True)
class Assessment:
    # The nodes as they were then.
    question: object
    # By the monotonic clock.
    began: float
    seconds: float
    exposure: Exposure


class Monitor:
    def __init__(self, cluster: Cluster, janitor: Janitor, runner: Runner, duty: Duty) -> None:
        self._cluster = cluster
        self._janitor = janitor
        self._runner = runner
        self._duty = duty
        self._assessing = asyncio.Lock()
        self._latest: Assessment | None = None

    async def exposure(self) -> Exposure:
        await self._cluster.glance()
        return (await self.assess(_REUSE_FACTOR, _QUICK_SECONDS)).exposure

    async def assess(self, reuse_factor: float, quick_seconds: float = 0) -> Assessment:
        """Read the catalog, unless a recent reading took longer than `quick_seconds`."""
        async with self._assessing:
            lingering = [x.id for x in self._cluster.members.values() if x.up and x.node.retired]
            question = self._cluster.out_of_reach(), self._zones(), lingering
            began, kept = time.monotonic(), self._latest
            if (
                kept
                and kept.question == question
                and kept.seconds > quick_seconds
                and began < kept.began + kept.seconds * (1 + reuse_factor)
            ):
                return kept
            found = await self._cluster.catalog.read(assess, *question)
            self._latest = Assessment(question, began, time.monotonic() - began, found)
            return self._latest

    async def status(self) -> Status:
        cluster, exposure = self._cluster, await self.exposure()
        members, usable = list(cluster.members.values()), cluster.usable()
        problems, available = [], bool(usable)
        try:
            cluster.require_current()
        except UnavailableError as error:
            problems.append(str(error))
            available = False
        problems += self._file_problems(exposure)
        problems += filter(None, (_node_problem(each, exposure) for each in members))
        problems += [
            f"What node {each.id} sends keeps arriving damaged, so transfers go round it where "
            "they can. Check its memory and its network, or drain it."
            for each in usable
            if cluster.links.is_corrupting(each.id)
        ]
        problems += cluster.strangers.values()
        if self._janitor.unexplained_records:
            problems.append(describe_unexplained(self._janitor.unexplained_records))
        draining = sum(each.node.role == Role.DRAINING for each in members)
        gateways = await self._duty.gateways()
        return Status(
            state="unavailable" if not available else "degraded" if problems else "ok",
            problems=problems,
            notices=[
                *filter(None, map(self._node_notice, members)),
                *self._maintenance(),
                *self._postponements(),
                *self._gateway_notices(gateways),
                *_version_notices(gateways, usable),
            ],
            nodes={
                "up": len(usable),
                "down": cluster.size + draining - len(usable),
                "lost": sum(each.node.role == Role.LOST for each in members),
            },
            gateways=gateways,
            exposure=exposure,
            safe_to_stop=sorted(each.id for each in members if is_safe_to_stop(each, exposure)),
            zones=self._zones(),
            queued_repairs=await cluster.catalog.read(queue.count),
            last_scrub=(await cluster.catalog.read(scrubbing.load)).ended,
        )

    def _zones(self) -> dict[str, list[str]]:
        zones = defaultdict(list)
        for member in self._cluster.members.values():
            if not member.node.retired:
                zones[member.zone].append(member.id)
        return dict(sorted(zones.items())) if any(zones) else {}

    def _file_problems(self, exposure: Exposure) -> list[str]:
        problems = []
        if exposure.unreadable_files:
            problems.append(
                f"{count(exposure.unreadable_files, 'file')} may be unreadable. "
                "Start the nodes that are down. `fullrank repair` names the files."
            )
        if exposure.degraded_files:
            problems.append(
                f"{count(exposure.degraded_pieces, 'piece')} of "
                f"{count(exposure.degraded_files, 'file')} cannot be counted on. Repair is "
                "automatic, given a spare node. `fullrank repair` starts it at once."
            )
        if exposure.degraded_parts:
            problems.append(
                f"Pieces of {count(exposure.degraded_parts, 'part')} of unfinished multipart "
                "uploads cannot be counted on. They are repaired like those of files."
            )
        return problems

    def _node_notice(self, member: Member) -> str | None:
        if member.node.role == Role.DRAINING:
            return f"Node {member.id} is draining."
        if member.node.role == Role.DRAINED and member.up:
            return f"Node {member.id} is drained, and can be switched off."
        if member.writable and member.free_bytes <= self._cluster.reserve:
            return f"Node {member.id} is full, but for the room that is kept for repairs."
        return None

    def _maintenance(self) -> list[str]:
        staying = [each for each in self._cluster.members.values() if not each.node.retired]
        groups = defaultdict(list)
        for member in staying:
            if member.in_maintenance:
                groups[_duration(member.node.maintenance_until - time.time())].append(member.id)
        return [
            f"{who} is in maintenance for {left} more."
            for left, ids in groups.items()
            for who in (
                ["Every node"]
                if ids[1:] and len(ids) == len(staying)
                else map("Node {}".format, ids)
            )
        ]

    def _gateway_notices(self, gateways: list[Gateway]) -> Iterator[str]:
        cluster = self._cluster
        for each in gateways:
            name, silence = f"The gateway on {each.host}", cluster.catalog.time() - each.seen
            if silence > cluster.tuning.gateway_timeout / 2:
                yield f"{name} has been silent for {_duration(silence)}."
            elif each.nodes_up < (most := max(other.nodes_up for other in gateways)):
                yield f"{name} reaches {count(each.nodes_up, 'node')}, and another {most}."
        if not any(each.healing for each in gateways):
            yield "No gateway is healing the cluster. One takes over within seconds."

    def _postponements(self) -> list[str]:
        return [
            f"The automatic {kind} was stopped, and starts again in {_duration(left)}."
            for kind, until in self._runner.postponed.items()
            if (left := until - time.time()) > 0
        ]


def is_safe_to_stop(member: Member, exposure: Exposure) -> bool:
    return member.up and member.id not in exposure.needed


def _node_problem(member: Member, exposure: Exposure) -> str | None:
    if member.disk_problem and not member.node.retired:
        return f"Node {member.id} is failing: {member.disk_problem} Drain it, or mend its disk."
    if member.state != "down":
        return None
    outlook = outlook_of(member)
    if outlook == Outlook.HELD:
        advice = "It is in maintenance, so it is not rebuilt."
    elif outlook != Outlook.OVERDUE:
        advice = f"Its pieces are rebuilt elsewhere in {_duration(grace_left(member))} at most."
    else:
        advice = f"If it will not come back, run `fullrank repair --node {member.id}`."
        # The catalog lists nothing on a node that missed its rebuild, whatever the node holds.
        if member.id not in exposure.loads and not (
            exposure.degraded_files or exposure.degraded_parts
        ):
            advice = f"No file needs it any more. {advice}"
    return f"Node {member.id} is down: {member.problem} {advice}"


def _version_notices(gateways: list[Gateway], usable: list[Member]) -> Iterator[str]:
    versions = {each.version for each in gateways} | {x.info.version for x in usable if x.info}
    if len(versions) > 1:
        names = ", ".join(sorted(version or "an unnamed one" for version in versions))
        yield f"The gateways and nodes run several releases: {names}. Finish the upgrade."


def _duration(seconds: float) -> str:
    for unit, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * length:
            return count(round(seconds / length), unit)
    return count(max(1, round(seconds)), "second")
