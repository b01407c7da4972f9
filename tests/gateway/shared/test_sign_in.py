"""The console's sign-in codes."""

import asyncio
import os

import pytest

from tests.gateway.keys import bearer
from tests.harness import TOKEN


async def new_code(gateway):
    response = await gateway.http.post("/v1/sign-in-codes")
    assert (response.status_code, response.headers["cache-control"]) == (201, "no-store")
    return response.json()["code"]


async def use(gateway, code):
    return await gateway.http.post("/v1/sign-in", headers=bearer(code))


async def test_a_code_works_on_any_gateway_and_only_once(pair):
    first, second = await pair(1)
    code = await new_code(first)
    assert code.encode() not in (await first.http.get("/v1/catalog")).content
    assert (await first.http.get("/v1/buckets", headers=bearer(code))).status_code == 401
    for wrong in (TOKEN, code[:-1], code.upper() + "0"):
        assert (await use(first, wrong)).status_code == 401

    assert (await use(second, code)).json() == {"token": TOKEN}
    assert "`fullrank console`" in (await use(first, code)).json()["detail"]

    code = await new_code(second)
    answers = await asyncio.gather(*(use(each, code) for each in (first, second) * 4))
    assert sorted(answer.status_code for answer in answers) == [200] + [401] * 7


@pytest.mark.parametrize(("later", "status"), [(540, 200), (601, 401), (-365 * 86400, 401)])
async def test_a_code_lasts_ten_minutes(launch, later, status):
    gateway = await launch(0)
    code = await new_code(gateway)
    gateway.clock.error = later
    assert (await use(gateway, code)).status_code == status


async def test_a_local_code_works_only_for_the_user_of_the_gateway(launch, monkeypatch):
    gateway = await launch(0)
    code = (await gateway.http.post("/v1/sign-in-codes?local=true")).json()["code"]
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        assert "may be in a log" in (await use(gateway, code)).json()["detail"]
        assert (await use(gateway, code.removeprefix("local-"))).status_code == 401
        assert (await use(gateway, await new_code(gateway))).status_code == 200
    assert (await use(gateway, code)).json() == {"token": TOKEN}
