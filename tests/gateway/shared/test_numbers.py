"""The numbers of changes and the nodes' stamps, with several gateways on one catalog."""

from fullrank_gateway.catalog.journal import epochs
from fullrank_gateway.catalog.journal.epochs import CHANGES_PER_EPOCH
from tests.gateway.shared.support import heartbeat, number_of
from tests.harness import path_of
from tests.soak.disks import records_on, subject_of


async def test_the_numbers_of_a_key_rise_from_gateway_to_gateway_and_jump_with_an_epoch(pair):
    first, second = await pair(2)
    numbers = []
    for gateway in (first, first, second, first, second):
        await gateway.put("file", b"data", "rep-2")
        numbers.append(number_of(first, "file"))
    assert numbers == sorted(set(numbers))
    # Neither the record nor its tombstone is left to say how high the key's numbers were.
    assert (await second.http.delete(path_of("file"))).status_code == 204
    await first.services.sweeper.sweep()
    assert not records_on(first.nodes)[subject_of("file")]
    await first.put("file", b"data", "rep-2")
    assert number_of(first, "file") > numbers[-1] + 1
    known = first.cluster.epoch
    epoch = await first.catalog.write(epochs.advance, known, known, leap=False)
    await heartbeat(first, second)
    await second.put("file", b"data", "rep-2")
    assert number_of(first, "file") == (epoch.number - 1) * CHANGES_PER_EPOCH + 1 > 10


async def test_the_nodes_keep_a_stamp_for_each_gateway_and_none_for_those_long_gone(pair):
    first, second = await pair(2)
    for _ in range(3):
        await second.start_gateway([], sweep=False)
        for gateway in (second, first):
            await gateway.put("file", b"data", "rep-2")
        for node in first.nodes:
            held = (await (await node.client()).info()).all_stamps.runs
            assert held.keys() == {each.cluster.freshness.run for each in (first, second)}


async def test_a_record_that_a_sweep_copies_takes_along_the_stamp_of_the_run_that_made_it(pair):
    first, second = await pair(2)
    await second.put("file", b"data", "rep-2")
    change = {second.cluster.freshness.run: number_of(first, "file")}
    await first.nodes[0].stop()
    new = await first.add_node()
    await first.start_gateway()
    assert new in records_on([new])[subject_of("file")][number_of(first, "file")]
    # A run that has changed nothing has no stamp, or a backup from before its start would fail.
    assert (await (await new.client()).info()).all_stamps.runs == change
