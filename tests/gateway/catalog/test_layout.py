"""The guards on changing where a piece is."""

import pytest

from fullrank_gateway.catalog.layout import garbage, placed_extents, relocation
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.layout.relocation import Replacement
from fullrank_node.protocol.wire import PieceId
from tests.harness import path_of


@pytest.fixture
async def scene(launch):
    """Return a cluster, the two pieces of its one extent, and the ids of its two spare nodes."""
    cluster = await launch(4)
    await cluster.put("file", b"data", "rep-2")
    (extent,) = await cluster.catalog.read(placed_extents.extents_after, "", 1)
    spares = sorted(cluster.cluster.members.keys() - {piece.node for piece in extent.pieces})
    return cluster, extent.pieces, spares


def onto(node, old, copy):
    return Replacement(old, PieceId(old.id.extent, old.id.index, copy), node)


async def replace(cluster, *wanted):
    return await cluster.catalog.write(relocation.replace, wanted, 0)


async def test_of_two_replacements_for_one_piece_only_the_first_is_taken(scene):
    cluster, (old, _), (first, second) = scene
    assert await replace(cluster, onto(first, old, 1), onto(second, old, 2)) == [True, False]
    assert await replace(cluster, onto(second, old, 2), onto(first, old, 1)) == [False, True]
    assert (await cluster.holders("file"))[0].id == first


@pytest.mark.parametrize("obstacle", ["holder", "garbage", "draining", "deleted"])
async def test_a_replacement_is_refused(scene, obstacle):
    cluster, (old, other), (spare, _) = scene
    wanted = onto(other.node if obstacle == "holder" else spare, old, 1)
    if obstacle == "garbage":
        await cluster.catalog.write(garbage.mark_garbage, [(spare, wanted.new.name)], 0)
    elif obstacle == "draining":
        await cluster.cluster.assign(cluster.cluster.members[spare], Role.DRAINING)
    elif obstacle == "deleted":
        await cluster.http.delete(path_of("file"))
    assert await replace(cluster, wanted) == [False]


async def test_a_piece_in_use_cannot_be_marked_as_garbage(scene):
    cluster, (piece, _), (spare, _) = scene
    held = [(piece.node, piece.id.name), (spare, piece.id.name)]
    await cluster.catalog.write(garbage.mark_garbage, held, 0)
    assert await cluster.catalog.read(garbage.marked, held) == {held[1]}
