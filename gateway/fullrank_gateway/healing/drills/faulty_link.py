"""Rehearsing a repair through a faulty hop, with the link code and without. Nothing is kept."""

import time
from dataclasses import dataclass
from functools import partial

from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.links import LinkPolicy
from fullrank_gateway.errors import ConflictError
from fullrank_gateway.healing.drills.loss import choose_scratch
from fullrank_gateway.healing.repair.executor import Budget, OrderExecutor
from fullrank_gateway.healing.repair.extent_repair import ExtentRepair
from fullrank_gateway.healing.report import DrillRun, Report
from fullrank_gateway.objects.margins import margin
from fullrank_node.protocol.packets import LINK_CODES
from fullrank_node.protocol.wire import Tamper

FAULTS = {"corrupt-relay": Tamper(corrupt=1, recode=True), "lossy-link": Tamper(drop=1)}

_CANDIDATES = 2_000


@dataclass(frozen=True)
class DrillSetup:
    """Piece 0 of the extent is rebuilt, and `hop` is one of its helpers."""

    extent: PlacedExtent
    hop: Member


async def choose_setup(cluster: Cluster, code: str | None) -> DrillSetup:
    """Prefer a large extent that is repaired by a chain. Raises ConflictError."""
    await cluster.refresh_briefly()
    extents = await cluster.catalog.read(placed_extents.sample, code, _CANDIDATES)
    whole = [x for x in extents if margin(x, cluster.members) == x.shape[0].survives() > 0]
    whole = [x for x in whole if all(each.node in cluster.members for each in x.pieces)]
    if not whole:
        under = f" under {code}" if code else ""
        raise ConflictError(
            f"No file{under} is healthy and survives a loss, so there is no repair to drill."
        )
    extent = max(whole, key=lambda x: (x.shape[0].alpha == 1 and x.shape[0].k > 1, x.size))
    helpers = extent.shape[0].plan_repair([0]).helpers
    hop = cluster.members[extent.pieces[helpers[(len(helpers) - 1) // 2].index].node or ""]
    if not (hop.info and hop.info.allows_faults):
        raise ConflictError(
            f"Node {hop.id} was started without --allow-faults, so it cannot play the faulty hop. "
            "Run the drill with --sandbox."
        )
    return DrillSetup(extent, hop)


async def find_setup(cluster: Cluster, extent: str, hop: Member) -> DrillSetup:
    if found := (await cluster.catalog.read(placed_extents.current_extents, [extent])).get(extent):
        return DrillSetup(found, hop)
    raise ConflictError("The file that was picked for the drill has changed. Start it again.")


async def drill_link(
    cluster: Cluster, budget: Budget, setup: DrillSetup, fault: Tamper, report: Report
) -> None:
    """Repair once with the link code and once without. The report's totals are the first's."""
    extent, setting = setup.extent, cluster.links.setting
    victims = frozenset([extent.pieces[0].node or ""])
    report.total_pieces = 1
    for name, own in (
        (setting if setting in LINK_CODES else next(iter(LINK_CODES)), report),
        ("off", Report()),
    ):
        links = LinkPolicy(name, time.monotonic, quiet=True)
        executor = OrderExecutor(cluster, budget, own, victims, links, {setup.hop.id: fault})
        began = time.perf_counter()
        chooser = partial(choose_scratch, cluster, victims, 0)
        await ExtentRepair(executor, chooser).repair([extent.id])
        run = DrillRun(
            link_code=name,
            rebuilt_pieces=own.rebuilt_pieces,
            corrected_transfers=own.corrected_transfers,
            retried_transfers=own.retried_transfers,
            wire_bytes=own.wire_bytes,
            gateway_bytes=own.gateway_bytes,
            seconds=round(time.perf_counter() - began, 3),
            named=sorted({link.sender for link in own.links}),
        )
        report.runs.append(run)
        report.failed_pieces += not run.rebuilt_pieces
        report.advance(len(report.runs), 2)
    if not report.failed_pieces and report.runs[0].named != [setup.hop.id]:
        raise ConflictError(
            f"Node {setup.hop.id} damaged its transfers, and the checks named "
            f"{', '.join(report.runs[0].named) or 'no node'}."
        )
