import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from benchmarks.hold.crowd import Crowd
from benchmarks.sending import Endpoint


@pytest.mark.parametrize("harm", [None, "lose", "change"])
async def test_a_file_that_is_lost_or_changed_after_the_hold_is_named(harm):
    files, enough = {}, asyncio.Event()

    async def put(request):
        files[request.match_info["key"]] = await request.read()
        if len(files) > 40:
            enough.set()
        return web.Response()

    async def get(request):
        key = request.match_info["key"]
        return web.Response(body=files.get(key), status=200 if key in files else 404)

    async def listing(request):
        keys = "".join(f"<Contents><Key>{key}</Key></Contents>" for key in files)
        return web.Response(text=f"<Listing>{keys}</Listing>")

    app = web.Application()
    app.add_routes(
        [web.put("/b/{key:.+}", put), web.get("/b/{key:.+}", get), web.get("/b", listing)]
    )
    async with Server(app) as server:
        endpoint = Endpoint(f"http://127.0.0.1:{server.port}", "access", "secret")
        async with Crowd(endpoint, "b", 10_000) as crowd:
            await crowd.fill(5)
            tally = await crowd.press(4, until=enough.wait())
            assert tally.served and not tally.failures and crowd.acknowledged == len(files)
            first, *_, last = files
            if harm == "lose":
                del files[first]
            elif harm == "change":
                files[last] = files[last][::-1]
            assert await crowd.missing() == {None: set(), "lose": {first}, "change": {last}}[harm]
