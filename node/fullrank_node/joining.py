"""Telling a gateway where this node is."""

import asyncio
import ipaddress
import logging
import socket
from contextlib import suppress

import aiohttp
import msgspec

from fullrank_node.listening import url_of
from fullrank_node.session import Session, failure_of
from fullrank_node.settings import NodeSettings, node_url
from fullrank_node.wire import Join

log = logging.getLogger("fullrank.node")

# It is repeated for a gateway that has lost its catalog, or sees the node at a new address.
_REPEAT_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_ANSWER_SECONDS = 10.0
_MAX_ANSWER_BYTES = 4096


class _Problem(msgspec.Struct):
    detail: str


def announcement(node: str, listener: socket.socket, settings: NodeSettings) -> Join:
    """Raises SetupError if it advertises something that is not a node's address."""
    host, port = listener.getsockname()[:2]
    secure = settings.tls_cert is not None
    if settings.advertise is not None:
        return Join(node, port, node_url(settings.advertise), secure)
    is_everywhere = ipaddress.ip_address(host).is_unspecified
    return Join(node, port, None if is_everywhere else url_of(listener, secure=secure), secure)


async def keep_joined(session: Session, gateway: str, join: Join) -> None:
    """Runs until it is cancelled. Logs each change in the gateway's answer."""
    logged = None
    while True:
        problem = await _announce(session, gateway, join)
        if problem != logged and problem:
            log.warning("Cannot join the gateway at %s, and will keep trying. %s", gateway, problem)
        elif problem != logged:
            log.info("Joined the gateway at %s.", gateway)
        logged = problem
        await asyncio.sleep(_RETRY_SECONDS if problem else _REPEAT_SECONDS)


async def _announce(session: Session, gateway: str, join: Join) -> str:
    """Return why the node is not a member, or nothing."""
    try:
        async with (
            asyncio.timeout(_ANSWER_SECONDS),
            session.request(
                "POST",
                gateway,
                "/v1/nodes",
                msgspec.json.encode(join),
                {"Content-Type": "application/json"},
            ) as response,
        ):
            if response.status == 204:
                return ""
            answer = await response.content.read(_MAX_ANSWER_BYTES)
    except TimeoutError:
        return "It does not answer."
    except (aiohttp.ClientError, OSError) as error:
        return f"It {failure_of(error)}"
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.json.decode(answer, type=_Problem).detail
    return "It is not a Fullrank gateway."
