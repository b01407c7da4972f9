"""The gateway's ASGI application."""

from importlib.metadata import version

from fastapi import FastAPI

from fullrank_gateway.api import (
    bucket_routes,
    caller_routes,
    cluster_routes,
    code_routes,
    console,
    documents,
    download_urls,
    file_routes,
    job_routes,
    key_routes,
    node_routes,
    problems,
    what_if_routes,
)
from fullrank_gateway.api.services import Services


def create_app(services: Services) -> FastAPI:
    app = FastAPI(
        title="Fullrank",
        summary="An erasure-coded object store",
        version=version("fullrank"),
        redoc_url=None,
        # A trailing slash is part of a key.
        redirect_slashes=False,
        responses={"default": {"model": documents.Problem, "description": "RFC 9457 problem"}},
    )
    app.state.services = services
    problems.install(app)
    for routes in (
        file_routes,
        bucket_routes,
        key_routes,
        code_routes,
        cluster_routes,
        node_routes,
        job_routes,
        what_if_routes,
        download_urls,
        caller_routes,
        console,
    ):
        app.include_router(routes.router)
    return app
