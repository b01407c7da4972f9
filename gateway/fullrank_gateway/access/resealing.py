"""Keeping the access keys sealed under the cluster secrets in use, in the catalog and on the nodes.

A resealed key keeps the number of its record. Under a new number it would outrank a revocation that
the catalog has missed, as after a rebuild without some node, and so bring the key back for good.
The sweep compares numbers alone, so the new seals go to the nodes from here.

Every gateway does this, since each may be the only one that holds both an old and a new secret.
"""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection

from fullrank_gateway.background import attempt
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.namespace import keys
from fullrank_gateway.catalog.namespace.entries import SealedKey, StoredKey
from fullrank_gateway.catalog.namespace.sealing import Keyring, Sealer, seals_of
from fullrank_gateway.catalog.upkeep import clear_copies, gateways
from fullrank_gateway.catalog.upkeep.gateways import HeldSecrets
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.errors import CatalogDamagedError, CatalogStalledError, UnavailableError
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Record, Stamp, Stamps
from fullrank_runtime.tasks import together
from fullrank_runtime.threads import in_thread

# A sweep can put an old seal on a node just after the new one went there. So all is done again.
_AGAIN_SECONDS = 600
_RECORDS_PER_REQUEST = 500
_MOST_NAMED = 20


@dataclass(frozen=True)
class SealingStatus:
    # The ids of the keys that no secret of this gateway opens.
    unusable_keys: list[str]
    # The hosts of the other gateways whose secrets are not the same as this one's.
    differing_gateways: list[str]
    # Whether some key, in the catalog or on a node that is up, is yet to get a seal.
    is_unfinished: bool


class Resealer:
    def __init__(self, cluster: Cluster, keyring: Keyring, directory: Path) -> None:
        self._cluster = cluster
        self._keyring = keyring
        self._directory = directory
        # The situation that the last whole pass met.
        self._passed: object = None
        # The seals that each run of a node has been given.
        self._delivered: dict[tuple[str, str], frozenset[SealedKey]] = {}
        # Of its latest reseal. That of the gateway's start would make every backup look behind.
        self._stamps = Stamps()
        self._erase_after = 0.0
        self._has_seen_old_catalogs = False
        self._lock = asyncio.Lock()

    async def start(self) -> None:
        """Do what needs only the catalog, before any request is served."""
        await attempt(self._erase_clear_copies)

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(self._cluster.tuning.probe_interval)
            if self._may_work():
                await attempt(self.step)

    async def step(self) -> None:
        async with self._lock:
            held_secrets = await self._announce()
            await self._erase_clear_copies()
            await self._reseal(held_secrets)
            if not self._has_seen_old_catalogs and self._cluster.usable():
                self._has_seen_old_catalogs = True
                await erase_from_old_catalogs(self._directory, self._keyring)

    async def require_sealed(self) -> None:
        """Raises UnavailableError, as for a backup that would hold secrets in the clear."""
        if not all(map(seals_of, await self._cluster.catalog.read(keys.all_keys))):
            raise UnavailableError(
                "The access keys are yet to be sealed. The gateway does that once a node answers, "
                "and its log says why if it fails."
            )

    async def status(self) -> SealingStatus:
        try:
            stored, others = await self._cluster.catalog.read(keys.all_keys), await self._others()
        except (CatalogDamagedError, CatalogStalledError):
            return SealingStatus([], [], is_unfinished=True)
        # One that has just started has yet to say.
        told = [each for each in others if each.labels]
        if not (stored or told):
            return SealingStatus([], [], is_unfinished=bool(others))
        sealer = await self._keyring.sealer()
        usable = {key for key in stored if sealer.open(key)}
        return SealingStatus(
            [key.id for key in stored if key not in usable],
            sorted({each.host for each in told if each.labels != sealer.labels}),
            told != others
            or any(not sealer.labels <= _labels(key) for key in usable)
            or not self._is_delivered(usable),
        )

    def _may_work(self) -> bool:
        try:
            self._cluster.require_current()
        except UnavailableError:
            return False
        return True

    def _nodes(self) -> list[Member]:
        return [member for member in self._cluster.members.values() if member.up]

    def _recipients(self) -> list[Member]:
        """A node whose disk takes no writes is left for later, like one that is down."""
        return [member for member in self._nodes() if not member.disk_problem]

    def _is_delivered(self, usable: set[StoredKey]) -> bool:
        return all(usable <= self._delivered.get(_run(x), set()) for x in self._recipients())

    async def _others(self) -> list[HeldSecrets]:
        if not self._cluster.catalog.shared:
            return []
        held_secrets = await self._cluster.catalog.read(gateways.secrets_held)
        return [each for run, each in held_secrets.items() if run != self._cluster.freshness.run]

    async def _announce(self) -> dict[str, HeldSecrets]:
        """Tell the other gateways of this one's secrets, and return theirs."""
        catalog, run = self._cluster.catalog, self._cluster.freshness.run
        if not catalog.shared:
            return {}
        held_secrets = await catalog.read(gateways.secrets_held)
        own = held_secrets.pop(run, None)
        if held_secrets and own and own.labels != (labels := (await self._keyring.sealer()).labels):
            await catalog.write(gateways.announce_secrets, run, labels)
        return held_secrets

    async def _erase_clear_copies(self) -> None:
        # Not before a node has accepted this gateway: its secret could be a mistake.
        if self._nodes() and time.monotonic() >= self._erase_after:
            catalog = self._cluster.catalog
            self._erase_after = time.monotonic() + self._cluster.tuning.erase_interval
            if await catalog.read(clear_copies.may_remain):
                await clear_copies.erase(catalog, await self._keyring.sealer())

    async def _reseal(self, others: dict[str, HeldSecrets]) -> None:
        cluster, held, nodes = self._cluster, self._keyring.access.fingerprints, self._nodes()
        on_nodes = {mark for member in nodes if member.info for mark in member.info.secrets}
        of_gateways = {each.labels for each in others.values()}
        situation = (
            held,
            others,
            on_nodes,
            set(map(_run, self._recipients())),
            time.monotonic() // _AGAIN_SECONDS,
        )
        # While the secret changes, a gateway that lags may make a key that lacks a seal.
        is_changing = len({*held, *on_nodes}) > 1 or len(of_gateways) > 1
        if not nodes or (situation == self._passed and not is_changing):
            return
        if stored := await cluster.catalog.read(keys.all_keys):
            sealer = await self._keyring.sealer()
            # A seal goes only once its secret has gone everywhere, so a slip in one file is undone
            # by correcting that file.
            is_settled = on_nodes == set(held) and of_gateways <= {sealer.labels}
            if is_due := any(_resealed(key, sealer, is_settled) for key in stored):
                own = cluster.freshness.own
                cluster.freshness.note(await cluster.catalog.write(_save, sealer, is_settled, own))
                self._stamps = cluster.freshness.stamps
            again = situation != self._passed
            is_due |= again or not self._is_delivered(set(filter(sealer.open, stored)))
            if is_due and not await self._deliver(sealer, self._recipients(), again=again):
                return
        self._passed = situation

    async def _deliver(self, sealer: Sealer, nodes: list[Member], *, again: bool) -> bool:
        """Return whether each node has the seals. Those that do not open here may be outdated."""
        cluster = self._cluster
        found = await cluster.catalog.read(keys.with_records)
        records = {x: y for x, y in found if isinstance(x, SealedKey) and sealer.open(x)}
        wanted = frozenset(records)

        async def deliver(member: Member) -> bool:
            run = _run(member)
            has = frozenset() if again else self._delivered.get(run, frozenset())
            try:
                await _replace(member, [records[key] for key in wanted - has], self._stamps)
            except NodeError:
                return False
            self._delivered[run] = wanted
            return True

        runs = set(map(_run, nodes))
        self._delivered = {run: has for run, has in self._delivered.items() if run in runs}
        return all(await together(map(deliver, nodes)))


def describe_unusable(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - _MOST_NAMED:,} more" if ids[_MOST_NAMED:] else ""
    return (
        "These access keys need replacement, as they are sealed under a cluster secret that is "
        f"not at hand: {', '.join(ids[:_MOST_NAMED])}{more}. Make new keys, and revoke these. If "
        "you still have the old secret, add it to the gateway's secrets instead."
    )


async def erase_from_old_catalogs(directory: Path, keyring: Keyring) -> None:
    for path in await in_thread(clear_copies.in_old_catalogs, directory):
        await in_thread(clear_copies.erase_from_old_catalog, path, await keyring.sealer())


async def _replace(member: Member, records: list[Record], stamps: Stamps) -> None:
    for first in range(0, len(records), _RECORDS_PER_REQUEST):
        async with node_timeout(member):
            await member.client.replace_records(records[first:][:_RECORDS_PER_REQUEST], stamps)


def _save(connection: Connection, sealer: Sealer, is_settled: bool, last: Stamp) -> Stamp:
    """Return a new stamp, by which a backup with the old seals counts as behind the nodes."""
    for key in keys.all_keys(connection):
        if resealed := _resealed(key, sealer, is_settled):
            keys.replace(connection, resealed)
    return Stamp(history.next_number(connection, last), last.run)


def _resealed(key: StoredKey, sealer: Sealer, is_settled: bool) -> SealedKey | None:
    """Return None if the key stays as it is, as one does that cannot be opened."""
    if (opened := sealer.open(key)) is None:
        return None
    staying = [seal for seal in seals_of(key) if seal.label in sealer.labels or not is_settled]
    resealed = sealer.seal(opened, staying)
    return None if resealed == key else resealed


def _labels(key: StoredKey) -> set[str]:
    return {seal.label for seal in seals_of(key)}


def _run(member: Member) -> tuple[str, str]:
    return member.id, member.node.boot
