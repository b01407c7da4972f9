"""What a drill works on, and what it has to do."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from fullrank_cli.client import Document
from fullrank_cli.client.api import Client
from fullrank_cli.launcher import LocalCluster

_POLL_SECONDS = 0.1
# The repair queue's first few back-offs fit into this, on a busy machine too.
PATIENCE_SECONDS = 90


@dataclass(frozen=True, kw_only=True)
class Stage:
    cluster: LocalCluster
    client: Client
    bucket: str
    # How many pieces of an extent the code can lose.
    tolerance: int
    # The files that were stored before the harm, by key. The load reads them and changes none.
    stock: Mapping[str, bytes]
    narrate: Callable[[str], None]

    async def layout(self, key: str) -> Document:
        return await self.client.layout(self.bucket, key)

    async def heals(self) -> bool:
        """Wait until no piece is lacking. Give up if a file is lost, or it takes too long."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            status = await self.client.status()
            is_over = status["unreadable_files"] or not status["degraded_files"]
            # A job's figures are whole only once it has ended.
            if is_over and not any(map(_is_repairing, await self.client.jobs())):
                return not status["unreadable_files"]
            await asyncio.sleep(_POLL_SECONDS)
        return False


class Harm(Protocol):
    async def inflict(self) -> int:
        """Do the harm, and return how many pieces it hit."""

    async def respond(self) -> None:
        """Do what an operator would have to, if anything."""

    async def audit(self, jobs: list[Document]) -> list[str]:
        """Say what is still wrong, given the jobs that have run since the harm."""


def _is_repairing(job: Document) -> bool:
    return bool(job["state"] == "running" and job["kind"] == "repair")
