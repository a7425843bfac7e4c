"""A sequential test of a live model: Page's CUSUM on each outcome's normal score.

Each chart adds up the log likelihood ratio of one kind of change against a calibrated model. An alarm begins
when the sum has risen by the chart's limit, and ends when it has fallen by as much. The test counts outcomes
and not days, and may be looked at after every one. benchmarks/alerts.py measures its errors and its delay.
"""

from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.normal import normal_scores
from abslope.scoring.alarm_codes import AlarmCode

LIMITS: dict[AlarmCode, float] = {
    "values_lower": 10.3,
    "values_higher": 12.0,
    "spread_wider": 12.0,
    "low_tail_heavier": 9.5,
}
"""Low values get most of the allowance for false alarms, since missing them falsely reassures."""
SHIFT = 0.7
"""The charts of the level are tuned to a shift of this many standard deviations."""
MISS_ODDS, TAIL_ODDS = 3.5, 2.5
"""The other two are tuned to these odds ratios of a value outside the interval, and below it."""
LARGEST_SCORE = 2.5
"""Scores are clipped, so that a few wild values cannot raise an alarm."""
HIGHEST_LEVEL = 0.9
"""A wider interval is narrowed to this level, since no model knows its far tails well."""
_SHAPES = np.linspace(1e-4, 1.2, 49)
"""The lognormal's standard deviations among which an answer's is interpolated."""


class ChangePoint(NamedTuple):
    """An alarm that is still on. `start` and `raised` are positions among the outcomes."""

    code: AlarmCode
    start: int
    raised: int


def outcome_scores(truth: Floats, prediction: Floats, lower: Floats, upper: Floats, level: Floats) -> Floats:
    """Return each true value's normal score within its predictive distribution.

    An answer gives only that distribution's mean and two quantiles. It is taken to be the shifted lognormal
    that has those three, which may lean either way and has the normal as its limit.
    """
    end, half = _end_scores(level), np.maximum((upper - lower) / 2, 1e-12)
    lean, distance = (lower + half - prediction) / half, (truth - lower - half) / half
    lean, percents = np.broadcast_arrays(lean, level.round(2))
    shape = np.full(lean.shape, _SHAPES[0])
    for each in np.unique(level.round(2)):
        # Ends near one standard deviation say nothing of the skew.
        if abs((usual := _end_scores(np.array([each]))[0]) - 1) > 0.15:
            leans = (np.cosh(_SHAPES * usual) - np.exp(_SHAPES**2 / 2)) / np.sinh(_SHAPES * usual)
            own = lean[percents == each] * np.sign(usual - 1)
            size = np.interp(np.abs(own), np.maximum.accumulate(np.abs(leans)), _SHAPES)
            shape[percents == each] = np.copysign(size, own)
    scores: Floats = np.log(np.maximum(np.cosh(shape * end) + np.sinh(shape * end) * distance, 1e-9)) / shape
    return scores.clip(-LARGEST_SCORE, LARGEST_SCORE)


def log_likelihood_ratios(scores: Floats, level: Floats) -> dict[AlarmCode, Floats]:
    """Return what each outcome adds to each chart."""
    level = np.minimum(level, HIGHEST_LEVEL)
    end = _end_scores(level) + 1e-6  # A value on an interval's end is inside it.
    return {
        "values_lower": SHIFT * (-scores - SHIFT / 2),
        "values_higher": SHIFT * (scores - SHIFT / 2),
        "spread_wider": _bernoulli(np.abs(scores) > end, 1 - level, MISS_ODDS),
        "low_tail_heavier": _bernoulli(scores < -end, (1 - level) / 2, TAIL_ODDS),
    }


def current_alarm(scores: Floats, level: Floats) -> ChangePoint | None:
    """Run the charts over outcomes in order of time. Of several alarms, return the one with most evidence.

    One change may raise several charts. When the highest has fallen again, all start afresh from its peak.
    """
    totals, origin = _totals(scores, level), 0
    while alarms := [each for code in totals if (each := _alarm_on(code, totals[code], origin))]:
        alarm = max(alarms)[1]
        rises = {code: _cusum(total[alarm.start :]) for code, total in totals.items()}
        highest = max(rises, key=lambda code: rises[code].max())
        if rises[highest].max() - rises[highest][-1] < LIMITS[highest]:
            return alarm
        origin = alarm.start + int(rises[highest].argmax())
    return None


def first_alarm(scores: Floats, level: Floats) -> int | None:
    """Return the position of the first outcome that raises an alarm, whether or not that has ended since."""
    reached = np.any(
        [_cusum(total) >= LIMITS[code] for code, total in _totals(scores, level).items()], axis=0
    )
    return int(reached.argmax()) - 1 if reached.any() else None


def _totals(scores: Floats, level: Floats) -> dict[AlarmCode, Floats]:
    return {
        code: np.append(0, terms.cumsum()) for code, terms in log_likelihood_ratios(scores, level).items()
    }


def _cusum(total: Floats) -> Floats:
    return total - np.minimum.accumulate(total)


def _alarm_on(code: AlarmCode, total: Floats, origin: int) -> tuple[float, ChangePoint] | None:
    """Return the chart's rise and its alarm, if it has risen by its limit since it last fell by as much."""
    falls = np.flatnonzero(_cusum(total[::-1])[::-1] >= LIMITS[code])
    origin = max(origin, int(falls[-1]) if len(falls) else 0)
    # The lowest point since then is the CUSUM's last zero, which estimates when the change began.
    start = origin + int(total[origin:].argmin())
    rise = total[start:] - total[start]
    raised = start + int((rise >= LIMITS[code]).argmax()) - 1
    return (rise.max(), ChangePoint(code, start, raised)) if raised >= start else None


def _end_scores(level: Floats) -> Floats:
    levels, positions = np.unique(level, return_inverse=True)
    return normal_scores(((1 + levels) / 2).clip(0.5 + 1e-9, 1 - 1e-9))[positions]


def _bernoulli(events: Bools, chance: Floats, odds_ratio: float) -> Floats:
    ratios: Floats = events * np.log(odds_ratio) - np.log1p(chance * (odds_ratio - 1))
    return ratios
