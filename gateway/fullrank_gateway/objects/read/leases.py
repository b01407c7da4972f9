"""Keeping a replaced version's pieces for as long as something still needs them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.layout import garbage


class Leases:
    """The versions that this gateway is reading.

    To write each lease to the catalog would add a sync to every read. Instead, a replaced version
    always stays for `delay` seconds, and `renew` extends that for the versions that are still held.
    """

    def __init__(self, catalog: Catalog, delay: float) -> None:
        self._catalog = catalog
        self._delay = delay
        self._held: dict[str, int] = {}

    @contextmanager
    def hold(self, *versions: str) -> Iterator[None]:
        held = self._held
        for version in versions:
            held[version] = held.get(version, 0) + 1
        try:
            yield
        finally:
            for version in versions:
                if others := held.pop(version) - 1:
                    held[version] = others

    @property
    def held(self) -> list[str]:
        return list(self._held)

    async def renew(self) -> None:
        if self._held:
            until = self._catalog.time() + self._delay
            await self._catalog.write_upkeep(garbage.extend_leases, self.held, until)
