"""Telling when the catalog lacks changes that have been made."""

import logging
from collections.abc import Mapping

from fullrank_gateway.catalog import Catalog, history
from fullrank_gateway.errors import UnavailableError
from fullrank_node.wire import Stamp

log = logging.getLogger("fullrank.cluster")

REBUILD_ADVICE = "Stop every gateway and run `fullrank catalog rebuild`."


class Witness:
    """What one run of a gateway knows of the cluster's history."""

    def __init__(self, catalog: Catalog, state: history.State, start: Stamp) -> None:
        self._catalog = catalog
        self.run = start.run
        # The latest change that it knows of, which goes to the nodes with each record.
        self.stamp = start
        # For each run, the latest change that the catalog is known to have had.
        self._seen = {start.run: start.number}
        # Why the catalog may not know every file.
        self.behind: str | None = None
        if state.behind:
            self.fall_behind(state.behind)

    @property
    def own(self) -> Stamp:
        """The latest change of this run."""
        return Stamp(self._seen[self.run], self.run)

    def note(self, stamp: Stamp) -> None:
        """The catalog has this change."""
        self._seen[stamp.run] = max(stamp.number, self._seen.get(stamp.run, 0))
        self.stamp = max(self.stamp, stamp)

    def require_current(self) -> None:
        if self.behind:
            raise UnavailableError(self.behind)

    async def hear(self, node: str, stamp: Stamp) -> None:
        """Check the latest change that a node has seen."""
        if not self.behind and stamp.number > self._seen.get(stamp.run, 0):
            await self._check({stamp.run: stamp.number}, f"Node {node}")

    async def review(self) -> None:
        """A shared catalog can be restored, or found to be behind, while this gateway runs."""
        if not self.behind:
            await self._check(dict(self._seen), "A gateway")

    def fall_behind(self, evidence: str) -> None:
        self._refuse(f"The catalog is behind the nodes. {evidence} {REBUILD_ADVICE}")

    async def _check(self, changes: Mapping[str, int], source: str) -> None:
        state, reached = await self._catalog.read(history.reach, [self.run, *changes])
        for run, number in changes.items():
            if number > max(reached.get(run, 0), state.floor):
                evidence = f"{source} has seen change {number}, and it has not."
                self.fall_behind(evidence)
                await self._catalog.write(history.mark_behind, evidence)
                return
            self._seen[run] = max(number, reached.get(run, 0), self._seen.get(run, 0))
        if state.behind:
            self.fall_behind(state.behind)
        elif self.run not in reached:
            self._refuse("The catalog was replaced while this gateway ran. Start it again.")

    def _refuse(self, reason: str) -> None:
        if not self.behind:
            self.behind = reason
            log.error("%s", reason)
