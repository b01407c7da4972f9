"""/v1/buckets."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from fullrank_gateway.access.keys import sees
from fullrank_gateway.api import requests
from fullrank_gateway.api.rest.authorization import AnyCaller, CallerInBucket, InBucket
from fullrank_gateway.api.rest.openapi import FORBIDDEN, NO_BUCKET, error
from fullrank_gateway.api.rest.schemas import files as schemas
from fullrank_gateway.catalog.layout import usage

router = APIRouter(prefix="/v1/buckets", tags=["buckets"])


@router.get("", summary="List buckets", response_description="The buckets")
async def list_buckets(caller: AnyCaller) -> schemas.Buckets:
    """List the buckets that the token opens, with how much each holds."""
    buckets = caller.services.buckets
    return schemas.Buckets(
        buckets=[
            schemas.Bucket.of(bucket, await buckets.code_of(bucket), used)
            for bucket, used in await buckets.with_usage()
            if sees(caller.key, bucket.name)
        ]
    )


@router.put(
    "/{bucket}",
    status_code=201,
    summary="Make a bucket, or set its code",
    response_description="It is new",
    responses={200: {"description": "It was there already", "model": schemas.Bucket}} | FORBIDDEN,
)
async def make_bucket(
    caller: CallerInBucket,
    request: Request,
    response: Response,
    bucket: str,
    code: Annotated[
        str | None,
        Query(description="For uploads that name no code. `default` goes back to the cluster's"),
    ] = None,
) -> schemas.Bucket:
    """Make the bucket (201), or change the code of one that exists (200)."""
    requests.allow_only(request, "code")
    made, created = await caller.services.buckets.put(bucket, code, by_key=not caller.is_operator)
    response.status_code = 201 if created else 200
    used = (await caller.services.cluster.catalog.read(usage.by_bucket))[bucket]
    return schemas.Bucket.of(made, await caller.services.buckets.code_of(made), used)


@router.delete(
    "/{bucket}",
    status_code=204,
    summary="Delete a bucket",
    response_description="Done",
    responses=FORBIDDEN | NO_BUCKET | error(409, "It holds files"),
)
async def delete_bucket(services: InBucket, request: Request, bucket: str) -> None:
    """Delete an empty bucket."""
    requests.allow_only(request)
    await services.buckets.delete(bucket)
