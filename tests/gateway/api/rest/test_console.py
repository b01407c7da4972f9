"""What the console asks of the gateway. tests/browser has the console itself."""

import posixpath
import re
from pathlib import Path

import pytest

from fullrank_gateway.api import console
from tests.gateway.api.rest.support import SHARED_LOOP, exchange, head, problem
from tests.gateway.keys import bearer, make_key

pytestmark = SHARED_LOOP

_REFERENCE = re.compile(r'(?:from |src=|href=)"([^"#]+\.(?:js|css|svg))"')


async def test_the_page_leads_to_every_file_and_each_needs_no_token(cluster):
    waiting, seen = ["/"], set()
    while waiting:
        response = await cluster.http.get(path := waiting.pop(), headers={"Authorization": ""})
        assert response.status_code == 200, path
        policy = response.headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        assert "set-cookie" not in response.headers
        named = _REFERENCE.findall(response.text)
        found = {posixpath.normpath(posixpath.join(posixpath.dirname(path), x)) for x in named}
        waiting += found - seen
        seen |= found
    root = Path(console.__file__).with_name("static")
    shipped = {path for path in root.rglob("*.*") if path.name != "index.html"}
    assert seen == {f"/console/{path.relative_to(root)}" for path in shipped}


async def test_a_file_that_the_browser_has_is_not_sent_again(cluster):
    etag = (await cluster.http.get("/console/main.js")).headers["etag"]
    for offered, status in ((etag, 304), ('"older"', 200)):
        again = await cluster.http.get("/console/main.js", headers={"If-None-Match": offered})
        assert again.status_code == status


@pytest.mark.parametrize("name", ["", "absent.js", "../__init__.py", "%2E%2E/__init__.py"])
async def test_only_the_consoles_own_files_are_served(cluster, name):
    problem(await exchange(cluster, head("GET", f"/console/{name}")), 404)


async def test_a_token_can_ask_what_it_may_do(cluster):
    full = {"operator": True, "name": "", "read_only": False, "buckets": []}
    assert await cluster.json("/v1/caller") == full
    limits = {"name": "audit", "read_only": True, "buckets": ["logs"]}
    token = (await make_key(cluster, **limits))["token"]
    answer = await cluster.http.get("/v1/caller", headers=bearer(token))
    assert answer.json() == {"operator": False, **limits}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("mds-2-1", [("data", None), ("data", None), ("parity", None)]),
        ("rep-2", [("data", None), ("copy", None)]),
        (
            "lrc-2-2-1",
            [
                ("data", 0),
                ("data", 0),
                ("local_parity", 0),
                ("global_parity", 1),
                ("local_parity", 1),
            ],
        ),
    ],
)
async def test_a_layout_gives_each_pieces_role_and_group(cluster, bucket, code, expected):
    await cluster.put("f", b"x", code, bucket=bucket)
    pieces = (await cluster.layout("f", bucket))["extents"][0]["pieces"]
    assert [(piece["role"], piece["group"]) for piece in pieces] == expected
