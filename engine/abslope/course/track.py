"""The records of a series at each of its times, and the points that their answers make."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from abslope.checkpoint import checkpoint
from abslope.course.results import CoursePoint
from abslope.course.series import Sample, Series
from abslope.errors import LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.model.results import Interval

MAX_POINTS = 500
_MOST_VALUES = 4_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CALENDAR = datetime(1, 1, 1, tzinfo=UTC).timestamp(), datetime(9999, 12, 31, tzinfo=UTC).timestamp()


class Track:
    def __init__(self, series: Series, times: Iterable[float]) -> None:
        self.times = sorted(set(times))
        if len(self.times) * len(series.latest.record) > _MOST_VALUES:
            raise LimitError(
                f"the times × the inputs given are over the limit of {_MOST_VALUES:,}", field="readings"
            )
        self.used: set[Sample] = set()
        distinct: dict[frozenset[tuple[str, object]], int] = {}
        self._rows = []
        for record, samples in series.over_time(self.times):
            checkpoint()
            self._rows.append(distinct.setdefault(frozenset(record.items()), len(distinct)))
            self.used.update(samples.values())
        self.records = [dict(items) for items in distinct]
        """Each is here once, since a monitor often repeats itself."""

    def figures(self, model: Model, options: PredictOptions) -> list[list[float]]:
        encoded = model.reader.read(self.records, ignore=options.ignore)
        return point_figures(model.forecast(encoded, point_options(options))) if self.records else []

    def points(self, model: Model, figures: Sequence[list[float]], level: float) -> list[CoursePoint]:
        """Make the course from the `point_figures` of the records."""
        rows = [figures[row] for row in self._rows]
        points = []
        for index in _thinned(rows):
            prediction, lower, upper, *risks = rows[index]
            risk_below = dict(zip(model.risk_names, risks, strict=True))
            time = utc_text(self.times[index])
            points.append(CoursePoint(time, prediction, Interval(level, lower, upper), risk_below))
        return points


def point_options(options: PredictOptions) -> PredictOptions:
    return replace(options, explain=False, distribution=False)


def point_figures(forecast: Forecast) -> list[list[float]]:
    columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
    figures: list[list[float]] = np.column_stack(columns).tolist()
    return figures


def utc_text(seconds: float) -> str:
    seconds = min(max(seconds, _CALENDAR[0]), _CALENDAR[1])
    return (_EPOCH + timedelta(seconds=seconds)).isoformat().replace("+00:00", "Z")


def _thinned(rows: list[list[float]]) -> Sequence[int]:
    """Keep both ends, the extremes of each figure, and the worst point of each of many equal runs."""
    if len(rows) <= MAX_POINTS:
        return range(len(rows))
    table = np.array(rows)
    prediction, risks = table[:, 0], table[:, 3:]
    kept = [
        0,
        len(rows) - 1,
        int(prediction.argmin()),
        int(prediction.argmax()),
        *risks.argmax(axis=0).tolist(),
    ]
    worst = risks[:, risks.shape[1] // 2] if risks.size else -prediction
    runs = np.array_split(np.arange(len(rows)), max(MAX_POINTS - len(kept), 1))
    return sorted({*kept, *(int(run[worst[run].argmax()]) for run in runs)})
