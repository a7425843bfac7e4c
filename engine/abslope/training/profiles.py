"""Aggregates of each training column, for range warnings and drift."""

import math

import numpy as np

from abslope.arrays import Floats
from abslope.model.summary import Profile
from abslope.training.robust import ordered, wild_values

_DECILES = np.arange(1, 10) / 10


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
