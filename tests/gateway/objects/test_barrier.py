import asyncio

import pytest

from fullrank_gateway.objects.barrier import Barrier
from tests.harness import NEVER

pytestmark = pytest.mark.sqlite


async def settle():
    for _ in range(5):
        await asyncio.sleep(0)


async def start(barrier, count):
    works = [asyncio.get_running_loop().create_future() for _ in range(count)]
    tasks = [asyncio.create_task(barrier.after(work)) for work in works]
    await settle()
    return works, tasks


@pytest.mark.parametrize("ending", ["result", "error", "cancellation"])
async def test_work_waits_until_the_last_has_ended_in_any_way(ending):
    works, (first, impatient, last) = await start(Barrier(NEVER), 3)
    works[0].set_result("first")
    works[1].set_result("second")
    await settle()
    impatient.cancel()
    assert not first.done()
    {
        "result": lambda: works[2].set_result("last"),
        "error": lambda: works[2].set_exception(ValueError()),
        "cancellation": last.cancel,
    }[ending]()
    await settle()
    assert (first.result(), impatient.cancelled(), last.done()) == ("first", True, True)
    await asyncio.gather(last, return_exceptions=True)


@pytest.mark.parametrize(("enough", "seconds"), [(2, NEVER), (100, 0.001)])
async def test_work_that_hangs_holds_up_only_a_few_and_briefly(enough, seconds):
    works, tasks = await start(Barrier(seconds, enough), 5)
    for pair in slice(0, 2), slice(2, 4):
        for work in works[pair]:
            work.set_result("done")
        assert await asyncio.wait_for(asyncio.gather(*tasks[pair]), 30) == ["done"] * 2
    works[4].set_result("late")
    assert await tasks[4] == "late"
