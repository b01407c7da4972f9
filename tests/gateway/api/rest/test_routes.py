import re
from pathlib import Path

import pytest

from fullrank_gateway.api.requests import MAX_JSON_BYTES
from tests.gateway.api.rest.support import SHARED_LOOP, exchange, head, problem
from tests.harness import MIB, TOKEN, noise, path_of

pytestmark = SHARED_LOOP


async def operations(cluster):
    paths = (await cluster.json("/openapi.json"))["paths"]
    return [(method, path, paths[path][method]) for path in paths for method in paths[path]]


@pytest.mark.parametrize("offered", [None, f"Bearer {TOKEN}x", f"Basic {TOKEN}", b"Bearer \xff"])
async def test_every_v1_route_refuses_a_missing_or_wrong_token(cluster, offered):
    routes = [(method, path) for method, path, _ in await operations(cluster) if "/v1/" in path]
    assert len(routes) >= 15
    routes += [("get", "/v1/files/{b}/"), ("post", "/v1/files/{b}/"), ("put", "/v1/files/{b}/")]
    for method, path in routes:
        headers = {"Authorization": offered} if offered else {}
        target = re.sub(r"{\w+}", "default", path) + "?limit=wrong"
        request = cluster.http.build_request(method, target, headers=headers)
        if not offered:
            del request.headers["Authorization"]
        response = await cluster.http.send(request)
        assert response.status_code == 401, (method, path)
        assert response.headers["www-authenticate"] == "Bearer"
        assert method == "head" or "token" in problem(response, 401)


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/docs", "/openapi.json"])
async def test_probes_and_documents_need_no_token(cluster, path):
    for method in ("GET", "HEAD"):
        response = await cluster.http.request(method, path, headers={"Authorization": ""})
        assert response.status_code == 200


async def test_an_unknown_route_or_method_is_a_problem_document(cluster):
    assert "/docs" in problem(await cluster.http.get("/v1/nothing"), 404)
    assert "/docs" in problem(await exchange(cluster, head("OPTIONS", "*")), 404)
    response = await cluster.http.patch(path_of("f"))
    assert "PATCH" in problem(response, 405)
    assert response.headers["allow"] == "GET, HEAD, PUT, DELETE"
    assert "only GET, POST" in problem(await cluster.http.put("/v1/files/default"), 405)


async def test_a_buckets_code_is_the_default_of_its_uploads(cluster):
    made = await cluster.http.put("/v1/buckets/photos")
    assert (made.status_code, made.json()["code"]) == (201, None)
    default = (await cluster.json("/v1/codes"))["default"]
    assert (await cluster.put("f", b"x", bucket="photos"))["code"] == default
    for query in ("?code=RS-3-1", ""):
        changed = await cluster.http.put(f"/v1/buckets/photos{query}")
        since = {"code": "mds-3-1", "files": 1, "bytes": 1, "stored_bytes": 16}
    assert (changed.status_code, changed.json()) == (200, made.json() | since)
    assert changed.json() in (await cluster.json("/v1/buckets"))["buckets"]
    assert (await cluster.put("f", b"x", bucket="photos"))["code"] == "mds-3-1"
    assert (await cluster.put("f", b"x", "rep-2", bucket="photos"))["code"] == "rep-2"


async def test_only_an_empty_bucket_is_deleted(cluster, bucket):
    await cluster.put("f", b"x", bucket=bucket)
    assert bucket in problem(await cluster.http.delete(f"/v1/buckets/{bucket}"), 409)
    await cluster.http.delete(path_of("f", bucket))
    assert (await cluster.http.delete(f"/v1/buckets/{bucket}")).status_code == 204
    assert "no bucket" in problem(await cluster.http.delete(f"/v1/buckets/{bucket}"), 404)


async def test_a_bucket_name_may_have_63_characters(cluster):
    assert (await cluster.http.put("/v1/buckets/" + "a" * 63)).status_code == 201


@pytest.mark.parametrize("target", ["a" * 64, "A", "-a", "a%0A", "é", "b?code=x", "b?code=rep-6"])
async def test_a_bad_bucket_is_not_made(cluster, target):
    before = await cluster.json("/v1/buckets")
    problem(await cluster.http.put(f"/v1/buckets/{target}"), 400)
    assert await cluster.json("/v1/buckets") == before


async def test_the_layout_names_the_nodes_that_hold_the_pieces(cluster, bucket):
    await cluster.put("f", noise(5 * MIB), "mds-2-2", bucket=bucket)
    layout = await cluster.layout("f", bucket)
    assert (layout["code"], layout["size"], layout["survives"]) == ("mds-2-2", 5 * MIB, 2)
    spans = [(each["offset"], each["size"], each["piece_size"]) for each in layout["extents"]]
    assert spans == [(0, 4 * MIB, 2 * MIB), (4 * MIB, MIB, MIB // 2)]
    nodes = {node.id: node for node in cluster.nodes}
    for extent in layout["extents"]:
        assert len({piece["node"] for piece in extent["pieces"]}) == 4
        for index, piece in enumerate(extent["pieces"]):
            assert (piece["index"], piece["state"]) == (index, "ok")
            assert nodes[piece["node"]].piece_name(extent["id"], index)


async def test_nodes_and_status_count_what_is_stored(cluster, bucket):
    async def counts():
        status, nodes = await cluster.json("/v1/status"), (await cluster.json("/v1/nodes"))["nodes"]
        assert (status["state"], status["nodes"]) == ("ok", {"up": 5, "down": 0, "lost": 0})
        seen = {(node["id"], node["url"], node["state"]) for node in nodes}
        assert seen == {(node.id, node.address.url, "up") for node in cluster.nodes}
        return status["files"], status["bytes"], sum(node["pieces"] for node in nodes)

    files, size, pieces = await counts()
    await cluster.put("f", b"12345", bucket=bucket)
    assert await counts() == (files + 1, size + 5, pieces + 3)


async def test_codes_say_whether_they_fit(cluster):
    codes = {code["name"]: code for code in (await cluster.json("/v1/codes"))["codes"]}
    assert (await cluster.json("/v1/codes"))["nodes"] == 5
    assert (codes["msr-3-2"]["fits"], codes["msr-4-2"]["fits"]) == (True, False)
    assert (codes["msr-4-2"]["overhead"], codes["msr-4-2"]["repair_traffic"]) == (1.5, 2.5)


@pytest.mark.parametrize("body", [b"", b"\xef\xbb\xbf{}", b"{}".ljust(MAX_JSON_BYTES)], ids=len)
async def test_a_repair_is_a_job_that_can_be_followed(cluster, body):
    response = await cluster.http.post("/v1/repairs", content=body)
    job = response.json()["id"]
    assert (response.status_code, response.headers["location"]) == (202, f"/v1/jobs/{job}")
    report = await cluster.finished(job)
    assert (report["kind"], report["state"], report["rebuilt_pieces"]) == ("repair", "done", 0)


@pytest.mark.parametrize(
    ("query", "body", "status"),
    [
        ("", b"{", 400),
        ("", b"[]", 400),
        ("", b'{"node": 5}', 400),
        ("", b'{"nod": "a"}', 400),
        ("", b'{"node": "\xff"}', 400),
        ("", b'{"\xff": 1}', 400),
        ("", b'{"node": "\\ud800"}', 400),
        ("", b'{"node": ""}', 404),
        ("?node=nobody", b"", 404),
        ("?node=one", b'{"node": "other"}', 400),
        pytest.param("", b"{}".ljust(MAX_JSON_BYTES + 1), 413, id="too long"),
    ],
)
async def test_a_bad_repair_order_is_refused(cluster, query, body, status):
    async def unannounced():
        yield body

    for content in (body, unannounced()):
        problem(await cluster.http.post(f"/v1/repairs{query}", content=content), status)


@pytest.mark.parametrize("length", [1, 5])
async def test_a_name_as_short_as_a_number_or_a_port_gives_up_no_node(cluster, length):
    start = (await cluster.json("/v1/nodes"))["nodes"][0]["id"][:length]
    assert "too short" in problem(await cluster.http.post(f"/v1/repairs?node={start}"), 400)
    assert (await cluster.json("/v1/status"))["nodes"]["lost"] == 0


@pytest.mark.parametrize("job", ["0123456789abcdef", "%00", "%FF"])
async def test_an_unknown_job_is_404(cluster, job):
    assert "no job" in problem(await cluster.http.get(f"/v1/jobs/{job}"), 404)


async def test_the_manual_names_every_route_and_field(cluster):
    manual = (Path(__file__).parents[4] / "docs" / "reference/api.md").read_text()
    paths = {path.replace("{job}", "{id}") for _, path, _ in await operations(cluster)}
    schemas = (await cluster.json("/openapi.json"))["components"]["schemas"]
    fields = {field for schema in schemas.values() for field in schema.get("properties", ())}
    assert {path for path in paths if path not in manual} == set()
    assert fields - set(re.findall(r'[`"](\w+)[`"]', manual)) == set()
