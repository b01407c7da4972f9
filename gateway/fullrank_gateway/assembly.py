"""Putting a gateway's services together."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fullrank_gateway.api.services import Services
from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.database import FILE_NAME
from fullrank_gateway.cluster import open_cluster
from fullrank_gateway.cluster.roll import Roll
from fullrank_gateway.credentials import Credentials
from fullrank_gateway.healing import Healer, Janitor, Jobs
from fullrank_gateway.healing.backup import Backups
from fullrank_gateway.healing.status import Monitor
from fullrank_gateway.objects import Buckets, Committer, Files, Leases
from fullrank_gateway.settings import GatewaySettings
from fullrank_node.access import Access
from fullrank_node.settings import node_url


@asynccontextmanager
async def open_services(
    settings: GatewaySettings, credentials: Credentials, access: Access
) -> AsyncIterator[Services]:
    """The caller owns the data directory. Raises SetupError or NewerFormatError."""
    urls, tuning = [node_url(text) for text in settings.nodes], settings.tuning
    async with AsyncExitStack() as stack:
        catalog = await stack.enter_async_context(
            open_catalog(settings.catalog_url or settings.data / FILE_NAME)
        )
        cluster = await stack.enter_async_context(
            open_cluster(catalog, urls, access, tuning, Roll(settings.data))
        )
        leases = Leases(catalog, tuning.garbage_delay)
        committer = Committer(cluster, leases)
        janitor = Janitor(cluster, leases)
        cluster.on_return = committer.on_shortfall = janitor.wake
        committer.on_unrecorded = janitor.doubt_records
        await stack.enter_async_context(janitor.running())
        files, jobs = Files(cluster, committer, leases), Jobs(catalog)
        stack.push_async_callback(jobs.close)
        healer = Healer(cluster, files, janitor, jobs)
        await stack.enter_async_context(healer.running())
        yield Services(
            credentials=credentials,
            cluster=cluster,
            files=files,
            buckets=Buckets(cluster, committer),
            janitor=janitor,
            healer=healer,
            jobs=jobs,
            monitor=Monitor(cluster, janitor, healer),
            backups=Backups(catalog, settings.data),
        )
