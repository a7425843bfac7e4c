"""The test of calibration: do a model's predictions, intervals and risks agree with what was observed?

Reports, the gate and the ledger differ only in their tolerances, and each words the results itself.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import Struct

from abslope.arrays import Floats
from abslope.scoring.metrics import AnsweredRows, calibration_slope, rmse
from abslope.scoring.uncertainty import PatientPool

CheckKind = Literal["bias", "coverage", "risk", "slope"]


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """How far a figure may be off before it matters. A figure whose tolerance is None is not checked."""

    bias: float | None = None
    """The mean error, as a share of the RMSE."""
    coverage: float | None = None
    """The share of rows inside an interval, against its level."""
    over_coverage: float | None = None
    """The same for an interval that holds too many, if that should differ from `coverage`."""
    risk: float | None = None
    """The gap between expected and observed events, as a share of the larger number."""
    slope: float | None = None
    """The calibration slope's distance from 1."""
    standard_errors: float = 3.0
    additive: bool = True
    """Whether a gap must exceed the tolerance and the standard errors added up, or only each of them."""

    def is_exceeded(self, gap: float, tolerated: float, standard_error: float) -> bool:
        noise = self.standard_errors * standard_error
        return abs(gap) > (tolerated + noise if self.additive else max(tolerated, noise))


class CalibrationCheck(Struct, frozen=True):
    """What the model claimed beside what was observed.

    For "bias" these are the mean prediction and the mean target, for "coverage" the level and the share held,
    for "risk" the numbers of rows below the threshold, and for "slope" 1 and the calibration slope.
    """

    kind: CheckKind
    at: float | None
    """The interval's level or the risk's threshold."""
    expected: float
    observed: float
    tolerated: float
    """The largest gap that does not matter, on the same scale."""
    standard_error: float
    off: bool
    rows: int

    @property
    def gap(self) -> float:
        return self.observed - self.expected


def calibration_problems(answers: AnsweredRows, tolerance: Tolerance) -> list[CalibrationCheck]:
    """Return the checks that fail."""
    return [check for check in check_calibration(answers, tolerance) if check.off]


def check_calibration(answers: AnsweredRows, tolerance: Tolerance) -> list[CalibrationCheck]:
    """Check the mean, each interval and each risk. A row with NaN for one is left out of that check."""
    checks: list[CalibrationCheck] = []

    def add(
        kind: CheckKind,
        at: float | None,
        pool: PatientPool,
        pair: tuple[float, float],
        most: float,
        se: float,
    ) -> None:
        expected, observed = map(float, pair)
        off = pool.count() > 1 and tolerance.is_exceeded(observed - expected, most, se)
        checks.append(CalibrationCheck(kind, at, expected, observed, most, se, off, len(pool.patients)))

    if tolerance.bias is not None and len(answers.y):
        y, prediction, pool = answers.y, answers.prediction, answers.pool
        most = tolerance.bias * rmse(y, prediction)
        add("bias", None, pool, (prediction.mean(), y.mean()), most, pool.standard_error(y - prediction))

    for level, ends in answers.intervals.items():
        if tolerance.coverage is None or not (given := ~np.isnan(ends[:, 0])).any():
            continue
        (lower, upper), y, pool = ends[given].T, answers.y[given], answers.pool.take(given)
        # A count can sit on an interval's end, such as zero. It is then taken as inside or outside,
        # whichever is nearer the level.
        inside, strictly = (lower <= y) & (y <= upper), (lower < y) & (y < upper)
        held = float(np.clip(level, strictly.mean(), inside.mean()))
        over = tolerance.over_coverage if held > level else None
        se = _standard_error(pool, np.full(len(y), level), inside.astype(np.float64))
        add("coverage", level, pool, (level, held), tolerance.coverage if over is None else over, se)

    for threshold, column in zip(answers.thresholds, answers.risks.T, strict=True):
        if not (given := ~np.isnan(column)).any():
            continue
        risks, events, pool = column[given], answers.y[given] < threshold, answers.pool.take(given)
        if tolerance.risk is not None:
            counts = float(risks.sum()), float(events.sum())
            se = len(risks) * _standard_error(pool, risks, events.astype(np.float64))
            add("risk", threshold, pool, counts, tolerance.risk * max(counts), se)
        if tolerance.slope is not None and (slope := calibration_slope(pool, events, risks)):
            add("slope", threshold, pool, (1, slope.value), tolerance.slope, pool.standard_error_of(slope))
    return checks


def _standard_error(pool: PatientPool, chances: Floats, hits: Floats) -> float:
    """Return the standard error of the share of hits less the mean of their claimed `chances`.

    The empirical one collapses when there are few hits. So it is at least what a calibrated model would
    give, with the rows of a patient taken as fully correlated.
    """
    spreads = np.bincount(pool.patients, np.sqrt(np.maximum(chances * (1 - chances), 0)))
    return max(pool.standard_error(hits - chances), math.sqrt(spreads @ spreads) / len(hits))
