"""The REST application under an ASGI server that is not the gateway's."""

import httpx

from fullrank_gateway.api.front import Front
from fullrank_gateway.api.rest import problems
from fullrank_gateway.api.rest.app import rest_app
from fullrank_runtime.stopping import Requests
from tests.gateway.api.rest.support import SHARED_LOOP, problem
from tests.harness import MIB, TOKEN, noise, path_of

pytestmark = SHARED_LOOP


async def test_the_routes_need_nothing_but_asgi(cluster, bucket):
    app = Front(rest_app(), Requests(), problems.refusal, cluster.services, "rest")
    path, data = path_of("f", bucket), noise(MIB)
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(app),
        base_url="http://gateway",
        headers={"authorization": f"Bearer {TOKEN}"},
    ) as http:
        assert (await http.put(path, content=data)).status_code == 201
        assert (await http.get(path)).content == data
        assert (await http.get(path, headers={"range": "bytes=1-3"})).content == data[1:4]
        assert (await http.get("/v1/status")).json()["files"] == 1
        problem(await http.get(path_of("absent", bucket)), 404)
    assert not cluster.services.admission.transfers.working
