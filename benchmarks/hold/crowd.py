"""S3 clients that remember what was acknowledged."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import Self

import aiohttp
from xxhash import xxh3_64
from yarl import URL

from benchmarks.sending import Endpoint
from benchmarks.traffic import MIB, content

SMALL_BYTES = 4 << 10
# Of a hundred requests.
MIX = {"small PUT": 35, "small GET": 55, "listing": 5, "large PUT": 2, "large GET": 3}
SERVED, REFUSED = "served", "503 with Retry-After"
# Before and after the hold, when no refusal is wanted.
_FEW_CLIENTS = 16
_PATIENCE_SECONDS = 120


@dataclass
class Tally:
    served: Counter[str] = field(default_factory=Counter)
    refused: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    seconds: list[float] = field(default_factory=list)


def outcome_of(status: int, retry_after: str | None) -> str:
    if status == 200:
        return SERVED
    return REFUSED if status == 503 and (retry_after or "").isdecimal() else f"status {status}"


class Crowd:
    """Every PUT has a number, which chooses its bytes. Each client overwrites one large file."""

    def __init__(self, endpoint: Endpoint, bucket: str, large_bytes: int) -> None:
        self._endpoint, self._bucket, self._large_bytes = endpoint, bucket, large_bytes
        self._noise = memoryview(b"".join(content(large_bytes + MIB)))
        self._puts = self._filled = 0
        self._small: list[int] = []
        # The last acknowledged PUT, and later ones that may or may not have taken effect.
        self._large: dict[str, list[int]] = {}
        self._tally = Tally()

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=_PATIENCE_SECONDS),
        )
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self._session.close()

    @property
    def acknowledged(self) -> int:
        return len(self._small) + len(self._large)

    async def fill(self, files: int) -> None:
        async def put(_: int) -> None:
            while (outcome := await self._put_small()) != SERVED:
                if outcome != REFUSED:
                    raise AssertionError(f"An upload before the hold failed: {outcome}")

        await _share(put, range(files))
        self._filled = files

    async def press(self, clients: int, *, until: Awaitable[None]) -> Tally:
        self._tally, end = Tally(), asyncio.ensure_future(until)

        async def client(number: int) -> None:
            chance, key = random.Random(number), f"large/{number}"
            while not end.done():
                (kind,) = chance.choices(list(MIX), list(MIX.values()))
                if kind == "large GET" and key not in self._large:
                    kind = "large PUT"
                began = time.perf_counter()
                outcome = await self._act(kind, key, chance)
                if outcome == SERVED:
                    self._tally.served[kind] += 1
                    self._tally.seconds.append(time.perf_counter() - began)
                elif outcome == REFUSED:
                    self._tally.refused += 1
                else:
                    self._tally.failures[f"{kind}: {outcome}"] += 1

        await asyncio.gather(end, *map(client, range(clients)))
        return self._tally

    async def missing(self) -> set[str]:
        """List every file, and read back those that were written during the hold."""
        listed = await asyncio.to_thread(lambda: set(self._endpoint.keys(self._bucket)))
        missing = {*map(_small_key, self._small), *self._large} - listed
        wanted = [(_small_key(each), SMALL_BYTES, [each]) for each in self._small[self._filled :]]
        wanted += [(key, self._large_bytes, puts) for key, puts in self._large.items()]

        async def read(file: tuple[str, int, list[int]]) -> None:
            # Twice, since the work that the hold left behind may cause one refusal.
            if (outcome := await self._get(*file)) == REFUSED:
                outcome = await self._get(*file)
            if outcome != SERVED:
                missing.add(file[0])

        await _share(read, wanted)
        return missing

    async def _act(self, kind: str, large_key: str, chance: random.Random) -> str:
        match kind:
            case "small PUT":
                return await self._put_small()
            case "small GET":
                number = chance.choice(self._small)
                return await self._get(_small_key(number), SMALL_BYTES, [number])
            case "large PUT":
                return await self._put_large(large_key)
            case "large GET":
                return await self._get(large_key, self._large_bytes, self._large[large_key])
        query = f"list-type=2&max-keys=100&prefix=small%2F{chance.randrange(100):02}"
        return (await self._request("GET", f"/{self._bucket}?{query}"))[0]

    async def _put_small(self) -> str:
        number = self._puts = self._puts + 1
        if (outcome := await self._put(_small_key(number), SMALL_BYTES, number)) == SERVED:
            self._small.append(number)
        return outcome

    async def _put_large(self, key: str) -> str:
        number = self._puts = self._puts + 1
        if (outcome := await self._put(key, self._large_bytes, number)) == SERVED:
            self._large[key] = [number]
        elif key in self._large:
            self._large[key].append(number)
        return outcome

    async def _put(self, key: str, size: int, number: int) -> str:
        return (await self._request("PUT", f"/{self._bucket}/{key}", self._bytes(size, number)))[0]

    async def _get(self, key: str, size: int, numbers: list[int]) -> str:
        outcome, digest = await self._request("GET", f"/{self._bucket}/{key}")
        expected = (xxh3_64(self._bytes(size, number)).digest() for number in numbers)
        return "wrong bytes" if outcome == SERVED and digest not in expected else outcome

    async def _request(
        self, method: str, path: str, body: memoryview | None = None
    ) -> tuple[str, bytes]:
        """Return the outcome and the answer's digest. After a refusal, wait as long as it asks."""
        url = URL(self._endpoint.url + self._endpoint.presigned(method, path), encoded=True)
        # As S3 clients do, so that a refusal comes before the body.
        asks = body is not None and len(body) > SMALL_BYTES
        digest = xxh3_64()
        try:
            async with self._session.request(method, url, data=body, expect100=asks) as response:
                async for chunk in response.content.iter_any():
                    digest.update(chunk)
        except (aiohttp.ClientError, TimeoutError) as error:
            return type(error).__name__, b""
        outcome = outcome_of(response.status, response.headers.get("Retry-After"))
        if outcome == REFUSED:
            await asyncio.sleep(int(response.headers["Retry-After"]))
        return outcome, digest.digest()

    def _bytes(self, size: int, number: int) -> memoryview:
        return self._noise[number % MIB :][:size]


def _small_key(number: int) -> str:
    return f"small/{number % 100:02}/{number}"


async def _share(job: Callable[..., Awaitable[None]], items: Iterable[object]) -> None:
    queue = iter(items)

    async def work() -> None:
        for item in queue:
            await job(item)

    async with asyncio.TaskGroup() as group:
        for _ in range(_FEW_CLIENTS):
            group.create_task(work())
