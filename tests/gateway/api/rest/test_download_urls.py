import gzip
import hmac
import json
import time

import httpx
import pytest

from tests.gateway.api.rest.support import SHARED_LOOP, problem
from tests.gateway.keys import bearer, make_key, revoke
from tests.harness import TOKEN, path_of

pytestmark = SHARED_LOOP


async def url_for(cluster, bucket, key, token=TOKEN):
    response = await cluster.http.get(path_of(key, bucket, "download-url"), headers=bearer(token))
    assert response.status_code == 200, response.text
    assert token not in response.text
    return httpx.URL(response.json()["url"])


def signed_by(key, bucket, name, expires):
    """Sign as the holder of a key could, without asking the gateway."""
    claim = json.dumps(["fullrank download", bucket, name, expires])
    signature = hmac.digest(key["secret_key"].encode(), claim.encode(), "sha256").hex()
    query = {"bucket": bucket, "key": name, "signer": key["id"], "expires": expires}
    return query | {"signature": signature}


async def follow(cluster, url, **headers):
    return await cluster.http.get(url, headers={"Authorization": "", **headers})


@pytest.mark.parametrize(
    ("key", "saved_as"),
    [("a/b c+d&e#.txt", "b%20c%2Bd%26e%23.txt"), ("..", ".."), ('é"\r\n/', "%C3%A9%22%0D%0A")],
)
async def test_a_url_reads_its_file_and_a_range_with_no_token(cluster, bucket, key, saved_as):
    await cluster.put(key, b"0123456789", bucket=bucket)
    url = await url_for(cluster, bucket, key)
    response = await follow(cluster, url)
    assert response.content == b"0123456789"
    assert response.headers["content-disposition"] == f"attachment; filename*=UTF-8''{saved_as}"
    assert (await follow(cluster, url, Range="bytes=7-")).content == b"789"


async def test_a_file_comes_as_its_stored_bytes_whatever_its_headers_say(cluster, bucket):
    packed = gzip.compress(b"alert(1)")
    said = {"Content-Type": "text/javascript", "Content-Encoding": "gzip"}
    said |= {"Content-Disposition": "inline", "Cache-Control": "public, max-age=9999"}
    await cluster.put("f", packed, bucket=bucket, headers=said)
    response = await follow(cluster, await url_for(cluster, bucket, "f"))
    assert response.content == packed
    assert response.headers["content-type"] == "application/octet-stream"
    assert response.headers["x-content-type-options"] == "nosniff"
    assert response.headers["cache-control"] == "no-store"
    assert response.headers["content-disposition"].startswith("attachment")


async def test_a_url_with_any_part_changed_is_refused(cluster, bucket):
    for key in ("f", "g"):
        await cluster.put(key, b"x", bucket=bucket)
    url, other = await url_for(cluster, bucket, "f"), await make_key(cluster)
    changes = {"bucket": "default", "key": "g", "signer": other["id"], "expires": 1 << 40}
    for name, value in [*changes.items(), ("signature", "é"), ("signer", "nobody")]:
        assert "not valid" in problem(await follow(cluster, url.copy_set_param(name, value)), 403)


async def test_a_url_ends_with_its_time_or_its_key(cluster, bucket):
    await cluster.put("f", b"x", bucket=bucket)
    key = await make_key(cluster, read_only=True, buckets=[bucket])
    url = await url_for(cluster, bucket, "f", key["token"])
    assert (await follow(cluster, url)).content == b"x"
    await revoke(cluster, key)
    assert "revoked" in problem(await follow(cluster, url), 403)
    url = await url_for(cluster, bucket, "f")
    with cluster.clock.jump(301):
        assert "expired" in problem(await follow(cluster, url), 403)


async def test_a_key_cannot_sign_its_way_out_of_its_buckets(cluster, bucket):
    await cluster.put("f", b"private", bucket=bucket)
    key = await make_key(cluster, buckets=["default"])
    query = signed_by(key, bucket, "f", 1 << 40)
    response = await follow(cluster, httpx.URL("/download", params=query))
    assert "does not open" in problem(response, 403)


@pytest.mark.parametrize(("lifetime", "status"), [(600, 200), (86_400, 403)])
async def test_a_url_outlasts_five_minutes_only_as_clocks_differ(cluster, bucket, lifetime, status):
    await cluster.put("f", b"x", bucket=bucket)
    key, expires = await make_key(cluster), int(time.time()) + lifetime
    query = signed_by(key, bucket, "f", expires)
    assert (await follow(cluster, httpx.URL("/download", params=query))).status_code == status


async def test_no_url_is_signed_for_a_file_that_is_not_there(cluster, bucket):
    problem(await cluster.http.get(path_of("absent", bucket, "download-url")), 404)
