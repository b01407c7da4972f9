"""Proving the catalog's kept totals right, and correcting them. It is a part of each scrub.

The totals are a witness too: if all the rows of a file vanish together, nothing else in the catalog
shows it. So they are first only compared, and are corrected once they show no such loss.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from fullrank_gateway.catalog import Catalog
from fullrank_gateway.catalog.totals import folding, lookup_columns, recount
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_gateway.healing.report import Report
from fullrank_gateway.objects.code_choice import count

log = logging.getLogger("fullrank.healing")

Result = TypeVar("Result")

# A check that nobody waits for rests this many times as long as it works.
_REST_FACTOR = 3
_PAGED_CHECKS: tuple[tuple[str, Callable[..., tuple[int, Any]], object], ...] = (
    ("node sets of files", lookup_columns.check_versions, ""),
    ("holder sets of commit records", lookup_columns.check_records, b""),
    *(
        ("flags of totals", partial(folding.check_flags, kind=kind), b"")
        for kind in (Kind.NODE_SET, Kind.LAYOUT, Kind.HOLDER_SET)
    ),
)


class TotalsCheck:
    """Run it only once the rows have been found sound. It takes about `rows` in each snapshot."""

    def __init__(
        self, catalog: Catalog, report: Report, *, paced: bool, rows: int = 10_000
    ) -> None:
        self._catalog = catalog
        self._report = report
        self._rest_factor = _REST_FACTOR if paced else 0
        self._rows = rows

    async def run(self) -> None:
        """Raises CatalogDamagedError if rows have gone missing."""
        for what, check, position in _PAGED_CHECKS:
            while position is not None:
                wrong, following = await self._paced(self._catalog.read(check, position))
                if wrong:
                    wrong, following = await self._catalog.write_upkeep(check, position, mend=True)
                    self._note(wrong, what)
                position = following
        # For each kind that differs, how many more items its totals have than the rows.
        surplus = await self._compare()
        self._require_no_loss(surplus)
        for stage in recount.STAGES if surplus else ():
            await self._correct(stage)

    async def _compare(self) -> Counter[Kind]:
        surplus: Counter[Kind] = Counter()
        for stage in recount.STAGES:
            position: int | None = recount.START
            while position is not None:
                differences, position, _ = await self._slice(stage, position)
                for kind, sums in differences.sums.items():
                    surplus[kind] -= sum(items for items, _, _ in sums.values())
        return surplus

    def _require_no_loss(self, surplus: Counter[Kind]) -> None:
        """One wrong total is no evidence, but a lost record is missed by two kinds of them."""
        if surplus[Kind.HOLDER_SET] > 0 and surplus[Kind.RECORD_RANGE] > 0:
            damage = self._catalog.damage
            damage.hides_files |= surplus[Kind.LAYOUT] > 0 or surplus[Kind.USAGE] > 0
            lost = count(surplus[Kind.HOLDER_SET], "commit record")
            damage.note(cause := f"its totals show that it has lost {lost}")
            raise CatalogDamagedError(cause)

    async def _correct(self, stage: recount.Stage) -> None:
        position: int | None = recount.START
        while position is not None:
            found = await self._slice(stage, position)
            wrong = found.differences.sums
            if wrong and not await self._catalog.write_upkeep(recount.correct, found):
                continue
            for kind, sums in wrong.items():
                self._note(len(sums), f"totals of the kind {kind.name}")
            position = found.position

    async def _slice(self, stage: recount.Stage, after: int) -> recount.Slice:
        return await self._paced(self._catalog.read(recount.compare, stage, after, self._rows))

    async def _paced(self, work: Awaitable[Result]) -> Result:
        began = time.monotonic()
        result = await work
        await asyncio.sleep((time.monotonic() - began) * self._rest_factor)
        return result

    def _note(self, wrong: int, what: str) -> None:
        if wrong:
            self._report.corrected_totals += wrong
            log.warning("The scrub has corrected %d of the catalog's %s.", wrong, what)
