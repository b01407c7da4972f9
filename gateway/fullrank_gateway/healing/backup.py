"""A copy of the catalog, taken while the gateway works."""

import asyncio
import secrets
import shutil
from pathlib import Path
from typing import BinaryIO

from fullrank_gateway.catalog import Catalog, moving


class Backups:
    """A copy is made in a folder of the data directory, so that needs room for one."""

    def __init__(self, catalog: Catalog, directory: Path) -> None:
        self._catalog = catalog
        self._folder = directory / "outgoing"
        self._copying = asyncio.Lock()
        shutil.rmtree(self._folder, ignore_errors=True)

    async def open(self) -> BinaryIO:
        """Return a SQLite file that has no name, and so is gone once it is closed."""
        path = self._folder / secrets.token_hex(8)
        async with self._copying:
            self._folder.mkdir(exist_ok=True)
            try:
                await moving.export(self._catalog, path)
                return path.open("rb")
            finally:
                path.unlink(missing_ok=True)
