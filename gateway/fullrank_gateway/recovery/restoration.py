"""Replacing a stopped gateway's catalog with one that is made from what the nodes hold."""

import secrets
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from fullrank.disk import owning, sync_directory
from fullrank.errors import FullrankError
from fullrank_gateway.access.resealing import erase_from_old_catalogs
from fullrank_gateway.catalog import Catalog, open_catalog
from fullrank_gateway.catalog.clock import SYSTEM_CLOCK, WallClock
from fullrank_gateway.catalog.engine import sqlite
from fullrank_gateway.catalog.engine.database import FILE_NAME
from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.catalog.upkeep import moving
from fullrank_gateway.cluster.known_nodes import KnownNodes
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_gateway.progress import Progress, Step, unwatched
from fullrank_gateway.recovery.node_search import SearchHints, search_nodes
from fullrank_gateway.recovery.rebuild import Rebuild, Restored
from fullrank_gateway.settings import Tuning
from fullrank_node.client.session import open_session
from fullrank_node.protocol.access import Access
from fullrank_node.protocol.urls import node_url
from fullrank_runtime.threads import in_thread


async def rebuild_catalog(
    directory: Path,
    urls: Sequence[str],
    access: Access,
    tuning: Tuning | None = None,
    *,
    backup: Path | None = None,
    catalog_url: str | None = None,
    wall_clock: WallClock = SYSTEM_CLOCK,
    progress: Progress = unwatched,
) -> Restored:
    """Replace a stopped gateway's catalog. It changes no piece or record, and keeps the old one.

    Besides those at `urls`, it asks the nodes that the directory, the old catalog, the
    `backup` or another node knows of.
    """
    tuning = tuning or Tuning()
    draft = directory / f"{FILE_NAME}.new"
    async with AsyncExitStack() as stack:
        stack.enter_context(owning(directory))
        shared = None
        if catalog_url:
            shared = await stack.enter_async_context(
                open_catalog(catalog_url, wall_clock=wall_clock)
            )
            await moving.await_unused(shared, tuning.gateway_timeout)
        else:
            moving.require_not_moved(directory)
        session = await stack.enter_async_context(open_session(access))
        progress(Step("Finding the nodes"))
        search = await search_nodes(session, await _leads(directory, urls, backup, shared), tuning)
        keyring = Keyring(access, search.cluster)
        sqlite.move(draft, None)
        async with open_catalog(draft, wall_clock=wall_clock) as catalog:
            rebuild = Rebuild(catalog, directory, session, search, keyring, tuning, progress)
            report = await rebuild.run()
        if shared:
            report.old_catalog = await _install_shared(draft, shared, tuning, progress)
        else:
            report.old_catalog = await in_thread(_install, draft, directory / FILE_NAME)
        await erase_from_old_catalogs(directory, keyring)
    return report


async def _leads(
    directory: Path, urls: Sequence[str], backup: Path | None, shared: Catalog | None
) -> SearchHints:
    in_backup = await in_thread(sqlite.read_nodes, backup) if backup else []
    # Later sources are newer, and so replace what earlier ones say of a node.
    at_hand: list[Node] = []
    with suppress(FullrankError):
        at_hand += await in_thread(sqlite.read_nodes, directory / FILE_NAME)
    if shared:
        with suppress(CatalogDamagedError):
            at_hand += await shared.read(nodes.all_nodes)
    newest = {node.id: node for node in at_hand} | KnownNodes(directory).nodes
    return SearchHints([node_url(text) for text in urls], in_backup, list(newest.values()))


def _install(draft: Path, place: Path) -> str | None:
    aside, existed = _aside(place.parent), place.exists()
    # Also a journal that has lost its database: SQLite would apply it to the new one.
    sqlite.move(place, aside)
    sqlite.move(draft, place)
    sync_directory(place.parent)
    return str(aside) if existed else None


async def _install_shared(
    draft: Path, shared: Catalog, tuning: Tuning, progress: Progress
) -> str | None:
    aside = await _keep_copy(shared, _aside(draft.parent), progress)
    async with open_catalog(draft) as new:
        await moving.copy(
            new,
            shared,
            lambda old, _: moving.require_unused(old, shared.time() - tuning.gateway_timeout),
            progress,
        )
    sqlite.move(draft, None)
    return str(aside) if aside else None


async def _keep_copy(shared: Catalog, aside: Path, progress: Progress) -> Path | None:
    """Export the old catalog, unless it is blank or too damaged to read."""

    def report(step: Step) -> None:
        progress(step._replace(doing=f"{step.doing} (old)"))

    try:
        if await shared.read(history.is_blank):
            return None
        await moving.export(shared, aside, report)
    except BaseException as error:
        # Half a copy would pass for an old catalog.
        sqlite.move(aside, None)
        if isinstance(error, CatalogDamagedError):
            return None
        raise
    sync_directory(aside.parent)
    return aside


def _aside(directory: Path) -> Path:
    return directory / f"{FILE_NAME}.{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
