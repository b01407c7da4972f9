"""Telling the catalog of the pieces that a long upload has stored so far.

A sweep lists each range of names in which a node has a piece that the catalog does not know. The
extents of one large upload lie in every range, so each sweep would list all that the cluster holds.
The upload therefore enters its pieces as strays itself, which is all that the sweep would do.
"""

import asyncio
from contextlib import suppress

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.layout import garbage
from fullrank_runtime.tasks import stop


class UncommittedPieces:
    """Each is a node and a piece's name. Whatever fails here is put right by the next sweep."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._pieces: list[tuple[str, str]] = []
        self._entered = 0
        self._entering: asyncio.Task[None] | None = None

    def add(self, pieces: list[tuple[str, str]]) -> None:
        """It works in the background, so that a slow catalog does not hold up the upload."""
        self._pieces += pieces
        if self._entering is None or self._entering.done():
            self._entering = asyncio.create_task(self._enter())

    async def forget(self) -> None:
        """Call once they are committed. Those of a failed upload go with its garbage."""
        if self._entering:
            await self._entering
            with suppress(FullrankError):
                await self._catalog.write_alongside(garbage.forget_strays, self._pieces)

    async def close(self) -> None:
        if self._entering:
            await stop([self._entering])

    async def _enter(self) -> None:
        with suppress(FullrankError):
            while new := self._pieces[self._entered :]:
                await self._catalog.write_alongside(garbage.add_strays, new, self._catalog.time())
                self._entered += len(new)
