import logging
import shutil

import pytest

from fullrank.errors import SetupError
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import assert_whole, heal, node_entry, put_files, status
from tests.harness import KIB, NEVER, SECRET, eventually

AS_A_NODE = {"Authorization": f"Bearer {SECRET}"}


@pytest.fixture(autouse=True)
def knocking_once(tune_nodes):
    """Or a node could knock at a port that has passed to another test's gateway."""
    tune_nodes(join_interval=NEVER, join_retry=NEVER)


async def member(cluster, node):
    await eventually(lambda: (found := cluster.cluster.members.get(node.id)) and found.up)
    return await node_entry(cluster, node)


def port_of(node):
    return int(node.address.url.rpartition(":")[2])


async def test_nodes_join_a_gateway_that_was_given_none_and_it_remembers_them(launch):
    cluster = await launch(0)
    for zone in "ab":
        node = await cluster.add_node(gateways=(f" {cluster.url.upper()}/ ",), zone=zone)
        entry = await member(cluster, node)
        assert (entry["url"], entry["zone"], entry["problem"]) == (node.address.url, zone, None)
        assert 0 < entry["free_bytes"] < entry["total_bytes"]
    await cluster.put("file", b"data", "rep-2")
    await cluster.start_gateway([])
    assert await cluster.get("file") == b"data"


async def test_a_node_that_names_no_host_is_sought_where_it_called_from(launch):
    cluster = await launch(0)
    node = await cluster.add_node()
    knock = {"node": node.id, "port": port_of(node)}
    assert (await cluster.http.post("/v1/nodes", json=knock, headers=AS_A_NODE)).status_code == 204
    assert (await node_entry(cluster, node))["url"] == node.address.url


async def test_a_node_that_comes_back_at_another_address_keeps_its_pieces(launch):
    cluster = await launch(1)
    await cluster.put("file", b"data", "rep-1")
    old = cluster.nodes[0]
    await old.stop()
    shutil.move(old.directory, cluster.directory / "node1")
    moved = await cluster.add_node(gateways=(cluster.url,))
    await eventually(lambda: cluster.cluster.members[old.id].node.url == moved.address.url)
    assert await cluster.get("file") == b"data"
    assert (await status(cluster))["nodes"] == {"up": 1, "down": 0, "lost": 0}


async def test_a_replaced_disk_is_filled_at_once_and_the_cluster_is_well_again(launch):
    cluster = await launch(3)
    files = await put_files(cluster, 3, KIB, "mds-2-1")
    node = cluster.nodes[0]
    await node.stop()
    shutil.rmtree(node.directory)
    await node.start()
    await cluster.cluster.refresh()
    await heal(cluster)
    await assert_whole(cluster, files, survives=1)
    found = await status(cluster)
    assert (found["state"], found["nodes"]) == ("ok", {"up": 3, "down": 0, "lost": 1})
    assert cluster.cluster.find(node.address.url).id == node.id


async def test_only_the_secret_admits_and_only_a_node_that_is_where_it_says(launch):
    cluster = await launch(0)
    node, stopped = await cluster.add_node(), await cluster.add_node()
    await stopped.stop()
    knock = {"node": node.id, "port": port_of(node)}
    assert "secret is wrong" in problem(await cluster.http.post("/v1/nodes", json=knock), 401)
    problem(await cluster.http.get("/v1/nodes", headers=AS_A_NODE), 401)
    for wrong, code, cause in [
        ({"url": stopped.address.url}, 409, "cannot be reached"),
        ({"url": f"{node.address.url}/path"}, 400, "not a node's address"),
        ({"port": 0}, 400, "not valid"),
    ]:
        response = await cluster.http.post("/v1/nodes", json=knock | wrong, headers=AS_A_NODE)
        assert cause in problem(response, code)
    assert await cluster.json("/v1/nodes") == {"nodes": [], "machines": [], "zones": []}
    assert (await status(cluster))["nodes"] == {"up": 0, "down": 0, "lost": 0}


async def test_a_node_says_once_why_it_cannot_join_and_keeps_trying(
    launch, tune_nodes, monkeypatch, caplog
):
    tune_nodes(join_retry=0.001)
    caplog.set_level(logging.INFO, "fullrank.node")
    cluster = await launch(0)
    attempts, join = [], cluster.cluster.join

    async def reluctantly(*knock):
        attempts.append(knock)
        if len(attempts) < 4:
            raise SetupError("Not yet.")
        await join(*knock)

    monkeypatch.setattr(cluster.cluster, "join", reluctantly)
    await cluster.add_node(gateways=(cluster.url,))
    await eventually(lambda: len(caplog.messages) == 2)
    assert caplog.messages == [
        f"Cannot join the gateway at {cluster.url}, and will keep trying. Not yet.",
        f"Joined the gateway at {cluster.url}.",
    ]


@pytest.mark.parametrize("settings", [{"gateways": ("ftp://x",)}, {"advertise": "http://no-port"}])
async def test_a_bad_address_stops_the_start(launch, settings):
    cluster = await launch(0)
    with pytest.raises(SetupError, match="address"):
        await cluster.add_node(**settings)
