import asyncio
import threading

import pytest

from fullrank_runtime import tracing
from fullrank_runtime.tasks import stop
from fullrank_runtime.threads import Threads, in_thread


async def test_results_and_errors_reach_the_caller():
    assert await in_thread(int, "ff", base=16) == 255
    with pytest.raises(ValueError, match="zz"):
        await in_thread(int, "zz")


async def test_a_call_outlasts_its_work_however_often_it_is_cancelled():
    began, release = threading.Event(), threading.Event()

    def work():
        began.set()
        release.wait()
        raise OSError("too late to matter")

    task = asyncio.create_task(in_thread(work))
    await in_thread(began.wait)
    for _ in range(9):
        task.cancel()
        await asyncio.sleep(0)
    ended_early = task.done()
    release.set()
    await asyncio.wait([task])
    assert (ended_early, task.cancelled()) == (False, True)


async def test_work_that_is_cancelled_before_its_turn_is_not_done():
    threads, release, done = Threads(1), threading.Event(), []
    first = asyncio.create_task(threads.run(release.wait))
    cancelled = asyncio.create_task(threads.run(done.append, "cancelled"))
    last = asyncio.create_task(threads.run(done.append, "last"))
    await asyncio.sleep(0)
    await stop([cancelled])
    release.set()
    await asyncio.gather(first, last)
    assert done == ["last"]


async def test_work_logs_under_its_requests_id():
    with tracing.tracing("request-1"):
        assert await in_thread(tracing.current) == "request-1"


async def test_work_that_is_refused_for_lack_of_a_thread_is_never_done(monkeypatch):
    """It would use what its caller has closed."""

    def refuse(_):
        raise RuntimeError("can't start new thread")

    threads, done = Threads(1), []
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        with pytest.raises(RuntimeError, match="new thread"):
            await threads.run(done.append, "refused")
    await threads.run(done.append, "later")
    assert done == ["later"]
