"""The gateways that share the catalog: their heartbeats, their leader, and their secrets."""

import math
from collections.abc import Collection, Mapping

from msgspec import Struct, convert, json, structs
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.engine import locks
from fullrank_gateway.catalog.engine.pipeline import Answer, Pipeline
from fullrank_gateway.catalog.engine.statement import Statement, in_lists
from fullrank_gateway.catalog.schema import gateway_secrets, gateways, versions
from fullrank_gateway.errors import CatalogAwayError

_IS_HEALING = Statement(select(gateways.c.healing).where(gateways.c.id == bindparam("gateway")))


class DeposedError(CatalogAwayError):
    """The catalog takes no more background work from this gateway, which no longer leads."""


class Gateway(Struct, frozen=True):
    id: str
    host: str
    version: str
    seen: float
    nodes_up: int
    spared: str
    healing: bool = False
    uploading_since: float | None = None
    corrupting: str = ""
    unreached: str = ""


class Findings(Struct, frozen=True):
    """What only the leader finds out."""

    reserve: int = 0
    unexplained_records: int = 0
    damage: str = ""
    postponed: dict[str, float] = {}


class SharedState(Struct, frozen=True):
    # How often a gateway has asked for a sweep.
    wakes: int = 0
    findings: Findings = Findings()


def all_gateways(connection: Connection) -> list[Gateway]:
    rows = connection.execute(select(gateways).order_by(gateways.c.host, gateways.c.id))
    return [convert(row, Gateway, from_attributes=True) for row in rows]


def check_in(connection: Connection, own: Gateway, *, resigning: bool = False) -> list[Gateway]:
    """Note a heartbeat, and return all the gateways, with this one first.

    If none leads, this one does from now on, unless another reaches more nodes. It needs an
    exclusive write, so that no write which has checked who is listed, or who leads, is under way.
    """
    known = all_gateways(connection)
    own, *peers = _with_roles(known, own, resigning=resigning)
    is_known = len(peers) < len(known)
    statement = update(gateways).where(gateways.c.id == own.id) if is_known else insert(gateways)
    connection.execute(statement, structs.asdict(own))
    return [own, *peers]


def check_in_again(
    connection: Connection,
    own: Gateway,
    dead: Mapping[str, float],
    *,
    resigning: bool,
    is_complete: bool,
) -> list[Gateway] | None:
    """Like `check_in`, in any write. None means that who is listed, or who leads, has to change.

    The leader collects the garbage that was due at each gateway's last heartbeat. A heartbeat that
    had to leave out a lease or a request is not complete, and must not move that time on. It makes
    the smallest possible change to the time, which still shows that the gateway is alive.
    """
    known = all_gateways(connection)
    stored = next((each for each in known if each.id == own.id), None)
    own, *peers = _with_roles(known, own, resigning=resigning)
    if not stored or stored.healing != own.healing or any(dead.get(x.id) == x.seen for x in peers):
        return None
    if not is_complete:
        own = structs.replace(own, seen=math.nextafter(stored.seen, math.inf))
    connection.execute(update(gateways).where(gateways.c.id == own.id), structs.asdict(own))
    return [own, *peers]


def _with_roles(known: list[Gateway], own: Gateway, *, resigning: bool) -> list[Gateway]:
    peers = [each for each in known if each.id != own.id]
    is_leader = any(each.healing for each in known if each.id == own.id)
    is_best = all(not each.healing and each.nodes_up <= own.nodes_up for each in peers)
    return [structs.replace(own, healing=(is_leader or is_best) and not resigning), *peers]


def lock_leased(connection: Connection, open_versions: Collection[str], until: float) -> bool:
    """Lock the versions whose leases have to be extended. Return False if another write has one."""
    for some in in_lists(open_versions):
        due = select(versions.c.id).where(versions.c.id.in_(some), versions.c.collect_after < until)
        if wanted := set(connection.scalars(due)):
            locked = connection.scalars(due.with_for_update(key_share=True, skip_locked=True))
            if not wanted.issubset(locked.all()):
                return False
    return True


def lock_shared_state(connection: Connection) -> bool:
    """Return whether `share` may change anything. In an exclusive write it always may."""
    return locks.try_to_take(connection, b"shared state")


def expel(connection: Connection, last_seen: Mapping[str, float]) -> list[str]:
    """Remove those of these gateways that have not been seen since, and name them."""
    silent = [x.id for x in all_gateways(connection) if last_seen.get(x.id) == x.seen]
    if silent:
        remove(connection, silent)
    return silent


def remove(connection: Connection, ids: Collection[str]) -> None:
    connection.execute(delete(gateways).where(gateways.c.id.in_(ids)))


def others(connection: Connection, own: str) -> list[Gateway]:
    return [each for each in all_gateways(connection) if each.id != own]


def heard_until(connection: Connection, own: str, now: float) -> tuple[SharedState, float]:
    """Return the shared state, and the time of the oldest of the other gateways' heartbeats."""
    until = min([now, *(each.seen for each in others(connection, own))])
    return _shared_state(connection) or SharedState(), until


def is_listed(connection: Connection, gateway: str) -> bool:
    """Whether the gateway counts as alive. An expelled one does again at its next heartbeat."""
    return ask_if_listed(Pipeline(connection), gateway)()


def ask_if_listed(pipeline: Pipeline, gateway: str) -> Answer[bool]:
    found = pipeline.rows(_IS_HEALING, gateway=gateway)
    return lambda: bool(found())


def require_leader(connection: Connection, gateway: str) -> None:
    if not any(row.healing for row in _IS_HEALING.rows(connection, gateway=gateway)):
        raise DeposedError("This gateway was silent for too long, and another has taken over.")


def share(connection: Connection, *, wake: bool, findings: Findings | None = None) -> SharedState:
    """Add a request for a sweep, or the leader's findings, to the shared state. Return it."""
    stored = _shared_state(connection)
    old = stored or SharedState()
    new = SharedState(old.wakes + wake, findings or old.findings)
    if new != old:
        statement = update(schema.shared_state) if stored else insert(schema.shared_state)
        connection.execute(statement, {"document": json.encode(new).decode()})
    return new


def _shared_state(connection: Connection) -> SharedState | None:
    document = connection.scalar(select(schema.shared_state.c.document))
    return json.decode(document, type=SharedState) if document else None


class HeldSecrets(Struct, frozen=True):
    host: str
    # Empty until the gateway has said.
    labels: frozenset[str]


def announce_secrets(connection: Connection, gateway: str, labels: Collection[str]) -> None:
    """Note which cluster secrets a gateway holds, by the labels of their seals."""
    named = gateway_secrets.c.gateway
    has_gone = ~select(gateways).where(gateways.c.id == named).exists()
    connection.execute(delete(gateway_secrets).where((named == gateway) | has_gone))
    connection.execute(insert(gateway_secrets).values((gateway, " ".join(sorted(labels)))))


def secrets_held(connection: Connection) -> dict[str, HeldSecrets]:
    """Return what each gateway has announced, by its id."""
    query = select(gateways.c.id, gateways.c.host, gateway_secrets.c.labels).outerjoin(
        gateway_secrets, gateway_secrets.c.gateway == gateways.c.id
    )
    return {
        run: HeldSecrets(host, frozenset((labels or "").split()))
        for run, host, labels in connection.execute(query)
    }
