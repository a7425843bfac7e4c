"""The ledger's scores as metrics. deploy/prometheus/alerts.yml is written against these."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import Metric

from abslope.evaluation.live import Verdict
from abslope.scoring.alarm_codes import AlarmCode
from abslope_service.ledger.performance import Scores
from abslope_service.monitoring.drift import MIN_RECORDS
from abslope_service.monitoring.metrics import gauge, gauges_by

MAX_LEVEL_SERIES = 5
"""Callers choose the level, so only the commonest get a series."""
_PER_THRESHOLD = {
    "expected": "The sum of the risks below the threshold.",
    "observed": "The true values below the threshold.",
    "auc": "The area under the ROC curve.",
    "brier": "The mean squared error of the risks.",
    "slope": "The calibration slope; 1 is ideal.",
}


def performance_gauges(scores: Scores) -> Iterator[Metric]:
    figures, alarm = scores.report, scores.report.alarm
    states = ((status, status == figures.status) for status in get_args(Verdict))
    yield gauges_by("status", "performance_status", "1 for the sequential test's verdict.", states)
    codes = ((code, alarm is not None and code == alarm.code) for code in get_args(AlarmCode))
    yield gauges_by("code", "performance_alarm", "1 for the kind of change that raised an alarm.", codes)
    if alarm:
        yield gauge("performance_alarm_since_seconds", "When the change began.", alarm.since.timestamp())
    yield gauge("performance_answers", "Patients answered in the window.", figures.answered_patients)
    yield gauge("performance_rows", "Outcomes scored in the window.", figures.rows)
    # The error of a few answers would give away their true values.
    if figures.rows < MIN_RECORDS or figures.rmse is None or figures.bias is None:
        return
    yield gauge("performance_rmse", "The root mean square of prediction less truth.", figures.rmse)
    yield gauge("performance_bias", "The mean of prediction less truth.", figures.bias)
    levels = [(level, f"{level:g}", rows) for level, rows in Counter(scores.levels).most_common()]
    coverage = {name: figures.coverage[name] for _, name, _ in levels[:MAX_LEVEL_SERIES]}
    yield gauges_by(
        "level", "performance_coverage", "The share of true values in the interval.", coverage.items()
    )
    expected = sum(rows * (1 - level) for level, _, rows in levels)
    observed = sum(round(rows * (1 - figures.coverage[name])) for _, name, rows in levels)
    yield gauge("performance_misses_expected", "True values that the intervals should miss.", expected)
    yield gauge("performance_misses_observed", "True values that the intervals did miss.", observed)
    for name, help_text in _PER_THRESHOLD.items():
        values = ((threshold, getattr(each, name)) for threshold, each in figures.thresholds.items())
        yield gauges_by("threshold", f"performance_{name}", help_text, values)
