"""Prometheus metrics. Every label comes from a fixed set or from the model, whatever callers send."""

import struct
import time
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Literal

import msgspec
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from abslope.model.model import Model
from abslope_service.monitoring.logs import log_writer
from abslope_service.monitoring.shared import WorkerFile

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
COUNTERS = {
    "requests": ("Requests answered.", "method", "route", "status"),
    "failed_requests": ("Requests answered with a status of 500 or more.",),
    "predictions": ("Records predicted, over all routes.",),
    "prediction_warnings": ("Records answered with a warning.",),
    "refused_records": ("Records that got an error in place of an answer.",),
    "model_load_failures": ("Times that the model that should be live could not be had.",),
    "worker_starts": ("Workers started, replacements included.",),
    "log_lines_dropped": ("Log lines that standard error did not take.",),
}
"""Each counter's name gives its help text, followed by its labels."""
_BUCKET, _TOTAL_SECONDS, _STARTED = "bucket", "seconds", "started"
_FILE_BYTES = 64 * 1024
_FRAME = struct.Struct("<II")
"""A worker's counts start with their length and checksum, so that a half-written file is noticed."""

Counts = dict[tuple[str | int, ...], float]
"""A key is a counter's name, followed by the values of its labels."""


class Metrics:
    """With several workers, each keeps its counts in the folder `shared` and a scrape adds them up."""

    def __init__(self, shared: Path | None) -> None:
        self._counters: dict[str, tuple[str, ...]] = dict(COUNTERS)
        self._counts: Counts = defaultdict(float)
        self._file = WorkerFile(shared, "metrics", _FILE_BYTES, "metrics_unshared") if shared else None
        self._last_shared = b""
        self._others: dict[Path, Counts] = {}
        self._counts[_STARTED,] = time.time()
        self.count("worker_starts")
        self.declare("cds_feedback", "Feedback on cards.", "outcome", ("accepted", "overridden"))

    def declare(self, name: str, help_text: str, label: str, values: Iterable[str]) -> None:
        """Add a counter. Its series start at 0, so that Prometheus sees the first rise."""
        self._counters[name] = (help_text, label)
        for value in values:
            self.count(name, 0, value)

    def count(self, name: str, number: int = 1, *labels: str) -> None:
        self._counts[name, *labels] += number

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        counts = self._counts
        counts["requests", method, route, status] += 1
        counts[_BUCKET, route, bisect_left(SECONDS, seconds)] += 1
        counts[_TOTAL_SECONDS, route] += seconds
        if status >= 500:
            self.count("failed_requests")

    def count_feedback(self, outcome: Literal["accepted", "overridden"], cards: int = 1) -> None:
        self.count("cds_feedback", cards, outcome)

    def share(self) -> None:
        if self._file:
            content = msgspec.msgpack.encode(self._own())
            if content != self._last_shared or self._file.failing:
                self._file.write(_FRAME.pack(len(content), zlib.crc32(content)) + content)
                self._last_shared = content

    def scrape(self, gauges: Iterable[Metric]) -> bytes:
        """The counts of all workers, and gauges as the worker that answers the scrape sees them."""
        total: Counts = defaultdict(float)
        workers = [self._own(), *self._read_others()]
        for counts in workers:
            for key, value in counts.items():
                total[key] += value
        started = min(counts[_STARTED,] for counts in workers)
        start = gauge("start_time_seconds", "When the server's first worker started.", started)
        return generate_latest(_Families([*self._counter_families(total), _durations(total), start, *gauges]))

    def _own(self) -> Counts:
        return {**self._counts, ("log_lines_dropped",): log_writer.dropped}

    def _read_others(self) -> Iterable[Counts]:
        """Keep the last counts of a file that cannot be read, since a falling sum looks like a restart."""
        for path in self._file.others() if self._file else ():
            with suppress(OSError, struct.error):
                content = path.read_bytes()
                length, checksum = _FRAME.unpack_from(content)
                content = content[_FRAME.size :][:length]
                if length and zlib.crc32(content) == checksum:
                    self._others[path] = msgspec.msgpack.decode(content)
        return self._others.values()

    def _counter_families(self, total: Counts) -> Iterator[Metric]:
        for name, (help_text, *labels) in self._counters.items():
            family = CounterMetricFamily(f"abslope_{name}", help_text, labels=labels)
            for key in [key for key in total if key[0] == name] if labels else [(name,)]:
                family.add_metric([str(label) for label in key[1:]], total.get(key, 0))
            yield family


class _Families(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _durations(total: Counts) -> Metric:
    family = HistogramMetricFamily("abslope_request_duration_seconds", "Time to answer.", labels=["route"])
    bounds = [*(str(float(bound)) for bound in SECONDS), "+Inf"]
    for route in [key[1] for key in total if key[0] == _TOTAL_SECONDS]:
        counts = accumulate(total.get((_BUCKET, route, index), 0) for index in range(len(bounds)))
        family.add_metric([str(route)], list(zip(bounds, counts, strict=True)), total[_TOTAL_SECONDS, route])
    return family


def gauge(name: str, help_text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"abslope_{name}", help_text, float(value))


def gauges_by(label: str, name: str, help_text: str, values: Iterable[tuple[str, float | None]]) -> Metric:
    """A figure that is None has no series."""
    family = GaugeMetricFamily(f"abslope_{name}", help_text, labels=[label])
    for key, value in values:
        if value is not None:
            family.add_metric([key], value)
    return family


def model_gauges(model: Model | None, *, refused: bool, named: bool) -> Iterator[Metric]:
    yield gauge("ready", "1 once a model is loaded.", model is not None)
    yield gauge("model_load_failing", "1 while the model that should be live is refused or lost.", refused)
    if model is not None and named:
        info = GaugeMetricFamily("abslope_model_info", "The live model.", labels=("version", "synthetic"))
        info.add_metric((model.version, str(model.synthetic).lower()), 1)
        yield info
