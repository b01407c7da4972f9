import math
import random
from statistics import median_low

import pytest

from fullrank_gateway.cluster.peers import NODES_PER_ROUND, share_peers
from fullrank_gateway.cluster.stalls import stalled_nodes
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.wire import HUNG_SECONDS, Info, Stamp
from tests.harness import KIB, NEVER, eventually, noise

MACHINES, NODES = 12, 60


def test_a_stall_is_judged_against_the_median_of_the_other_disks():
    rng, common = random.Random(0), ("node", "boot", "cluster", Stamp(), "", "", "", 1, 1)
    for _ in range(300):
        waits = [rng.choice([0, 1, 2, 4, 6, 12]) for _ in range(rng.randint(1, 7))]
        infos = {x: Info(*common, disk_wait=w, longest_disk_wait=w) for x, w in enumerate(waits)}
        medians = [median_low(waits[:x] + waits[x + 1 :] or [HUNG_SECONDS]) for x in infos]
        expected = {x for x in infos if waits[x] >= max(4, 3 * medians[x])}
        assert stalled_nodes(infos, 0, 4) == expected


@pytest.mark.slow
async def test_sixty_nodes_share_their_list_and_heal_the_loss_of_a_machine(launch, monkeypatch):
    cluster = await launch([{"machine": f"m{x % MACHINES}"} for x in range(NODES)])
    files = {f"file{x}": noise(300 * KIB if x % 5 == 0 else KIB, x) for x in range(30)}
    for key, content in files.items():
        await cluster.put(key, content, "mds-4-2")
    members, sent, put_peers = cluster.cluster.members, [], NodeClient.put_peers
    monkeypatch.setattr(NodeClient, "put_peers", lambda *x: sent.append(x[0]) or put_peers(*x))

    async def share():
        sent.clear()
        await cluster.cluster.refresh()
        await share_peers(cluster.cluster)
        return len(sent)

    counts = [await share() for _ in range(math.ceil(NODES / NODES_PER_ROUND) + 1)]
    assert (max(counts), counts[-1]) == (NODES_PER_ROUND, 0)
    assert len({member.info.peers for member in members.values()} - {""}) == 1
    assert len((await (await cluster.nodes[0].client()).peers()).nodes) == NODES
    await cluster.nodes[0].stop()
    await cluster.nodes[0].start()
    assert await share() == 0, "A restart is no news."

    # Only the regular probes can find the loss, whichever turn each node has.
    await cluster.start_gateway(probe_interval=1)
    members, machine = (
        cluster.cluster.members,
        (await cluster.holders("file0"))[0].settings["machine"],
    )
    lost = [node for node in cluster.nodes if node.settings["machine"] == machine]
    before = {member.id: member.info for member in members.values()}
    for node in lost:
        await node.stop()
    await eventually(lambda: all(x.info is not before[x.id] or not x.up for x in members.values()))
    await eventually(lambda: set(cluster.cluster.out_of_reach()) == {node.id for node in lost})

    await cluster.start_gateway(probe_interval=NEVER)
    assert (await cluster.json("/v1/status"))["degraded_files"]
    await cluster.repair()
    assert not (await cluster.json("/v1/status"))["degraded_files"]
    for key, content in files.items():
        assert await cluster.get(key) == content
        assert not set(await cluster.holders(key)) & {None, *lost}
