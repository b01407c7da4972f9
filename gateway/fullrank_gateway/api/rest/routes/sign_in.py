"""Sign-in codes, which let a link open the console without holding the API token."""

import hmac
import os
import secrets
import sys
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, Field

from fullrank_gateway.api import requests
from fullrank_gateway.api.rest.authorization import Operator
from fullrank_gateway.api.rest.openapi import FORBIDDEN, NO_STORE, error
from fullrank_gateway.api.rest.schemas import Time, example, timestamp
from fullrank_gateway.api.services import Services, services_of
from fullrank_gateway.catalog.namespace import sign_in_codes
from fullrank_gateway.errors import UnauthorizedError, UnavailableError
from fullrank_runtime.threads import in_thread

router = APIRouter(tags=["keys"])

_CODE = HTTPBearer(scheme_name="code", description="The code of a sign-in link", auto_error=False)
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_CODE)]
_Local = Annotated[
    bool, Query(description="The code works only for the gateway's own user, on its machine")
]

# The prefix of a local code. The digest covers it, so stripping it makes the code invalid.
_LOCAL = "local-"
_CODE_EXAMPLE = {"code": "5c" * 16, "expires": "2026-12-25T09:30:00.000Z"}
_TOKEN_EXAMPLE = {"token": "e7" * 24}
_SOCKETS = Path("/proc/net/tcp")
# A socket that its owner has closed is listed as root's.
_ESTABLISHED = "01"


class SignInCode(BaseModel):
    model_config = example.config(_CODE_EXAMPLE)

    code: str = Field(description="The console takes it as `/#code=CODE`")
    expires: Time


class SignedIn(BaseModel):
    model_config = example.config(_TOKEN_EXAMPLE)

    token: str = Field(description="The API token")


@router.post(
    "/v1/sign-in-codes",
    status_code=201,
    summary="Make a sign-in code",
    response_description="The code",
    responses={201: NO_STORE} | FORBIDDEN,
)
async def make_sign_in_code(
    services: Operator, request: Request, response: Response, local: _Local = False
) -> SignInCode:
    """Make a code that any gateway exchanges for the API token, once and within ten minutes."""
    requests.allow_only(request, "local")
    code, now = (_LOCAL if local else "") + secrets.token_hex(16), services.cluster.catalog.date()
    await services.cluster.catalog.write(sign_in_codes.add, _digest(services, code), now)
    response.headers["cache-control"] = "no-store"
    expires = int(now + sign_in_codes.LIFETIME_SECONDS)
    return SignInCode(code=code, expires=timestamp(expires * 1000))


@router.post(
    "/v1/sign-in",
    summary="Use a sign-in code",
    response_description="The API token",
    responses={200: NO_STORE} | error(401, "The code is wrong, used or expired"),
)
async def sign_in(request: Request, response: Response, bearer: _Bearer) -> SignedIn:
    """Exchange a sign-in code, sent as the bearer token, for the API token."""
    services, code = services_of(request), bearer.credentials if bearer else ""
    catalog, digest = services.cluster.catalog, _digest(services, code)
    try:
        # Read before writing, so that a wrong code causes no write.
        if is_valid := await catalog.look_up(sign_in_codes.is_valid, digest, catalog.date()):
            requests.allow_only(request)
            if code.startswith(_LOCAL):
                await _require_own_user(request)
            is_valid = await catalog.write(sign_in_codes.use, digest, catalog.date())
    except UnavailableError:
        # The cause can name the database, and the caller is not yet authenticated.
        raise UnavailableError(
            "Sign-in links cannot be checked now. Sign in with what `fullrank token` prints."
        ) from None
    if not is_valid:
        raise UnauthorizedError(
            "This sign-in link has been used, or has expired. `fullrank console` prints a new one, "
            "or sign in with a token."
        )
    response.headers["cache-control"] = "no-store"
    return SignedIn(token=services.credentials.token)


async def _require_own_user(request: Request) -> None:
    """A local code may be in a log, so only a user who can read the token anyway may use it."""
    client, server = request.scope["client"], request.scope["server"]
    if not (client and server and await in_thread(_is_own_user, client, server)):
        raise UnauthorizedError(
            "This sign-in link may be in a log, so it works only for the user who runs the "
            "gateway, on its machine. `fullrank console` prints one that works anywhere."
        )


def _digest(services: Services, code: str) -> bytes:
    """The digest is keyed with the API token, so changing the token invalidates every code."""
    token = services.credentials.token.encode()
    return hmac.digest(token, f"fullrank sign-in {code}".encode(errors="replace"), "sha256")


def _is_own_user(client: tuple[str, int], server: tuple[str, int]) -> bool:
    """Whether the client runs as this process's user. Only Linux with IPv4 can say yes."""
    with suppress(OSError, ValueError), _SOCKETS.open() as sockets:
        wanted = [_proc_address(*client), _proc_address(*server), _ESTABLISHED]
        rows = map(str.split, sockets)
        return any(row[1:4] == wanted and int(row[7]) == os.geteuid() for row in rows)
    return False


def _proc_address(host: str, port: int) -> str:
    return f"{int.from_bytes(IPv4Address(host).packed, sys.byteorder):08X}:{port:04X}"
