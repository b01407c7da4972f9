"""What the metrics of gateways and nodes share: requests, the process, and Prometheus's format."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

MEDIA_TYPE = CONTENT_TYPE_PLAIN_0_0_4
# The operation of a request that was refused before it had one.
UNKNOWN = "unknown"
SECONDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)

# By a tuple of the labels' values, or by the value of a single label.
Values = Mapping[Any, float]
Labels = tuple[str, ...]

# They would add a series to each counter, which this format has no use for.
disable_created_metrics()  # type: ignore[no-untyped-call]
_PROCESS = ProcessCollector(registry=None)


class Timings:
    """A histogram for one thread. The library's takes two locks and a search for each request."""

    def __init__(self, name: str, meaning: str, labels: Sequence[str]) -> None:
        self._described = name, meaning
        self._labels = labels
        self._counts: dict[Labels, list[int]] = defaultdict(lambda: [0] * (len(SECONDS) + 1))
        self._sums: dict[Labels, float] = defaultdict(float)

    def note(self, labels: Labels, seconds: float) -> None:
        self._counts[labels][bisect_left(SECONDS, seconds)] += 1
        self._sums[labels] += seconds

    def collect(self) -> Metric:
        family = HistogramMetricFamily(*self._described, labels=self._labels)
        bounds = [*(str(float(bound)) for bound in SECONDS), "+Inf"]
        for labels, counts in self._counts.items():
            buckets = list(zip(bounds, accumulate(counts), strict=True))
            family.add_metric(labels, buckets, self._sums[labels])
        return family


class RequestMeter:
    """`scope` names the labels that all its metrics have. No label may come from a client."""

    def __init__(self, prefix: str, scope: Sequence[str] = ()) -> None:
        self._prefix = prefix
        self._labels = [*scope, "operation"]
        self._requests: dict[tuple[Labels, int], int] = defaultdict(int)
        self._durations = Timings(
            f"{prefix}_request_duration_seconds",
            "From a request's head to the end of its answer.",
            self._labels,
        )
        self.in_flight = Gauge(
            f"{prefix}_requests_in_flight", "Requests under way.", scope, registry=None
        )
        self.received = Counter(
            f"{prefix}_received_bytes", "The bodies of requests.", scope, registry=None
        )
        self.sent = Counter(f"{prefix}_sent_bytes", "The bodies of answers.", scope, registry=None)

    def note(self, *labels: str, status: int, seconds: float) -> None:
        """`labels` are the scope's and the operation. Status 0 is a request with no answer."""
        self._requests[labels, status] += 1
        self._durations.note(labels, seconds)

    def collect(self) -> Iterator[Metric]:
        ended = {(*x, str(status or "none")): n for (x, status), n in self._requests.items()}
        name = f"{self._prefix}_requests"
        meaning = "Requests that have ended. The status is none if no answer was sent."
        yield counter(name, meaning, ended, *self._labels, "status")
        yield self._durations.collect()
        for metric in (self.in_flight, self.received, self.sent):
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
