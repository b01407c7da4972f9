"""What is unfinished, or about to fail, in the way that the processes are set up."""

from collections.abc import Iterator, Sequence

from fullrank_gateway.access.resealing import SealingStatus, describe_unusable
from fullrank_gateway.cluster import Member
from fullrank_gateway.credentials import Credentials
from fullrank_node.protocol.urls import is_loopback

_MOST_NAMED = 5


def setup_notices(
    credentials: Credentials,
    members: Sequence[Member],
    sealing: SealingStatus,
    now: float,
    *,
    for_operator: bool,
) -> Iterator[str]:
    """`members` are those that are up."""
    yield from _certificates(credentials, members, now)
    # With the fingerprints, a key's holder could try guesses at the cluster secret.
    if for_operator:
        yield from _secrets(credentials, members, sealing)
    if sealing.unusable_keys:
        yield describe_unusable(sealing.unusable_keys)
    yield from _addresses(members)


def _certificates(credentials: Credentials, members: Sequence[Member], now: float) -> Iterator[str]:
    if credentials.certificate and (end := credentials.certificate.value.validity.warning(now)):
        yield f"This gateway's certificate {end}"
    by_end: dict[str, list[Member]] = {}
    for member in members:
        if member.info and member.info.certificate:
            by_end.setdefault(member.info.certificate.warning(now), []).append(member)
    yield from (f"The certificate of {_named(some)} {end}" for end, some in by_end.items() if end)


def _secrets(
    credentials: Credentials, members: Sequence[Member], sealing: SealingStatus
) -> Iterator[str]:
    own = credentials.access.fingerprints
    held = {each: each.info.secrets for each in members if each.info and each.info.secrets}
    known = sorted({*own, *(mark for marks in held.values() for mark in marks)})
    gaps = [f"The gateway on {host} holds other secrets." for host in sealing.differing_gateways]
    if len(known) == 1:
        yield from (f"{gap} This one holds {known[0]}." for gap in gaps)
        return
    for mark in known:
        nodes = [member for member, marks in held.items() if mark not in marks]
        lacking = [*([] if mark in own else ["this gateway"]), *([_named(nodes)] if nodes else [])]
        if lacking:
            gaps.append(f"{mark} is not on {' and '.join(lacking)}.")
    if sealing.is_unfinished:
        gaps.append("The access keys are yet to be sealed under each.")
    everywhere = "Every server that is up has all of them, so the old one can be removed."
    yield f"Several cluster secrets are in use: {', '.join(known)}. {' '.join(gaps) or everywhere}"


def _addresses(members: Sequence[Member]) -> Iterator[str]:
    """A repair goes from node to node, at the addresses that the gateway uses."""
    local = [member for member in members if is_loopback(member.node.url)]
    hosts = {member.host for member in local}
    if local and any(each.host not in hosts for each in members if each not in local):
        yield (
            f"Repairs on other machines cannot reach the loopback address of {_named(local)}. "
            "Set --host and --advertise there."
        )


def _named(members: Sequence[Member]) -> str:
    ids = sorted(member.id for member in members)
    more = f" and {len(ids) - _MOST_NAMED} more" if ids[_MOST_NAMED:] else ""
    return f"node{'s' if ids[1:] else ''} {', '.join(ids[:_MOST_NAMED])}{more}"
