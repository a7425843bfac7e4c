"""Detects two units in one column, such as °F among °C, or g/L among g/dL."""

import re
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.columns.codes import ValueCounts, has_code_shape, usual_step
from abslope.schema.names import fold
from abslope.schema.units import convert

BODY_TEMPERATURES = {"°C": (10.0, 46.0), "°F": (50.0, 115.0)}
_TEMPERATURE = re.compile(r"temp|°|\b(t|fever|fievre)\b")
_FEWEST_VALUES = 20
_FEWEST_DISTINCT = 3
_SMALLEST_SHARE = 0.01
_SMALLEST_RATIO = 2.1
"""Pounds and kilograms are the closest scales in use."""
_SEPARATION = 4.5
"""Ashman's D of the logarithms. The halves of one normal give 2.7, and those of a uniform 3.5."""


class Scales(NamedTuple):
    boundary: float
    counts: tuple[int, int]
    medians: tuple[float, float]


def two_scales(seen: ValueCounts) -> Scales | None:
    """Find two clusters of positive values with a similar spread, a wide gap and a large ratio."""
    positive = seen.values > 0
    values, counts = seen.values[positive], seen.counts[positive]
    total = counts.sum()
    if (
        total < _FEWEST_VALUES
        or len(values) < 4 * _FEWEST_DISTINCT
        or seen.counts[seen.values < 0].sum() > 0.05 * total
    ):
        return None
    logs = np.log(values)
    logs -= logs.mean()
    sizes, sums, squares = (np.cumsum(counts * logs**power) for power in range(3))
    cuts = np.arange(_FEWEST_DISTINCT - 1, len(values) - _FEWEST_DISTINCT)
    cuts = cuts[np.minimum(sizes[cuts], total - sizes[cuts]) >= _SMALLEST_SHARE * total]
    if not cuts.size:
        return None
    size = np.array([sizes[cuts], total - sizes[cuts]])
    mean = np.array([sums[cuts], sums[-1] - sums[cuts]]) / size
    variance = np.maximum(np.array([squares[cuts], squares[-1] - squares[cuts]]) / size - mean**2, 1e-12)
    distance = mean[1] - mean[0]
    # The cut that explains most (Otsu's), and the widest gap, which finds a small second cluster.
    for at in (np.argmax(size[0] * size[1] * distance**2), np.argmax(np.diff(logs)[cuts])):
        if distance[at] <= max(np.log(_SMALLEST_RATIO), _SEPARATION * np.sqrt(variance[:, at].mean())):
            continue
        cut, few = cuts[at], size[:, at].min() < 10
        # The small values of a rounded measurement lie far apart in logarithms, yet on one even grid.
        is_gap = values[cut + 1] - values[cut] > 2 * usual_step(values[: cut + 1])
        is_clear = logs[cut + 1] - logs[cut] > np.log(_SMALLEST_RATIO) or (not few and is_gap)
        alike = few or variance[:, at].max() < 9 * variance[:, at].min()
        # A long tail thins out steadily; a second scale has a valley before it.
        low_heap, valley, high_heap = (
            counts[np.abs(logs - centre) < distance[at] / 6].sum()
            for centre in np.linspace(mean[0, at], mean[1, at], 3)
        )
        if alike and is_clear and is_gap and 2 * valley <= min(low_heap, high_heap):
            halves = (sizes[cut] / 2, (total + sizes[cut]) / 2)
            low, high = values[sizes.searchsorted(halves)].tolist()
            return Scales(
                float(values[cut : cut + 2].mean()), (int(sizes[cut]), int(total - sizes[cut])), (low, high)
            )
    return None


def temperature_scale(name: str, unit: str, seen: ValueCounts) -> tuple[str, str] | None:
    """For body temperatures that mix °C and °F, return the column's own unit and the other."""
    own = next((scale for scale in BODY_TEMPERATURES if convert(1.0, unit, scale) == 1), None)
    if own is None and (unit or not _TEMPERATURE.search(fold(name))):
        return None
    plain = {"°C": _within(seen.values, 30, 43), "°F": _within(seen.values, 86, 109.4)}
    counts = {scale: int(seen.counts[mask].sum()) for scale, mask in plain.items()}
    if sum(counts.values()) < 0.9 * seen.counts.sum():
        return None
    is_declared, own = own is not None, own or max(counts, key=counts.__getitem__)
    other = "°F" if own == "°C" else "°C"
    outliers = seen.values[plain[other]].tolist()
    # Under a declared unit, a single value in the other one is treated as a typing error.
    is_lone = len(outliers) == 1 and not is_declared and not has_code_shape(outliers[0])
    return (own, other) if len(outliers) > 1 or is_lone else None


def in_one_scale(column: Floats, own: str, other: str) -> Floats:
    outliers = _within(column, *BODY_TEMPERATURES[other])
    converted = (column - 32) / 1.8 if own == "°C" else column * 1.8 + 32
    return np.where(outliers, converted.round(2), column)


def _within(values: Floats, low: float, high: float) -> Bools:
    return (values >= low) & (values <= high)
