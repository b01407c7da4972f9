"""What `status` says about certificates, secrets and addresses."""

import hashlib
import logging

import pytest
from msgspec import structs

from fullrank_gateway.access.keys import token_of
from fullrank_gateway.access.resealing import SealingStatus
from fullrank_gateway.status.setup_notices import setup_notices
from fullrank_runtime.tls import Validity
from tests.gateway.keys import bearer
from tests.harness import SECRET, eventually

DAY = 86_400
NEW = "the-cluster-secret-that-follows"


async def notices(cluster):
    return " | ".join((await cluster.json("/v1/status"))["notices"])


@pytest.mark.parametrize(
    ("life", "left", "expected"),
    [(365, 15, ""), (365, 13, "expires"), (6, 2, ""), (6, 1, "expires"), (6, -1, "expired")],
)
def test_a_warning_comes_two_weeks_ahead_or_in_a_short_lifes_last_quarter(life, left, expected):
    assert Validity(0, life * DAY).warning((life - left) * DAY).partition(" ")[0] == expected


async def test_certificates_near_their_end_are_named_until_they_are_renewed(
    launch, authority, caplog
):
    old = authority.issue("old", days=(-300, 3))
    cluster = await launch([old, authority.issue("young")], gateway=old)
    text = await notices(cluster)
    assert "This gateway's certificate expires on" in text
    assert f"The certificate of node {cluster.nodes[0].id} expires on" in text
    assert cluster.nodes[1].id not in text
    assert caplog.text.count("This server's certificate expires on") == 2
    authority.issue("old", days=(-1, 300))

    async def is_quiet():
        return not await notices(cluster)

    await eventually(is_quiet)


async def test_a_rotation_names_who_lacks_the_new_secret_and_says_when_none_does(launch, tmp_path):
    async def change(path, text, expected):
        async def is_shown():
            found = await notices(cluster)
            assert NEW not in found
            return found.endswith(expected) if expected else not found

        path.write_text(text)
        await eventually(is_shown)

    own, first, second = paths = [tmp_path / name for name in "abc"]
    for path in paths:
        path.write_text(SECRET)
    nodes = [{"secret_file": first}, {"secret_file": second}]
    cluster = await launch(nodes, gateway={"secret_file": own})
    mark, last = hashlib.sha256(NEW.encode()).hexdigest()[:6], cluster.nodes[1].id
    await change(first, f"{SECRET}\n{NEW}", f"{mark} is not on this gateway and node {last}.")
    await change(own, f"{SECRET}\n{NEW}", f"{mark} is not on node {last}.")
    await change(second, f"{SECRET}\n{NEW}", "the old one can be removed.")
    for path in (own, first):
        path.write_text(NEW)
    await change(second, NEW, "")


async def test_no_log_and_no_key_gets_the_fingerprint_of_a_chosen_secret(launch, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (path := tmp_path / "secret").write_text(SECRET)
    cluster = await launch(1, gateway={"secret_file": path})
    key = await cluster.services.keys.create("monitor", read_only=True)
    generated = "5c0f8e2a9d314b67" * 3
    chosen, random = (hashlib.sha256(x.encode()).hexdigest()[:6] for x in (SECRET, generated))
    path.write_text(f"{SECRET}\n{generated}")
    await eventually(lambda: "fingerprints" in caplog.text)
    assert f"fingerprints: [hidden], {random}." in caplog.text
    assert chosen in await notices(cluster)
    shown = await cluster.http.get("/v1/status", headers=bearer(token_of(key)))
    assert chosen not in " ".join(shown.json()["notices"])


async def test_a_loopback_address_is_named_once_the_cluster_has_a_second_machine(launch):
    cluster = await launch([{"machine": "a"}, {"machine": "b"}])
    assert "loopback" not in await notices(cluster)
    await cluster.stop_gateway()
    local, remote = members = [cluster.cluster.members[node.id] for node in cluster.nodes]
    remote.node = structs.replace(remote.node, url="http://b.test:8100")
    (notice,) = setup_notices(
        cluster.services.credentials,
        members,
        SealingStatus([], [], False),
        cluster.clock(),
        for_operator=True,
    )
    assert f"loopback address of node {local.id}." in notice
