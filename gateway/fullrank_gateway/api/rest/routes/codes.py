"""/v1/codes."""

from dataclasses import asdict
from functools import lru_cache
from typing import Annotated

from fastapi import APIRouter, Request, Response

from fullrank.codes.figures import figures_of, usual_figures
from fullrank.codes.own.code import load
from fullrank.codes.own.limits import MAX_FILE_BYTES, full_name, is_own
from fullrank.codes.own.study import Study, study
from fullrank_gateway.api import requests
from fullrank_gateway.api.rest.authorization import AnyCaller, Operator
from fullrank_gateway.api.rest.openapi import FORBIDDEN, error, header, path_parameter
from fullrank_gateway.api.rest.schemas import codes as schemas
from fullrank_gateway.api.rest.schemas import timestamp
from fullrank_gateway.api.services import Services
from fullrank_gateway.catalog.namespace.entries import AddedCode
from fullrank_gateway.objects.code_choice import default_code
from fullrank_runtime.threads import in_thread

router = APIRouter(prefix="/v1/codes", tags=["codes"])

EXAMPLE_MATRIX = "1 0\n0 1\n1 1\n"
_LOCATION = {"Location": header("The code's path")}
_Name = Annotated[str, path_parameter("The code's name, with or without `own-`", "own-xor")]


@router.get("", summary="List codes", response_description="The codes")
async def list_codes(caller: AnyCaller) -> schemas.Codes:
    """List the usual codes, the default, and those that were added. Other sizes work too."""
    nodes, added = caller.services.cluster.size, await caller.services.own_codes.all()
    default = await default_code(caller.services.cluster)

    def describe() -> schemas.Codes:
        built_in = list(usual_figures())
        if default and not is_own(default.name) and default.name not in {x.name for x in built_in}:
            built_in.append(figures_of(default))
        figures = [*map(asdict, built_in), *(vars(_study(x.definition)) for x in added)]
        codes = [schemas.Code(**each, fits=each["n"] <= nodes) for each in figures]
        return schemas.Codes(codes=codes, nodes=nodes, default=default.name if default else None)

    return await in_thread(describe)


@router.get(
    "/{name}",
    summary="Show a code of your own",
    response_description="The code",
    responses=error(404, "No such code was added"),
)
async def show_own_code(caller: AnyCaller, request: Request, name: _Name) -> schemas.OwnCode:
    """Show the analysis and the matrix of a code that was added."""
    requests.allow_only(request)
    added = await caller.services.own_codes.get(name)
    return await in_thread(_document, caller.services, added, [])


@router.put(
    "/{name}",
    status_code=201,
    summary="Add a code of your own",
    responses={
        200: {
            "description": "It was there already",
            "headers": _LOCATION,
            "model": schemas.OwnCode,
        },
        201: {"description": "It is new", "headers": _LOCATION},
        **FORBIDDEN | error(409, "The name has another matrix, or other repairs"),
    },
    openapi_extra={
        "requestBody": {
            "description": "Rows of numbers, JSON or TOML",
            "required": True,
            "content": {"text/plain": {"schema": {"type": "string"}, "example": EXAMPLE_MATRIX}},
        }
    },
)
async def add_own_code(
    services: Operator, request: Request, response: Response, name: _Name
) -> schemas.OwnCode:
    """Add the code whose matrix is the body (201), unless the name has it already (200)."""
    requests.allow_only(request)
    name = full_name(name)
    content = await requests.small_body(request, MAX_FILE_BYTES, "A code's file")
    added, notes, created = await services.own_codes.add(name, content)
    response.status_code = 201 if created else 200
    response.headers["location"] = f"/v1/codes/{added.name}"
    return await in_thread(_document, services, added, notes)


@lru_cache(maxsize=1024)
def _study(definition: bytes) -> Study:
    return study(load(definition))


def _document(services: Services, added: AddedCode, notes: list[str]) -> schemas.OwnCode:
    code = load(added.definition)
    return schemas.OwnCode(
        **asdict(_study(added.definition)),
        fits=code.n <= services.cluster.size,
        source=code.source,
        created=timestamp(added.created),
        notes=notes,
    )
