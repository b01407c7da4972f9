"""S3 through two gateways."""

import asyncio
from functools import partial

import pytest

from fullrank_gateway.fault_points import FaultPoint
from tests.faults import armed
from tests.gateway.shared.support import AT_ONCE, heartbeat, outlive
from tests.parts import found, outcome, s3, uploaded


@pytest.fixture
def launch(launch):
    return partial(launch, min_part_bytes=0)


def meeting(count):
    """Let no upload commit before so many have written their pieces."""
    return armed(FaultPoint.UPLOAD_WRITTEN, asyncio.Barrier(count).wait)


@pytest.mark.parametrize("condition", ["If-None-Match", "If-Match"])
async def test_of_conditional_writes_through_both_gateways_one_wins(pair, condition):
    gateways = await pair(3)
    headers = {condition: "*"}
    if condition == "If-Match":
        headers[condition] = (await s3(gateways[0], "PUT", "lock", b"old")).headers["etag"]
    with meeting(6):
        answers = await asyncio.gather(
            *(
                s3(gateways[number % 2], "PUT", "lock", b"%d" % number, headers)
                for number in range(6)
            )
        )
    outcomes = list(map(outcome, answers))
    assert sorted(outcomes) == [(200,)] + [(412, "PreconditionFailed")] * 5
    for gateway in gateways:
        assert await gateway.get("lock") == b"%d" % outcomes.index((200,))


async def test_of_conditional_completions_through_both_gateways_one_wins(pair):
    gateways = await pair(3)
    uploads = [await uploaded(gateways[x % 2], "file", [b"%d" % x], "mds-2-1") for x in range(4)]
    answers = await asyncio.gather(*(x.complete(headers={"If-None-Match": "*"}) for x in uploads))
    outcomes = list(map(outcome, answers))
    assert sorted(outcomes) == [(200,)] + [(412, "PreconditionFailed")] * 3
    assert await gateways[1].get("file") == b"%d" % outcomes.index((200,))
    # The others are as they were.
    assert len(found(await s3(gateways[0], "GET", "", uploads=""), "Upload")) == 3


async def test_an_upload_may_go_through_any_gateway_and_be_completed_through_both(pair):
    first, second = await pair(3)
    upload = await uploaded(first, "file", [b"one"], "mds-2-1")
    await upload.put(2, b"two", via=second)
    answers = await asyncio.gather(*(upload.complete(via=each) for each in (first, second) * 2))
    assert list(map(outcome, answers)) == [(200,)] * 4
    assert len({found(answer, "ETag")[0] for answer in answers}) == 1
    await heartbeat(second, first)
    await first.collect_everything()
    assert await second.get("file") == b"onetwo"


async def test_a_gateway_that_was_taken_for_dead_enters_no_part(pair):
    first, second = await pair(3, gateway_timeout=AT_ONCE)
    upload = await uploaded(first, "file", [], "mds-2-1")
    with armed(FaultPoint.UPLOAD_WRITTEN, partial(outlive, first)):
        assert outcome(await upload.put(1, b"late", via=second)) == (503, "ServiceUnavailable")
    assert found(await upload.listed(), "Part") == []
