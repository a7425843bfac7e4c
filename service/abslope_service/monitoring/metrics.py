"""Prometheus metrics. Every label comes from a fixed set, whatever callers send."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from abslope.model.model import Model

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Metrics:
    """With several workers, each keeps its counts in the folder `shared` and a scrape adds them up."""

    def __init__(self, shared: Path | None) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._scraped = CollectorRegistry()
        if shared:
            MultiProcessCollector(self._scraped, str(shared))  # type: ignore[no-untyped-call]
        own = None if shared else self._scraped
        self._requests = Counter(
            "abslope_requests", "Requests answered.", ("method", "route", "status"), registry=own
        )
        self._seconds = Histogram(
            "abslope_request_duration_seconds", "Time to answer.", ("route",), buckets=SECONDS, registry=own
        )
        self.predictions = Counter("abslope_predictions", "Records predicted, over all routes.", registry=own)
        self.warned = Counter("abslope_prediction_warnings", "Records answered with a warning.", registry=own)
        self._feedback = Counter("abslope_cds_feedback", "Feedback on cards.", ("outcome",), registry=own)
        self._series: dict[tuple[str, str, int], tuple[Counter, Histogram]] = {}

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        labels = (method, route, status)
        if (series := self._series.get(labels)) is None:
            series = self._series[labels] = (self._requests.labels(*labels), self._seconds.labels(route))
        series[0].inc()
        series[1].observe(seconds)

    def count_feedback(self, outcome: Literal["accepted", "overridden"], cards: int = 1) -> None:
        self._feedback.labels(outcome).inc(cards)

    def scrape(self, gauges: Iterable[Metric]) -> bytes:
        """The counts of all workers, and gauges as the worker that answers the scrape sees them."""
        return generate_latest(self._scraped) + generate_latest(_Gauges(gauges))


class _Gauges(Collector):
    def __init__(self, gauges: Iterable[Metric]) -> None:
        self._gauges = gauges

    def collect(self) -> Iterable[Metric]:
        return self._gauges


def model_gauges(model: Model | None, *, refused: bool, named: bool) -> Iterator[Metric]:
    yield GaugeMetricFamily("abslope_ready", "1 once a model is loaded.", float(model is not None))
    yield GaugeMetricFamily(
        "abslope_model_load_failing", "1 while the model that should be live is refused.", float(refused)
    )
    if model is not None and named:
        info = GaugeMetricFamily("abslope_model_info", "The live model.", labels=("version", "synthetic"))
        info.add_metric((model.version, str(model.synthetic).lower()), 1)
        yield info
