"""Between the user's units and the scores on which the model works."""

from collections.abc import Sequence

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.document import ColumnCoding
from abslope.normal import central_scores

# Equally likely points of a standard normal, with its variance, to carry a distribution through a curve.
_NODES = central_scores(24) / central_scores(24).std()
_MIDDLE_80 = (-1.2816, 1.2816)


class Coder:
    """All columns' transforms at once. Their curves are laid end to end, so that one lookup serves all."""

    def __init__(self, codings: Sequence[ColumnCoding]) -> None:
        self.codings = codings
        self.low, self.high = (np.array([c.knots[end] for c in codings]) for end in (0, -1))
        self._first, self._last = (np.array([c.scores[end] for c in codings]) for end in (0, -1))
        self._curved = np.array([len(c.knots) > 2 for c in codings])
        self._straight = not self._curved.any()
        self._lanes = 2.0 * np.arange(len(codings))
        self._per_unit, self._per_score = _inverse(self.high - self.low), _inverse(self._last - self._first)
        self._slope = (self._last - self._first) * self._per_unit
        self._units_per_score = _inverse(self._slope)

        self._knots = np.concatenate([c.knots for c in codings])
        self._scores = np.concatenate([c.scores for c in codings])
        owner = np.repeat(np.arange(len(codings)), [len(c.knots) for c in codings])
        self._knot_track = (self._knots - self.low[owner]) * self._per_unit[owner] + self._lanes[owner]
        self._score_track = (self._scores - self._first[owner]) * self._per_score[owner] + self._lanes[owner]

    def scores(self, values: Floats) -> Floats:
        """NaN stays NaN."""
        above_low = np.minimum(np.maximum(values, self.low), self.high) - self.low
        scores: Floats = (
            above_low * self._slope + self._first
            if self._straight
            else np.interp(above_low * self._per_unit + self._lanes, self._knot_track, self._scores)
        )
        return scores

    def in_units(self, columns: Ints, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and SD, in the user's units, of normally distributed scores of the given columns."""
        above_first = mean - self._first[columns]
        scale = self._units_per_score[columns]
        straight_mean, straight_sd = self.low[columns] + above_first * scale, sd * scale
        if self._straight:
            return straight_mean, straight_sd
        share = (above_first[:, None] + sd[:, None] * _NODES) * self._per_score[columns, None]
        track = np.minimum(np.maximum(share, 0.0), 1.0) + self._lanes[columns, None]
        values = np.interp(track, self._score_track, self._knots)
        curved_mean = np.add.reduce(values, axis=1) / len(_NODES)
        values -= curved_mean[:, None]
        curved_sd = np.sqrt(np.vecdot(values, values) / len(_NODES))
        curved = self._curved[columns]
        return np.where(curved, curved_mean, straight_mean), np.where(curved, curved_sd, straight_sd)

    def slope(self, column: int) -> float:
        """Score per unit; for a curve, the mean slope over its middle 80%."""
        coding = self.codings[column]
        ends = np.clip(_MIDDLE_80, coding.scores[0], coding.scores[-1])
        left, right = np.interp(ends, coding.scores, coding.knots)
        if len(coding.knots) == 2 or left == right:
            return float(self._slope[column])
        return float((ends[1] - ends[0]) / (right - left))


def _inverse(values: Floats) -> Floats:
    """1 / values, and 0 for a column without spread."""
    inverse: Floats = np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)
    return inverse
