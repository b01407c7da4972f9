"""What the metrics of gateways and nodes share: requests, the process, and Prometheus's format."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

MEDIA_TYPE = CONTENT_TYPE_PLAIN_0_0_4
# The operation of a request that was refused before it had one.
UNKNOWN = "unknown"
SECONDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)

# By a tuple of the labels' values, or by the value of a single label.
Values = Mapping[Any, float]

# They would add a series to each counter, which this format has no use for.
disable_created_metrics()  # type: ignore[no-untyped-call]
_PROCESS = ProcessCollector(registry=None)


class RequestMeter:
    """`scope` names the labels that all its metrics have. No label may come from a client."""

    def __init__(self, prefix: str, scope: Sequence[str] = ()) -> None:
        each = [*scope, "operation"]
        self._requests = Counter(
            f"{prefix}_requests", "Requests that have ended.", [*each, "status"], registry=None
        )
        self._durations = Histogram(
            f"{prefix}_request_duration_seconds",
            "From a request's head to the end of its answer.",
            each,
            registry=None,
            buckets=SECONDS,
        )
        self.in_flight = Gauge(
            f"{prefix}_requests_in_flight", "Requests under way.", scope, registry=None
        )
        self.received = Counter(
            f"{prefix}_received_bytes", "The bodies of requests.", scope, registry=None
        )
        self.sent = Counter(f"{prefix}_sent_bytes", "The bodies of answers.", scope, registry=None)
        # To look a series up costs more than to add to it.
        self._count_of = cache(self._requests.labels)
        self._duration_of = cache(self._durations.labels)

    def note(self, *labels: str, status: int, seconds: float) -> None:
        """`labels` are the scope's and the operation. Status 0 is a request with no answer."""
        self._count_of(*labels, status or "none").inc()
        self._duration_of(*labels).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        for metric in (self._requests, self._durations, self.in_flight, self.received, self.sent):
            yield from metric.collect()


def gauge(name: str, meaning: str, values: float | Values, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(name, meaning, labels=labels), values)


def counter(name: str, meaning: str, values: float | Values, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(name, meaning, labels=labels), values)


def build_info(version: str, kernel: str) -> Metric:
    meaning = "1, with the release and the kernel of this process."
    return gauge("fullrank_build_info", meaning, {(version, kernel): 1}, "version", "kernel")


def render(metrics: Iterable[Metric]) -> bytes:
    return generate_latest(_Given([*metrics, *_PROCESS.collect()]))


@dataclass
class _Given(Collector):
    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: float | Values) -> Metric:
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family
