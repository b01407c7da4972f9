"""Every gateway reports what any of them has found."""

import errno

import pytest

from fullrank_gateway.cluster.links import GATEWAY
from fullrank_node.protocol.wire import Damage
from fullrank_node.store.pieces import PieceStore
from tests.gateway.healing.support import status
from tests.gateway.shared.support import heartbeat


async def common_status(*gateways):
    first, second = [await status(gateway) for gateway in gateways]
    for field in ("state", "problems", "survives", "safe_to_stop", "corrupting_nodes"):
        assert first[field] == second[field]
    return first


@pytest.mark.parametrize("listing", ["pieces", "records"])
async def test_a_listing_that_a_node_fails(pair, monkeypatch, listing):
    leader, other = await pair(2)
    await leader.put("file", b"data", "rep-2")
    sick, sound = leader.nodes[0], PieceStore.names

    def fail(self, request):
        if self.incoming.is_relative_to(sick.directory):
            raise OSError(errno.EMFILE, "Too many open files")
        return sound(self, request)

    with monkeypatch.context() as patch:
        if listing == "pieces":
            patch.setattr(PieceStore, "names", fail)
        else:
            await sick.set_faults(fail=["list-records"])
        await leader.services.sweeper.sweep()
        found = await common_status(leader, other)
        assert any(sick.id in line and "cannot list" in line for line in found["problems"])
        assert found["survives"] == 0
    await sick.set_faults()
    await leader.services.sweeper.sweep()
    found = await common_status(leader, other)
    assert (found["state"], found["survives"]) == ("ok", 1)


async def test_a_node_whose_transfers_reach_one_gateway_damaged(pair):
    leader, other = await pair(1)
    node = leader.nodes[0].id
    other.cluster.links.note(Damage(node, GATEWAY, damaged=3))
    await heartbeat(other)
    assert (await common_status(leader, other))["corrupting_nodes"] == [node]
