"""Scores of predictions, intervals and risks against what was observed."""

import numpy as np

from abslope.arrays import Bools, Floats


def rmse(y: Floats, prediction: Floats | float) -> float:
    return float(np.sqrt(np.mean((prediction - y) ** 2)))


def relative_error(y: Floats, prediction: Floats) -> float | None:
    """The paper's |prediction - y|² / |y|²; None if y is all zeros."""
    size = float(np.sum(y**2))
    return float(np.sum((prediction - y) ** 2)) / size if size else None


def covered(y: Floats, lower: Floats, upper: Floats) -> Bools:
    return (lower <= y) & (y <= upper)


def coverage(y: Floats, lower: Floats, upper: Floats) -> float:
    return float(np.mean(covered(y, lower, upper)))


def risk_ratio(events: Bools, risks: Floats) -> float | None:
    """The mean predicted risk over the observed rate; None if there was no event."""
    return float(risks.sum() / events.sum()) if events.any() else None
