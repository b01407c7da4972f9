"""Moving generated files through a real cluster."""

import asyncio
import glob
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from blake3 import blake3

from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.settings import Tuning
from tests.blocking import BlockingClient

MIB = 1 << 20
BUCKET = "default"
_PATIENCE_SECONDS = 300

Side = TypeVar("Side")


@contextmanager
def throwaway_cluster(
    nodes: int,
    catalog: str | None = None,
    tuning: Tuning | None = None,
    sites: Sequence[tuple[str, str]] = (),
) -> Iterator[tuple[LocalCluster, BlockingClient]]:
    with (
        TemporaryDirectory(prefix="fullrank-bench-") as directory,
        LocalCluster(
            Path(directory), nodes=nodes, catalog=catalog, tuning=tuning, sites=sites
        ) as cluster,
        BlockingClient.of(cluster) as client,
    ):
        yield cluster, client


def upload(client: BlockingClient, code: str, size: int) -> float:
    """Store `size` bytes under the code's name, and return the seconds that it took."""
    began = time.perf_counter()
    client.put(BUCKET, code, content(size), size, code=code)
    return time.perf_counter() - began


def put_files(
    client: BlockingClient, bucket: str, numbers: Iterable[int], size: int, code: str
) -> None:
    """Store a file of random bytes for each number, 16 at a time. Its key has 40 characters."""
    remaining, body = iter(numbers), secrets.token_bytes(size)

    async def put_some() -> None:
        for number in remaining:
            await client.client.put_bytes(bucket, f"files/{number:034}", body, code=code)

    async def put_all() -> None:
        await asyncio.gather(*(put_some() for _ in range(16)))

    client.run(put_all)


def download(client: BlockingClient, code: str, size: int) -> float:
    """Read what `upload` stored, insist that it is the same, and return the seconds."""
    received, expected = blake3(), blake3()

    async def receive() -> None:
        # In the client's loop, or each chunk would pass between two threads.
        async with client.client.get(BUCKET, code) as (_, chunks):
            async for chunk in chunks:
                received.update(chunk)

    began = time.perf_counter()
    client.run(receive)
    seconds = time.perf_counter() - began
    for chunk in content(size):
        expected.update(chunk)
    if received.digest() != expected.digest():
        raise AssertionError(f"{code}: the bytes read differ from those stored")
    return seconds


def content(size: int) -> Iterator[bytes]:
    stream = blake3(b"benchmark")
    for start in range(0, size, MIB):
        yield stream.digest(min(MIB, size - start), seek=start)


def find(directory: Path, pattern: str) -> list[Path]:
    """Unlike Path.glob, this passes over directories that a server removes meanwhile."""
    names = glob.glob(pattern, root_dir=directory, recursive=True)  # noqa: PTH207
    return [directory / name for name in names]


def piece_files(node_directory: Path) -> list[Path]:
    return find(node_directory, "pieces/*/*")


def in_turns(sides: Sequence[Side], rounds: int) -> Iterator[Sequence[Side]]:
    """Yield the order of each round, so that no side is always first."""
    for number in range(rounds):
        yield sides[::-1] if number % 2 else sides


def wait_until(condition: Callable[[], object], what: str, pause: float = 0.02) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"Waited {_PATIENCE_SECONDS} s in vain for {what}.")
        time.sleep(pause)
