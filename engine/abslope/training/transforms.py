"""Learning each column's transform as a few knots."""

import math

import numpy as np

from abslope.arrays import Floats
from abslope.model.document import Coding
from abslope.model.normal import normal_cdf, normal_scores
from abslope.training.robust import blurred_quantiles, bulk, ordered

SIMPLEST_FIRST = ("none", "clip", "normal")
_KNOT_SHARES = normal_cdf(np.linspace(-3.0, 3.0, 31))


def learn_coding(column: Floats, transform: str) -> Coding:
    """The scores of the observed values have mean 0 and SD 1."""
    values = ordered(column)
    if len(values) == 0 or values[0] == values[-1]:
        return Coding((0.0, 1.0), (0.0, 0.0))
    knots = scores = _knots(values, transform)
    if len(knots) > 2:
        ranks = (values.searchsorted(knots, "left") + values.searchsorted(knots, "right") + 1) / 2
        scores = normal_scores(ranks / (len(values) + 1))
    coded = np.interp(values, knots, scores)
    return Coding(tuple(knots.tolist()), tuple(((scores - coded.mean()) / coded.std()).tolist()))


def _knots(values: Floats, transform: str) -> Floats:
    low, high = bulk(values)
    two_valued = values.searchsorted(values[0], "right") == values.searchsorted(values[-1], "left")
    if two_valued:
        return values[[0, -1]]
    if transform == "none" or low == high:
        return _guard(values, low, high)
    if transform == "clip":
        return np.array([low, high])
    return np.unique(blurred_quantiles(values, _KNOT_SHARES))


def _guard(values: Floats, low: float, high: float) -> Floats:
    """Limits beyond every training value, at which a wild value in a record to predict is held."""
    step = (high - low) / 4 or float(values.std())
    below, above = (math.floor(gap / step) + 1 for gap in (low - values[0], values[-1] - high))
    return np.array([low - below * step, high + above * step])
