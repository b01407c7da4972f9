"""What the routes call, and who may call them."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from fullrank_gateway.cluster import Cluster
from fullrank_gateway.credentials import Credentials
from fullrank_gateway.errors import UnauthorizedError
from fullrank_gateway.healing import Duty, Healer, Intake, Janitor, Jobs
from fullrank_gateway.healing.backup import Backups
from fullrank_gateway.healing.status import Monitor
from fullrank_gateway.objects import Buckets, Files, Keys, Multipart, OwnCodes


@dataclass(frozen=True)
class Services:
    credentials: Credentials
    cluster: Cluster
    files: Files
    buckets: Buckets
    multipart: Multipart
    own_codes: OwnCodes
    keys: Keys
    janitor: Janitor
    healer: Healer
    duty: Duty
    jobs: Jobs
    intake: Intake
    monitor: Monitor
    backups: Backups


def services_of(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def _authorize_node(request: Request, bearer: _Bearer) -> Services:
    services = services_of(request)
    if not (bearer and services.credentials.is_secret(bearer.credentials)):
        raise UnauthorizedError(
            "The cluster secret is wrong. Give a node the same one as its gateway, not the token."
        )
    return services


async def _authorize(request: Request, bearer: _Bearer) -> Services:
    services = services_of(request)
    where = "`fullrank token` prints it on the gateway's machine."
    if bearer is None:
        raise UnauthorizedError(f"Send the API token as `Authorization: Bearer TOKEN`. {where}")
    if not services.credentials.is_token(bearer.credentials):
        raise UnauthorizedError(f"The API token is wrong. {where}")
    return services


# The only ways in which a /v1 route gets at the services, so none can forget the token.
Authorized = Annotated[Services, Depends(_authorize)]
FromNode = Annotated[Services, Depends(_authorize_node)]
