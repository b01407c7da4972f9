"""Who may call a REST route. A route declares it by taking one of the types at the end."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from fullrank_gateway.access import keys
from fullrank_gateway.access.tokens import id_in
from fullrank_gateway.api.context import context_of
from fullrank_gateway.api.services import Services, services_of
from fullrank_gateway.catalog.namespace.entries import AccessKey
from fullrank_gateway.errors import ForbiddenError, UnauthorizedError

_TOKEN_HINT = "`fullrank token` prints it on the gateway's machine."
_READS = ("GET", "HEAD")

_TOKEN = HTTPBearer(
    scheme_name="token", description="The API token, or an access key's token", auto_error=False
)
_SECRET = HTTPBearer(
    scheme_name="secret",
    description="The cluster secret, with which a node joins",
    auto_error=False,
)
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_TOKEN)]
_NodeBearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_SECRET)]


@dataclass(frozen=True)
class Caller:
    services: Services
    # The root key stands for the API token.
    key: AccessKey

    @property
    def is_operator(self) -> bool:
        return self.key is self.services.credentials.root_key

    def require_operator(self) -> None:
        if not self.is_operator:
            raise ForbiddenError(
                f"The key {self.key.id} cannot manage the cluster. Use the API token: {_TOKEN_HINT}"
            )


async def _node(request: Request, bearer: _NodeBearer) -> Services:
    services = services_of(request)
    if not (bearer and services.credentials.access.accepts(bearer.credentials)):
        raise UnauthorizedError(
            "The cluster secret is wrong. Give a node the same one as its gateway, not the token."
        )
    return services


async def _identify(request: Request, bearer: _Bearer) -> Caller:
    services = services_of(request)
    if bearer is None:
        raise UnauthorizedError(
            f"Send the API token as `Authorization: Bearer TOKEN`. {_TOKEN_HINT}"
        )
    if services.credentials.is_token(bearer.credentials):
        return Caller(services, services.credentials.root_key)
    if id_in(bearer.credentials) is None:
        raise UnauthorizedError(f"The API token is wrong. {_TOKEN_HINT}")
    if (key := await services.keys.by_token(bearer.credentials)) is None:
        raise UnauthorizedError("The token is wrong, or its key has been revoked.")
    return Caller(services, key)


async def _anyone(request: Request, caller: Annotated[Caller, Depends(_identify)]) -> Caller:
    if request.method not in _READS:
        keys.require_writable(caller.key)
    return caller


async def _operator(caller: Annotated[Caller, Depends(_identify)]) -> Services:
    caller.require_operator()
    return caller.services


async def _observer(request: Request, caller: Annotated[Caller, Depends(_identify)]) -> Services:
    if request.method not in _READS:
        caller.require_operator()
    if caller.key.buckets:
        raise ForbiddenError(
            f"The key {caller.key.id} is limited to some buckets, and this is about the whole "
            "cluster. Use a key with no such limit, or the API token."
        )
    return caller.services


async def _in_bucket(request: Request, bearer: _Bearer) -> Services:
    return (await _caller_in_bucket(request, bearer)).services


async def _caller_in_bucket(request: Request, bearer: _Bearer) -> Caller:
    # `_identify` is called directly, since a FastAPI dependency costs far more than a call.
    caller, context = await _identify(request, bearer), context_of(request.scope)
    keys.require(caller.key, request.path_params["bucket"], write=request.method not in _READS)
    await caller.services.admission.admit(context, context.size)
    return caller


# Only the API token is accepted. A route takes this type unless it has a reason not to.
Operator = Annotated[Services, Depends(_operator)]
# For a route that shows the whole cluster. A key that is limited to buckets is refused.
Observer = Annotated[Services, Depends(_observer)]
# For a route that touches only the {bucket} in its path. Only these routes wait for admission.
InBucket = Annotated[Services, Depends(_in_bucket)]
# The same, for a route that must know the caller, since an access key may not use every code.
CallerInBucket = Annotated[Caller, Depends(_caller_in_bucket)]
# Any valid token is accepted. The route itself must hide the buckets that the key does not open.
AnyCaller = Annotated[Caller, Depends(_anyone)]
# Only the cluster secret is accepted.
FromNode = Annotated[Services, Depends(_node)]
