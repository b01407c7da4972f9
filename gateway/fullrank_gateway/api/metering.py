"""Counting the requests of REST and S3."""

from collections.abc import Iterator
from functools import cache

from prometheus_client import Histogram
from prometheus_client.core import Metric

from fullrank_node.metering import SECONDS, RequestMeter


class Meter(RequestMeter):
    def __init__(self) -> None:
        super().__init__("fullrank_gateway", ["api"])
        self.waits = Histogram(
            "fullrank_gateway_request_wait_seconds",
            "From the last byte that was read of a request to the head of its answer.",
            ["api", "operation"],
            registry=None,
            buckets=SECONDS,
        )

    def collect(self) -> Iterator[Metric]:
        yield from super().collect()
        yield from self.waits.collect()


class ApiMeter:
    """Bytes count as they move, or an hour's upload would show as one burst at its end."""

    def __init__(self, meter: Meter, api: str) -> None:
        self.in_flight = meter.in_flight.labels(api)
        self.received = meter.received.labels(api)
        self.sent = meter.sent.labels(api)
        self._meter = meter
        self._api = api
        self._waits = cache(meter.waits.labels)

    def note_wait(self, operation: str, seconds: float) -> None:
        self._waits(self._api, operation).observe(seconds)

    def note_end(self, operation: str, status: int, seconds: float) -> None:
        self._meter.note(self._api, operation, status=status, seconds=seconds)
