"""Choosing the *leader*: the one gateway that sweeps, collects garbage and runs jobs.

Every gateway serves requests and repairs pieces, but other background work must not be done twice
at once. A lock in the database would not be enough. A leader that freezes keeps its lock, and one
that loses the lock may wake up later and carry on. A lease with an expiry time would trust the
gateways' clocks.

So each gateway on a shared catalog writes a *heartbeat* every second. The heartbeat also renews the
leases of the gateway's reads, and carries its requests to the leader. A gateway whose heartbeat has
not changed for `gateway_timeout` is removed, and one that reaches the most nodes takes the lead.
Each write of background work is *fenced*: its transaction checks that the gateway still leads.

A gateway with a catalog of its own always leads. The catalog and the API call the leader `healing`.
"""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

from sqlalchemy import Connection

from fullrank.errors import FullrankError
from fullrank_gateway.background import attempt, in_background, repeat
from fullrank_gateway.catalog.engine.database import guarding_writes
from fullrank_gateway.catalog.layout import garbage
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.catalog.upkeep.gateways import Findings, Gateway, SharedState
from fullrank_gateway.cluster import Cluster, probe_schedule
from fullrank_gateway.errors import CatalogAwayError, CatalogDamagedError
from fullrank_gateway.healing import drain
from fullrank_gateway.healing.sweep.inventory import oldest_upload
from fullrank_gateway.healing.sweep.sweeper import Sweeper, SweepRequests
from fullrank_gateway.jobs.runner import Runner
from fullrank_gateway.jobs.scheduler import Scheduler
from fullrank_gateway.objects.committer import Committer, LivenessEpoch
from fullrank_gateway.objects.read.leases import Leases
from fullrank_gateway.settings import Tuning
from fullrank_runtime.tasks import stop

log = logging.getLogger("fullrank.healing")


class _Heartbeat(NamedTuple):
    # With this gateway first.
    everyone: list[Gateway]
    shared: SharedState
    expelled: list[str]
    is_wake_unsent: bool = False


class FailureDetector:
    """Tells that another gateway is dead, by how long its heartbeat has stayed the same.

    Time counts only while this gateway's own heartbeats get through. So no clocks are compared, and
    no gateway is blamed for a database that was slow or away.
    """

    def __init__(self, tuning: Tuning, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._tuning = tuning
        # Each gateway's last heartbeat, and for how long there has been no other.
        self._silences: dict[str, tuple[float, float]] = {}
        self._observed = clock()

    def observe(self, peers: Iterable[Gateway]) -> None:
        now, before = self._clock(), self._silences
        step = min(now - self._observed, 2 * self._tuning.heartbeat_interval)
        self._observed, self._silences = now, {}
        for peer in peers:
            seen, silence = before.get(peer.id, (None, 0.0))
            self._silences[peer.id] = peer.seen, silence + step if seen == peer.seen else 0.0

    def reset(self) -> None:
        self._silences = {}

    def dead(self) -> dict[str, float]:
        """Return the time of each dead gateway's last heartbeat, by its id."""
        limit = self._tuning.gateway_timeout
        return {peer: seen for peer, (seen, silence) in self._silences.items() if silence >= limit}


class Leadership:
    def __init__(
        self,
        cluster: Cluster,
        committer: Committer,
        leases: Leases,
        sweeper: Sweeper,
        sweep_requests: SweepRequests,
        scheduler: Scheduler,
        runner: Runner,
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._committer = committer
        self._leases = leases
        self._sweeper = sweeper
        self._sweep_requests = sweep_requests
        self._scheduler = scheduler
        self._runner = runner
        self._id = cluster.freshness.run
        self._host, self._version = socket.gethostname(), version("fullrank")
        # A gateway that stalls may wake to find another leading. It then changes nothing more.
        fence = partial(gateways.require_leader, gateway=self._id)
        self._fence = fence if self._catalog.shared else None
        # All the background work, while this gateway leads.
        self._term: AsyncExitStack | None = None
        self._heartbeat_lock = asyncio.Lock()
        self._reporting: asyncio.Task[None] | None = None
        self._failure_detector = FailureDetector(cluster.tuning)
        # Since when another gateway has reached more nodes.
        self._outdone_since: float | None = None
        # Since when each node has been out of this gateway's reach, by the cluster's clock.
        self._unreached: dict[str, float] = {}

    @property
    def is_leader(self) -> bool:
        return self._term is not None

    def wake(self) -> None:
        """Have a sweep start soon, on whichever gateway leads."""
        self._sweep_requests.ask_leader()

    async def gateways(self) -> list[Gateway]:
        if self._catalog.shared:
            return await self._catalog.read(gateways.all_gateways)
        return [self._own(healing=True)]

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            if self._catalog.shared:
                stack.push_async_callback(self._leave)
                await self._heartbeat()
                heartbeats = repeat(self.heartbeat, self._cluster.tuning.heartbeat_interval)
                await stack.enter_async_context(in_background(heartbeats))
                await stack.enter_async_context(self._scheduler.repair_worker.following())
            else:
                stack.push_async_callback(self._end_term)
                # Reads go on while the catalog is damaged, or takes no writes.
                if not await attempt(self._lead_alone):
                    tries = repeat(self._lead_alone, self._cluster.tuning.collect_interval)
                    await stack.enter_async_context(in_background(tries))
            yield

    async def heartbeat(self) -> None:
        async with self._heartbeat_lock:
            try:
                await self._heartbeat()
            except FullrankError as error:
                self._failure_detector.reset()
                await self._end_term()
                # The catalog reports its own absence, and only once.
                if not isinstance(error, CatalogAwayError):
                    raise

    async def _heartbeat(self) -> None:
        if resigning := self._is_outdone():
            log.warning("Another gateway reaches more nodes, so it leads instead.")
            await self._end_term()
        # The leader's own sweeper has seen the request already.
        wake = self._sweep_requests.is_unsent and self._term is None
        self._sweep_requests.is_unsent = False
        try:
            (own, *peers), shared = await self._check_in(wake, resigning)
        except BaseException:
            self._sweep_requests.is_unsent |= wake
            raise
        self._failure_detector.observe(peers)
        if not any(peer.nodes_up > own.nodes_up for peer in peers) or not own.healing:
            self._outdone_since = None
        elif self._outdone_since is None:
            self._outdone_since = time.monotonic()
        self._compare_reach(own, peers)
        if not own.healing:
            await self._end_term()
        self._sweeper.hear(shared)
        if self._term is None and shared.findings.reserve:
            self._cluster.reserve = shared.findings.reserve
            self._sweeper.unexplained_records = shared.findings.unexplained_records
            self._runner.postponed = dict(shared.findings.postponed)
            if shared.findings.damage and not self._catalog.damage.cause:
                self._catalog.damage.note(shared.findings.damage)
        await self._cluster.freshness.review()
        await self._cluster.sync()
        await self._cluster.authority.command()
        # Only now, or an upload could go to a node that was drained meanwhile.
        if self._committer.liveness.over:
            self._committer.liveness = LivenessEpoch()
        if own.healing and self._term is None:
            # The gateway serves what it can meanwhile, and `status` names the damage.
            with suppress(CatalogDamagedError):
                await self._begin_term()
                log.info("This gateway, %s, leads the cluster.", self._id)

    def _compare_reach(self, own: Gateway, peers: list[Gateway]) -> None:
        """Note which of the nodes that seem down still answer another gateway."""
        tuning, before = self._cluster.tuning, self._unreached
        self._unreached = {node: before.get(node, own.seen) for node in own.unreached.split()}
        # It takes a gateway so long to notice that a node has died.
        intervals = probe_schedule.period(len(self._cluster.members))
        delay = intervals * tuning.probe_interval + tuning.probe_timeout + tuning.heartbeat_interval
        reached = {
            node
            for peer in peers
            for node in self._unreached.keys() - peer.unreached.split()
            if peer.seen > self._unreached[node] + delay
        }
        for member in self._cluster.members.values():
            member.is_reached_elsewhere = member.id in reached
        self._scheduler.repair_worker.is_cut_off = bool(reached and self._outdone_since)

    async def _check_in(self, wake: bool, resigning: bool) -> tuple[list[Gateway], SharedState]:
        """Write a heartbeat of the state as it is now. Most wait for no other gateway."""
        own, dead = self._own(), self._failure_detector.dead()
        held, until = self._leases.held, self._cluster.garbage_due()
        findings = self._findings() if self._term else None
        liveness, was_leader = self._committer.liveness, self._term is not None

        def write_routinely(connection: Connection) -> _Heartbeat | None:
            may_share = (wake or bool(findings)) and gateways.lock_shared_state(connection)
            may_extend = gateways.lock_leased(connection, held, until)
            everyone = gateways.check_in_again(
                *(connection, own, dead),
                resigning=resigning or (was_leader and liveness.over),
                is_complete=may_extend and (may_share or not wake),
            )
            if everyone is None:
                return None
            if may_extend:
                garbage.extend_leases(connection, held, until)
            news = findings if may_share and everyone[0].healing else None
            shared = gateways.share(connection, wake=wake and may_share, findings=news)
            return _Heartbeat(everyone, shared, [], is_wake_unsent=wake and not may_share)

        def write_exclusively(connection: Connection) -> _Heartbeat:
            expelled = gateways.expel(connection, dead)
            liveness.over |= not gateways.is_listed(connection, own.id)
            # Its work must stop even if nobody leads now: another may have ended those jobs.
            is_deposed = was_leader and liveness.over
            everyone = gateways.check_in(connection, own, resigning=resigning or is_deposed)
            garbage.extend_leases(connection, held, until)
            news = findings if everyone[0].healing else None
            shared = gateways.share(connection, wake=wake, findings=news)
            return _Heartbeat(everyone, shared, expelled)

        written = await self._catalog.write_alongside(write_routinely)
        written = written or await self._catalog.write(write_exclusively)
        self._sweep_requests.is_unsent |= written.is_wake_unsent
        for gateway in written.expelled:
            log.warning("Gateway %s has fallen silent, and counts as dead.", gateway)
        if written.everyone[0].healing and (self._reporting is None or self._reporting.done()):
            self._reporting = asyncio.create_task(self._save_progress())
            await asyncio.wait([self._reporting], timeout=self._cluster.tuning.heartbeat_interval)
        return written.everyone, written.shared

    async def _save_progress(self) -> None:
        """As upkeep, so that it never overtakes the report with which a job ends."""

        def write(connection: Connection) -> None:
            gateways.require_leader(connection, self._id)
            for snapshot in progress:
                snapshot.save(connection)

        if progress := self._runner.progress():
            # Heartbeats meet the same trouble, and the next one tries this again.
            with suppress(FullrankError):
                await self._catalog.write_upkeep(write)

    def _own(self, *, healing: bool = False) -> Gateway:
        cluster = self._cluster
        return Gateway(
            id=self._id,
            host=self._host,
            version=self._version,
            seen=self._catalog.time(),
            nodes_up=0 if cluster.behind else len(cluster.usable()),
            spared=drain.spared(cluster),
            healing=healing,
            uploading_since=oldest_upload(cluster),
            corrupting=" ".join(filter(cluster.links.is_corrupting, cluster.members)),
            unreached=" ".join(x.id for x in cluster.members.values() if not x.up),
        )

    def _findings(self) -> Findings:
        unexplained, damage = self._sweeper.unexplained_records, self._catalog.damage.cause
        return Findings(self._cluster.reserve, unexplained, damage, dict(self._runner.postponed))

    def _is_outdone(self) -> bool:
        """Whether to resign, since a leader that is cut off from nodes would take them for lost."""
        since, patience = self._outdone_since, self._cluster.tuning.gateway_timeout
        return since is not None and time.monotonic() - since > patience

    async def _lead_alone(self) -> None:
        if self._term is None:
            self._cluster.require_writable()
            await self._begin_term()

    async def _begin_term(self) -> None:
        with guarding_writes(self._fence):
            async with AsyncExitStack() as term:
                await term.enter_async_context(self._sweeper.running())
                await term.enter_async_context(self._scheduler.running())
                self._term = term.pop_all()

    async def _end_term(self) -> None:
        if term := self._term:
            # Another gateway may have taken over some time ago, and missed what came up here.
            self._term, self._sweep_requests.is_unsent = None, True
            with guarding_writes(self._fence):
                await term.aclose()

    async def _leave(self) -> None:
        """Sign off, so that the other gateways need not wait for the timeout."""
        await stop([self._reporting] if self._reporting else [])
        await self._end_term()

        def write(connection: Connection) -> None:
            gateways.remove(connection, [self._id])
            gateways.share(connection, wake=self._sweep_requests.is_unsent)

        with suppress(FullrankError):
            await self._catalog.write(write)
