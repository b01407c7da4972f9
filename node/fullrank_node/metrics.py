"""A node's /metrics. docs/metrics.md lists them."""

from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import Metric

from fullrank import kernel
from fullrank.errors import FullrankError
from fullrank_node.metering import RequestMeter, build_info, gauge
from fullrank_node.store import Store


def collect(store: Store, meter: RequestMeter, release: str) -> Iterator[Metric]:
    yield build_info(release, kernel.describe())
    yield from meter.collect()
    space = None
    # Without its directory, the figures would be those of the disk below the mount point.
    with suppress(FullrankError, OSError):
        store.require_present()
        space = store.pieces.space()
    yield gauge(
        "fullrank_disk_failing",
        "1 if the data directory is gone, or takes no writes.",
        space is None or bool(store.health.problem),
    )
    if space:
        yield gauge("fullrank_disk_free_bytes", "The room for more pieces.", space[0])
        yield gauge("fullrank_disk_size_bytes", "The size of the file system.", space[1])
