"""What a model keeps of each training column: its transform, and aggregates for warnings and drift."""

import math

import numpy as np

from abslope.arrays import Floats
from abslope.model.document import ColumnCoding, Profile
from abslope.normal import normal_cdf, normal_scores
from abslope.training.robust import blurred_quantiles, bulk, ordered, wild_values

SIMPLEST_FIRST = ("none", "clip", "normal")
_KNOT_SHARES = normal_cdf(np.linspace(-3.0, 3.0, 31))
_DECILES = np.arange(1, 10) / 10


def learn_coding(column: Floats, transform: str) -> ColumnCoding:
    """The scores of the observed values have mean 0 and SD 1."""
    values = ordered(column)
    if len(values) == 0 or values[0] == values[-1]:
        return ColumnCoding((0.0, 1.0), (0.0, 0.0))
    knots = scores = _knots(values, transform)
    if len(knots) > 2:
        scores = rank_scores(knots, values)
    coded = np.interp(values, knots, scores)
    return ColumnCoding(tuple(knots.tolist()), tuple(((scores - coded.mean()) / coded.std()).tolist()))


def rank_scores(points: Floats, values: Floats) -> Floats:
    """The normal scores of points among ordered values."""
    ranks = (values.searchsorted(points, "left") + values.searchsorted(points, "right") + 1) / 2
    return normal_scores(ranks / (len(values) + 1))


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


def profile(column: Floats) -> Profile:
    missing_rate = float(np.isnan(column).mean())
    values = ordered(column[~wild_values(column)])
    if len(values) < 2:  # the aggregates of one value would be that patient's value
        return Profile(1.0, 0.0, 0.0, 0.0, 0.0, (), (1.0,))
    edges = _edges(values)
    shares = np.bincount(edges.searchsorted(values), minlength=len(edges) + 1) / len(values)
    low, high = _rounded_outward(float(values[0]), float(values[-1]))
    mean, sd = float(values.mean()), float(values.std())
    return Profile(missing_rate, mean, sd, low, high, tuple(edges.tolist()), tuple(shares.tolist()))


def _edges(values: Floats) -> Floats:
    """Halfway between distinct values near each decile, so that ties fall clearly on one side."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return np.empty(0)
    deciles = values[(_DECILES * len(values)).astype(int)]
    before = np.unique(np.minimum(distinct.searchsorted(deciles), len(distinct) - 2))
    edges: Floats = (distinct[before] + distinct[before + 1]) / 2
    return edges


def _rounded_outward(low: float, high: float) -> tuple[float, float]:
    """To a multiple of 1, 2 or 5 times a power of ten, at most a tenth of the range."""
    tenth = (high - low) / 10
    if tenth == 0:
        return low, high
    power = 10.0 ** math.floor(math.log10(tenth))
    step = power * max((m for m in (2, 5) if m * power <= tenth), default=1)
    return math.floor(low / step) * step, math.ceil(high / step) * step
