"""The demo's sample file, and one code's round with it. Every figure is measured."""

import asyncio
import shutil
import sysconfig
import tarfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from blake3 import blake3

from fullrank.errors import FullrankError
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.client.api import Client
from fullrank_cli.jobs.waiting import shortfall
from fullrank_cli.launcher import LocalCluster
from fullrank_cli.output.progress import count_bar, progress_bar
from fullrank_cli.output.units import counted, human_size
from fullrank_cli.streams import bytes_left, reading
from fullrank_cli.transfers.uploads import upload

_REJOIN_SECONDS = 60
_POLL_SECONDS = 0.05
_LEFT_OUT = ("site-packages", "dist-packages", "__pycache__")


@dataclass(frozen=True, kw_only=True)
class Figures:
    """An empty file has no pieces, and so neither ratios nor rates."""

    code: str
    size: int
    overhead: float | None
    survives: int
    upload_mb_per_second: float | None
    download_mb_per_second: float | None
    degraded_mb_per_second: float | None
    rebuilt_bytes: int
    helper_bytes: int
    repair_traffic: float | None


class Trial:
    def __init__(
        self, cluster: LocalCluster, client: Client, code: str, narrate: Callable[[str], None]
    ) -> None:
        self._cluster = cluster
        self._client = client
        self._code = code
        self._narrate = narrate
        self._remote = Remote("default", code)
        self._sent = blake3()

    async def run(self, sample: Path) -> Figures:
        """Leaves three nodes dead. Raises FullrankError if other bytes come back."""
        await self._revive()
        self._narrate(self._code)
        up = await self._upload(sample)
        layout = await self._layout()
        size, extents = layout["size"], layout["extents"]
        stored = sum(extent["piece_size"] * len(extent["pieces"]) for extent in extents)
        down = await self._download(size)
        self._narrate(f"  Stored as {human_size(stored)} of pieces, and read back: identical.")

        if extents and self._code.startswith("mds"):
            await self._corrupt_relay()

        (victim,) = await self._kill_holders([0])
        job = await self._repair(victim, layout)
        rebuilt, sent = job["rebuilt_bytes"], job["helper_bytes"]
        self._narrate(
            f"  Killed node {self._cluster.node(victim).number} with SIGKILL. "
            f"Repair rebuilt {human_size(rebuilt)} from {human_size(sent)}."
        )

        # The rebuilt piece stays, so the next read also proves the repair.
        numbers = [self._cluster.node(node).number for node in await self._kill_holders([1, 2])]
        degraded = await self._download(size)
        self._narrate(f"  Killed nodes {numbers[0]} and {numbers[1]}, and read back: identical.")
        # Or the next round's repair would count this file's pieces too.
        await self._client.delete(self._remote.bucket, self._remote.key)
        return Figures(
            code=layout["code"],
            size=size,
            overhead=_ratio(stored, size),
            survives=layout["survives"],
            upload_mb_per_second=_ratio(size / 1e6, up),
            download_mb_per_second=_ratio(size / 1e6, down),
            degraded_mb_per_second=_ratio(size / 1e6, degraded),
            rebuilt_bytes=rebuilt,
            helper_bytes=sent,
            repair_traffic=_ratio(sent, rebuilt),
        )

    async def _corrupt_relay(self) -> None:
        job = await self._client.wait(
            await self._client.start_drill("corrupt-relay", None, self._code)
        )
        if problem := shortfall(job):
            raise FullrankError(f"The drill under {self._code} went wrong. {problem}")
        coded = job["runs"][0]
        self._narrate(
            f"  Had node {self._cluster.node(job['subject']).number} corrupt a repair that it "
            f"relays. {coded['link_code']} corrected "
            f"{counted(coded['corrected_transfers'], 'transfer')}, "
            f"and {coded['retried_transfers']} had to be sent again."
        )

    async def _revive(self) -> None:
        self._cluster.restart_nodes()
        deadline = time.monotonic() + _REJOIN_SECONDS
        while absent := [node for node in await self._client.nodes() if node["state"] != "up"]:
            if time.monotonic() > deadline:
                raise FullrankError(f"Node {absent[0]['id']} is down: {absent[0]['problem']}")
            await asyncio.sleep(_POLL_SECONDS)

    async def _layout(self) -> Document:
        return await self._client.layout(self._remote.bucket, self._remote.key)

    async def _upload(self, sample: Path) -> float:
        """Return the seconds that it took."""

        def on_chunk(chunk: bytes) -> None:
            self._sent.update(chunk)
            advance(len(chunk))

        with sample.open("rb") as source, progress_bar("  Up", sample.stat().st_size) as advance:
            name, began = str(sample), time.perf_counter()
            await upload(
                self._client, source, self._remote, name=name, code=self._code, on_chunk=on_chunk
            )
            return time.perf_counter() - began

    async def _download(self, size: int) -> float:
        """Compare the file with what was sent, and return the seconds that it took."""
        received = blake3()
        with progress_bar("  Down", size) as advance:
            began = time.perf_counter()
            async with self._client.get(self._remote.bucket, self._remote.key) as (_, chunks):
                async for chunk in chunks:
                    received.update(chunk)
                    advance(len(chunk))
            seconds = time.perf_counter() - began
        if received.digest() != self._sent.digest():
            raise FullrankError(f"The bytes read under {self._code} differ from those stored.")
        return seconds

    async def _kill_holders(self, pieces: Sequence[int]) -> list[str]:
        """Kill the nodes that hold these pieces, or any nodes if the file has none."""
        if extents := (await self._layout())["extents"]:
            victims = [extents[0]["pieces"][index]["node"] for index in pieces]
        else:
            victims = [self._cluster.nodes[index].id for index in pieces]
        for victim in victims:
            self._cluster.kill_node(self._cluster.node(victim))
        return victims

    async def _repair(self, victim: str, layout: Document) -> Document:
        pieces = [piece for extent in layout["extents"] for piece in extent["pieces"]]
        lost = sum(piece["node"] == victim for piece in pieces)
        with count_bar("  Repair") as show:
            job = await self._client.repair(None, lambda job: show(job["rebuilt_pieces"], lost))
        if job["error"] or job["rebuilt_pieces"] != lost:
            cause = job["error"] or f"It rebuilt {job['rebuilt_pieces']} pieces, not {lost}."
            raise FullrankError(f"The repair under {self._code} went wrong. {cause}")
        return job


def _ratio(amount: float, per: float) -> float | None:
    return amount / per if amount and per else None


def prepare_sample(file: str | None, scratch: Path) -> Path:
    """Return a file that can be read again for each code. Raises OSError if `file` cannot."""
    copy = scratch / "sample"
    if file is None:
        with tarfile.open(copy, "w") as archive:
            archive.add(Path(sysconfig.get_path("stdlib")).resolve(), "stdlib", filter=_wanted)
        return copy
    with reading(file) as source:
        if file != "-" and bytes_left(source):
            return Path(file)
        with copy.open("wb") as sink:
            shutil.copyfileobj(source, sink)
    return copy


def _wanted(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    return None if PurePosixPath(member.name).name in _LEFT_OUT else member
