"""A node's stamps tell a catalog that lacks a change, in whatever order the changes commit."""

import random

import msgspec
import pytest

from fullrank_node.protocol.wire import PutRecords, Stamp, Stamps

GATEWAYS = 3


def random_history(chance, steps):
    """Yield each change as it commits, with its run's start. Gateways are restarted often."""
    last, running, in_flight = {}, {}, {}
    for step in range(steps):
        gateway = chance.randrange(GATEWAYS)
        is_start = gateway not in running or chance.random() < 0.1
        # A start waits for all the commits in flight.
        for each in [x for x in in_flight if is_start or x == gateway]:
            run, start = running[each]
            last[run] = in_flight.pop(each)
            yield Stamp(last[run], run), start
        highest = max(last.values(), default=0)
        if is_start:
            running[gateway] = f"run {step}", highest
        elif chance.random() < 0.7:
            in_flight[gateway] = highest + chance.randint(1, 3)


@pytest.mark.parametrize("seed", range(5))
def test_a_backup_passes_a_few_stamps_only_if_it_has_every_change_that_they_stand_for(seed):
    chance = random.Random(seed)
    changes = list(random_history(chance, 400))
    numbers = [change.number for change, _ in changes]
    assert numbers != sorted(numbers) and len({x.run for x, _ in changes}) > 5 * GATEWAYS
    for _ in range(20):
        heard = chance.sample(range(len(changes)), chance.randint(1, len(changes) // 2))
        held, backup = Stamps(), {}
        for change, start in (changes[index] for index in heard):
            held |= Stamps({change.run: change.number}, start)
        for index, (change, _) in enumerate(changes):
            backup[change.run] = change.number
            passes = all(backup.get(run, 0) >= number for run, number in held.runs.items())
            assert passes == (index >= max(heard))
        assert len(held.runs) <= 2 * GATEWAYS


async def test_a_lower_stamp_of_another_run_is_kept_through_a_restart_and_a_salvage(node):
    for stamps in (Stamps({"a": 101}, 7), Stamps({"b": 100}, 9), Stamps({"b": 99, "old": 9})):
        await node.api.put_records([], stamps)
    for is_damaged in (False, True):
        await node.stop()
        if is_damaged:
            node.query("UPDATE state SET number = 5")
        await node.start()
        info = await node.api.info()
        assert (info.stamp, info.all_stamps) == (Stamp(101, "a"), Stamps({"a": 101, "b": 100}, 9))
        assert bool(info.losses) == is_damaged


async def test_the_single_stamps_of_an_older_gateway_count_and_do_not_pile_up(node):
    await node.api.put_records([], Stamps({"new": 3}))
    for number in range(4, 9):
        await node.api.put_records([], Stamp(number, f"run {number}"))
    assert (await node.api.info()).all_stamps == Stamps({"new": 3, "run 8": 8})


def test_the_request_of_an_older_gateway_is_read():
    sent = msgspec.msgpack.encode({"records": [], "stamp": {"number": 3, "run": "old"}})
    assert msgspec.msgpack.decode(sent, type=PutRecords) == PutRecords([], Stamp(3, "old"))
