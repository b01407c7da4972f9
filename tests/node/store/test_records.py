import pytest

from fullrank_node.protocol.wire import Record, Stamp


def put(node, *sent):
    return node.api.put_records(list(sent), Stamp())


async def test_the_newer_record_wins_in_either_order(node):
    await put(node, Record(b"a", 1, b"old"), Record(b"b", 4, b"new"))
    await put(node, Record(b"a", 2, b"new"), Record(b"b", 3, b"old"))
    await node.stop()
    await node.start()
    assert await node.api.records(bodies=True) == [Record(b"a", 2, b"new"), Record(b"b", 4, b"new")]
    assert await node.api.records() == [Record(b"a", 2, b""), Record(b"b", 4, b"")]


async def test_a_drop_spares_a_newer_record(node):
    await put(node, *(Record(subject, 5, b"") for subject in (b"a", b"b", b"c")))
    await node.api.drop_records([(b"a", 4), (b"b", 5), (b"c", 6), (b"absent", 1)])
    assert await node.api.records() == [Record(b"a", 5, b"")]


@pytest.mark.parametrize(
    "damage",
    ["body = x'00'", "body = CAST(x'ff' AS TEXT)", "number = 99", "number = -1", "number = 'x'"],
)
async def test_a_damaged_record_is_hidden_and_can_be_replaced(node, damage):
    sound = [Record(b"a", 5, b"body"), Record(b"b", 5, b"body")]
    await put(node, *sound)
    node.query(f"UPDATE records SET {damage} WHERE subject = ?", b"a")
    assert await node.api.records(bodies=True) == sound[1:]
    await put(node, sound[0])
    assert await node.api.records(bodies=True) == sound


async def test_the_stamp_only_rises_and_survives_a_restart(node):
    for stamp in (Stamp(7, "first"), Stamp(7, "second"), Stamp(3, "third")):
        await node.api.put_records([], stamp)
        assert (await node.api.info()).stamp == Stamp(7, "first")
    await node.stop()
    await node.start()
    assert (await node.api.info()).stamp == Stamp(7, "first")


async def test_a_page_ends_at_its_count_its_bytes_or_its_range(node):
    sent = [Record(bytes([number]), number, b"1234") for number in range(200)]
    await put(node, *reversed(sent))
    assert await node.api.records(bytes([9]), bytes([99]), bodies=True) == sent[10:100]
    assert await node.api.records(bodies=True, limit=150) == sent[:150]
    large = [Record(bytes([number]), 200 + number, bytes(3 << 19)) for number in range(5)]
    for record in large:
        await put(node, record)
    assert await node.api.records(bodies=True) == large[:3]


async def test_a_run_of_damaged_records_does_not_end_the_listing(node):
    await put(node, *(Record(bytes([number]), number, b"") for number in range(200)))
    node.query("UPDATE records SET body = x'00' WHERE number < 199")
    assert await node.api.records() == [Record(bytes([199]), 199, b"")]
