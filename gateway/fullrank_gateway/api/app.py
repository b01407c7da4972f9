"""The gateway's ASGI application."""

from importlib.metadata import version

from fastapi import FastAPI, Response
from fastapi.responses import RedirectResponse

from fullrank_gateway.api import (
    bucket_routes,
    cluster_routes,
    code_routes,
    documents,
    file_routes,
    job_routes,
    key_routes,
    node_routes,
    problems,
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
    ):
        app.include_router(routes.router)

    @app.get("/", include_in_schema=False)
    async def front_page() -> Response:
        return RedirectResponse("/docs")

    return app
