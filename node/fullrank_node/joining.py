"""Telling a gateway where this node is."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Callable
from contextlib import closing, suppress

import msgspec

from fullrank_node.client.content import Content
from fullrank_node.client.session import NO_ANSWER, Session, failure_of
from fullrank_node.protocol.bodies import BodyTooLongError
from fullrank_node.protocol.urls import is_loopback
from fullrank_node.protocol.wire import Join
from fullrank_node.settings import NodeSettings, NodeTuning
from fullrank_runtime.listening import url_of

log = logging.getLogger("fullrank.node")

_ANSWER_SECONDS = 10.0
_MAX_ANSWER_BYTES = 4096
_NOT_FOUND_THERE = 409
# A node that is being probed is known, so it leaves out this many announcements in a row.
_SKIPPED_WHILE_PROBED = 5


class _Problem(msgspec.Struct):
    detail: str


def announcement(node: str, listener: socket.socket, settings: NodeSettings) -> Join:
    port = listener.getsockname()[1]
    secure = settings.tls_cert is not None
    if settings.advertise is not None:
        return Join(node, port, settings.advertise, secure)
    url = None if _is_everywhere(listener) else url_of(listener, secure=secure)
    return Join(node, port, url, secure)


def advice_on(listener: socket.socket, gateway: str) -> str:
    """Name a likely reason why this gateway would not find the node, or nothing."""
    if is_loopback(url_of(listener)) and not _is_everywhere(listener) and not is_loopback(gateway):
        return " The node listens on loopback: for a gateway on another machine, set --host."
    return ""


async def keep_joined(
    session: Session,
    gateway: str,
    join: Join,
    tuning: NodeTuning,
    advice: str,
    probes: Callable[[], int],
) -> None:
    """Runs until it is cancelled. Logs each change in the gateway's answer.

    `probes` counts those that the node has had from its cluster.
    """
    logged = None
    while True:
        problem = await _announce(session, gateway, join, advice)
        if problem != logged and problem:
            log.warning("Cannot join the gateway at %s, and will keep trying. %s", gateway, problem)
        elif problem != logged:
            log.info("Joined the gateway at %s.", gateway)
        logged = problem
        await (asyncio.sleep(tuning.join_retry) if problem else _until_due(tuning, probes))


async def _until_due(tuning: NodeTuning, probes: Callable[[], int]) -> None:
    for _ in range(1 + _SKIPPED_WHILE_PROBED):
        # Only the end of the interval counts, so that a gateway which has just gone is noticed.
        # A gateway's `probe_schedule` leaves no node out for as long as that.
        await asyncio.sleep(tuning.join_interval / 2)
        before = probes()
        await asyncio.sleep(tuning.join_interval / 2)
        if probes() == before:
            return


async def _announce(session: Session, gateway: str, join: Join, advice: str) -> str:
    """Return why the node is not a member, or nothing."""
    message, headers = msgspec.json.encode(join), {"Content-Type": "application/json"}
    answer = memoryview(b"")
    try:
        async with asyncio.timeout(_ANSWER_SECONDS):
            response = await session.request(
                "POST", gateway, "/v1/nodes", Content(message), headers
            )
            with closing(response), suppress(BodyTooLongError):
                if response.status == 204:
                    return ""
                answer = await response.body.read_rest(_MAX_ANSWER_BYTES)
    except TimeoutError:
        return "It does not answer."
    except NO_ANSWER as error:
        return f"It {failure_of(error)}"
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        detail = msgspec.json.decode(answer, type=_Problem).detail
        return detail + advice if response.status == _NOT_FOUND_THERE else detail
    return "It is not a Fullrank gateway."


def _is_everywhere(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_unspecified
