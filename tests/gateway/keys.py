"""Access keys through the REST API."""


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


async def make_key(cluster, **order):
    response = await cluster.http.post("/v1/keys", json=order)
    assert response.status_code == 201, response.text
    return response.json()


async def revoke(cluster, key):
    response = await cluster.http.delete(f"/v1/keys/{key['id']}")
    assert response.status_code == 204, response.text


async def status_for(cluster, key, method="GET", path="/v1/files/default"):
    return (await cluster.http.request(method, path, headers=bearer(key["token"]))).status_code
