"""Clients that keep writing and reading during a drill, and check every byte that they get."""

import asyncio
import random
from http import HTTPStatus
from typing import Self

from fullrank.errors import FullrankError
from fullrank_cli.client import RefusedError
from fullrank_cli.client.api import Client
from fullrank_cli.sandbox.drills.stage import Stage
from fullrank_runtime.tasks import stop

_WORKERS = 2
# Leaves the cluster most of a small machine, so that the drill's times are those of the repair.
_PAUSE_SECONDS = 0.03
_SIZES = (300, 4_096, 50_000, 700_000)
# Past this a worker only overwrites, which bounds the memory of a drill that drags on.
_MOST_FILES = 100
_RANGE_BYTES = 200_000


async def misreading(
    client: Client, bucket: str, key: str, content: bytes, part: range | None = None
) -> str:
    """Read a file, or a part of it, and say what is wrong with the answer or return ""."""
    try:
        async with client.get(bucket, key, part) as (_, chunks):
            received = b"".join([chunk async for chunk in chunks])
    except FullrankError as error:
        return f"{key} cannot be read: {error}"
    expected = content if part is None else content[part.start : part.stop]
    return "" if received == expected else f"{key} came back with other bytes than were stored."


class _Worker:
    """It writes only to keys of its own, so it always knows what a read must return."""

    def __init__(self, stage: Stage, name: str) -> None:
        self._stage = stage
        self._name = name
        self.written: dict[str, bytes] = {}
        self.operations = 0
        self.errors: list[str] = []
        self.has_begun = asyncio.Event()

    async def run(self, stopping: asyncio.Event) -> None:
        """The last turn begins after the stop, so there is a whole one after the harm."""
        try:
            while not stopping.is_set():
                await self._turn()
                self.has_begun.set()
                await asyncio.sleep(_PAUSE_SECONDS)
            await self._turn()
        finally:
            self.has_begun.set()

    async def _turn(self) -> None:
        client, bucket = self._stage.client, self._stage.bucket
        await self._put(f"{self._name}/{len(self.written) % _MOST_FILES}")
        if self.written:
            await self._put(random.choice(list(self.written)))
        for files in filter(None, (self.written, self._stage.stock)):
            for is_whole in (True, False):
                key = random.choice(list(files))
                size = len(files[key])
                start = random.randrange(size)
                end = min(size, start + random.randint(1, _RANGE_BYTES))
                part = None if is_whole else range(start, end)
                self._count(await misreading(client, bucket, key, files[key], part))

    async def _put(self, key: str) -> None:
        content = random.randbytes(random.choice(_SIZES))
        try:
            await self._stage.client.put_bytes(self._stage.bucket, key, content)
        except FullrankError as error:
            # An upload that loses a node must still survive one more, which such a code cannot.
            is_due = self._stage.tolerance < 2 and _is_unavailable(error)
            self._count("" if is_due else f"{key} cannot be stored: {error}")
        else:
            self.written[key] = content
            self._count("")

    def _count(self, error: str) -> None:
        self.operations += 1
        if error:
            self.errors.append(error)


class Load:
    """It runs for as long as its `async with` block. Its figures are whole after that."""

    def __init__(self, stage: Stage) -> None:
        self._workers = [_Worker(stage, f"load-{n}") for n in range(_WORKERS)]
        self._stopping = asyncio.Event()
        self._runs: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        self._runs = [asyncio.create_task(worker.run(self._stopping)) for worker in self._workers]
        try:
            for worker in self._workers:
                await worker.has_begun.wait()
        except BaseException:
            await stop(self._runs)
            raise
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *details: object) -> None:
        self._stopping.set()
        try:
            if not failure:
                await asyncio.gather(*self._runs)
        finally:
            await stop(self._runs)

    @property
    def operations(self) -> int:
        return sum(worker.operations for worker in self._workers)

    @property
    def errors(self) -> list[str]:
        return [error for worker in self._workers for error in worker.errors]

    @property
    def written(self) -> dict[str, bytes]:
        return {key: data for worker in self._workers for key, data in worker.written.items()}


def _is_unavailable(error: FullrankError) -> bool:
    return isinstance(error, RefusedError) and error.status == HTTPStatus.SERVICE_UNAVAILABLE
