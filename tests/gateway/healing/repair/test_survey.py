"""What a survey finds, and what it costs."""

import asyncio

import pytest
from sqlalchemy import delete

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.layout import placed_extents, relocation
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.fault_points import FaultPoint
from tests.clocks import pass_time
from tests.faults import holding
from tests.gateway.healing.support import assert_whole, heal, join, put_files, queued, take_down
from tests.harness import KIB, NEVER, eventually


async def test_a_survey_queues_only_what_is_due_and_loads_no_extent(launch, monkeypatch):
    cluster = await launch(4, grace=2 * NEVER, urgent_grace=NEVER)
    weak = await put_files(cluster, 3, KIB, "mds-3-1", "weak")
    await put_files(cluster, 2, KIB, "mds-2-2", "strong")
    expected = {(await cluster.layout(key))["extents"][0]["id"]: 0 for key in weak}
    await take_down(cluster, cluster.nodes[0], NEVER)
    monkeypatch.delattr(placed_extents, "PlacedExtent")
    await cluster.services.scheduler.survey()
    assert {entry.extent: entry.margin for entry in await queued(cluster)} == expected


@pytest.mark.slow
async def test_a_repair_begins_before_its_survey_has_ended(launch):
    cluster = await launch(3, survey_lead=0)
    await put_files(cluster, 2, KIB, "mds-2-1", "weak")
    await put_files(cluster, 3, KIB, "rep-3", "strong")
    spare = await join(cluster)
    await take_down(cluster, cluster.nodes[0])
    with holding(FaultPoint.AFTER_SURVEY_PAGE):
        job = await cluster.start_repair()
        await eventually(lambda: len(spare.pieces()) == 2)
    report = await cluster.finished(job)
    assert (report["total_pieces"], report["rebuilt_pieces"]) == (5, 5)


@pytest.mark.slow
@pytest.mark.parametrize("automatic", [False, True])
async def test_an_extent_that_changes_its_node_set_during_a_survey_is_not_left_behind(
    launch, automatic
):
    cluster = await launch(4)
    await cluster.put("weak", b"data", "mds-3-1")
    await cluster.put("strong", b"data", "rep-4")
    victim, _ = cluster.nodes[0], await join(cluster)
    extent = (await cluster.layout("strong"))["extents"][0]["id"]

    def mark(connection, state):
        pieces = placed_extents.current_extents(connection, [extent])[extent].pieces
        relocation.mark(connection, [(next(x for x in pieces if x.node != victim.id), state)])
        connection.execute(delete(schema.repairs).where(schema.repairs.c.extent == extent))

    await cluster.catalog.write(mark, PieceState.DAMAGED)
    await take_down(cluster, victim, NEVER)
    with holding(FaultPoint.AFTER_SURVEY_PAGE) as reached:
        work = asyncio.create_task(heal(cluster) if automatic else cluster.repair())
        await eventually(reached.is_set)
        # The piece proves sound after all, so the extent goes to a set that the survey lacks.
        await cluster.catalog.write(mark, PieceState.OK)
    await work
    if automatic:
        assert victim in await cluster.holders("strong")
        await pass_time(cluster.tuning.resurvey_interval, cluster)
        await heal(cluster)
    await assert_whole(cluster, {"strong": b"data"}, survives=3)
