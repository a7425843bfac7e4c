"""The flexible form's outcome: a small neural network over splines.

Each variable adds to a few units, along splines of its own. Some units are linear. The others are ReLU units,
which let signs count for more together than apart. A softmax turns the units into the weights of overlapping
bins of the target, and a small floor stays on every bin, so that no record makes a low value impossible. An
average over draws is again a set of weights, from which the mean, interval, risks and density all follow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats
from abslope.checkpoint import checkpoint
from abslope.model.document import ColumnCoding, FlexibleForm
from abslope.model.results import Distribution
from abslope.normal import normal_cdf

Singles = NDArray[np.float32]

TARGET_SCORES = np.linspace(-4.0, 4.0, 161)
"""The normal scores at which a model keeps the quantiles of its target."""
STEPS = 512
"""A variable's curves are tabulated at this many scores, of which a draw takes the nearest."""
_LOOSE_ENDS = 3.0
_LANE = 1000.0
_SAFE_LOG = 70
"""Up to this size, a log of odds gives neither an overflow nor a denormal number, which is slow."""
_BIN_WIDTH = 0.55  # of the distance between two bins
_DENSITY_POINTS = 160
_SHOWN_TAIL = 0.0005


def bin_shares(scores: Floats, centres: Floats) -> Floats:
    """How each of the target's normal scores is shared among the bins."""
    log = -0.5 * ((scores[:, None] - centres) / (_BIN_WIDTH * (centres[1] - centres[0]))) ** 2
    odds = np.exp(log - log.max(axis=1, keepdims=True))
    shares: Floats = odds / odds.sum(axis=1, keepdims=True)
    return shares


def interpolate_rows(points: list[float], x: Floats, y: Floats | list[Floats]) -> Floats:
    """Do `np.interp(points, x, y)` for each row of `x` and `y`."""
    at, found = np.array(points), np.empty((len(x), len(points)))
    for row in range(len(x)):
        checkpoint()
        found[row] = np.interp(at, x[row], y[row])
    return found


def tabulate(coding: ColumnCoding, at_knots: Floats) -> tuple[Floats, Floats]:
    """`STEPS` scores, and at each the curves that are given at the knots.

    A yes/no variable's line goes on past its ends: its draws are Gaussian, and only so is their mean right.
    """
    knots = np.array(coding.scores)
    if len(knots) == 2:
        scores = np.linspace(knots[0] - _LOOSE_ENDS, knots[1] + _LOOSE_ENDS, STEPS)
        return scores, at_knots[0] + np.outer((scores - knots[0]) / np.ptp(knots), at_knots[1] - at_knots[0])
    scores = np.linspace(knots[0], knots[-1], STEPS)
    return scores, np.column_stack([np.interp(scores, knots, curve) for curve in at_knots.T])


class Network:
    """From the scores of the selected variables to the weights of the bins."""

    def __init__(self, form: FlexibleForm) -> None:
        count, self.width = len(form.shapes), len(form.offsets)
        self._offsets = np.array([form.offsets])
        self._least = np.where(np.arange(self.width) < form.linear_units, -np.inf, 0).astype(np.float32)[None]
        self._loadings = np.array(form.loadings, np.float32).T.copy()
        self._log_weights = np.array(form.log_weights, np.float32)[None, :, None]

        # One more variable, which adds nothing, stands for any gap that is not selected.
        grids = np.tile(np.arange(float(STEPS)), (count + 1, 1))
        self.centres, self.spans = np.zeros((1, count)), np.ones((1, count))
        tables = np.zeros((count + 1, STEPS, self.width + 3))
        for j, shape in enumerate(form.shapes):
            coding = form.codings[shape.column]
            knots = np.array(coding.knots)
            self.centres[0, j], self.spans[0, j] = np.median(knots), np.ptp(knots)
            curves = np.column_stack([shape.units, shape.effects, (knots - np.median(knots)) / np.ptp(knots)])
            grids[j], tables[j, :, :-1] = tabulate(coding, curves)
        self.per_score, self.starts = 1 / (grids[:, 1] - grids[:, 0]), STEPS * np.arange(count + 1)
        self.origins = grids[:, 0] - 0.5 / self.per_score
        """A score's distance from its variable's origin, in whole steps, is its nearest step."""
        tables[:, :, -1] = tables[:, :, -2] ** 2
        rows = tables.reshape(-1, self.width + 3)
        self.table: Singles = rows[:, : self.width].astype(np.float32)
        """By variable and step, what it adds to the units."""
        self.moments: Singles = np.pad(rows[:, self.width :], ((0, 0), (0, 1))).astype(np.float32)
        """By variable and step: its effect, its scaled value, the square of that, and padding for speed."""

        # The straight pieces of all variables are laid end to end. NaN sorts last, to a piece that adds 0.
        self._lanes = _LANE * np.arange(count)[None]
        ends = np.column_stack([grids[:-1, 1:-1], np.full(count, _LANE / 2)])
        self._ends = (ends + self._lanes.T).ravel()
        slopes = np.diff(tables[:, :, :-2], axis=1) * self.per_score[:, None, None]
        self._slopes = slopes.reshape(-1, self.width + 1)
        self._intercepts = (tables[:, :-1, :-2] - slopes * grids[:, :-1, None]).reshape(self._slopes.shape)

        # The logs need no guard if they are safe over the whole range of every unit.
        units = tables[:, :, : self.width]
        extremes = np.array([units.min(axis=1, initial=0), units.max(axis=1, initial=0)]).sum(axis=1)
        logs = np.maximum(extremes + self._offsets, self._least)[:, None] * self._loadings
        self._bounded = np.abs(np.sort(logs, axis=0).sum(axis=2) + form.log_weights).max() < _SAFE_LOG

    def of_known(self, scores: Floats, missing: Bools) -> tuple[Singles, Floats]:
        """Each record's units without its missing variables, and the effect of each known one."""
        rows = self._ends.searchsorted(np.where(missing, np.nan, scores + self._lanes)).T
        added = self._slopes.take(rows, axis=0) * np.fmax(scores, -_LANE).T[:, :, None]
        added += self._intercepts.take(rows, axis=0)
        total = np.add.reduce(added, axis=0)[:, :-1] + self._offsets
        return total.astype(np.float32), added[:, :, -1].T.copy()

    def odds(self, known: Singles, drawn: Singles) -> Singles:
        """Records × bins × draws, from the known part of each record's units and the part that each of
        its draws adds, which is overwritten."""
        # max(known + drawn, 0) = known + max(drawn, −known); numpy is slow over a short last axis.
        least = (self._least - known)[:, None].repeat(drawn.shape[1], axis=1)
        log: Singles = self._loadings @ np.maximum(drawn, least, out=drawn).swapaxes(1, 2)
        log += self._loadings @ known[:, :, None] + self._log_weights
        if not self._bounded:
            log -= np.maximum.reduce(log, axis=1, keepdims=True)
            log.clip(-_SAFE_LOG, 0, out=log)
        return np.exp(log, out=log)


class Summary(NamedTuple):
    mean: Floats
    mode: Floats
    lower: Floats
    upper: Floats
    risks: Floats


class Bins:
    """The target's distribution, cut into overlapping bins."""

    def __init__(self, quantiles: Floats, centres: Floats, thresholds: tuple[float, ...] = ()) -> None:
        self.centres = centres
        self._values, self._middles = quantiles, (quantiles[1:] + quantiles[:-1]) / 2
        cells = bin_shares((TARGET_SCORES[1:] + TARGET_SCORES[:-1]) / 2, centres).T
        cells *= np.diff(normal_cdf(TARGET_SCORES))
        self.population = cells.sum(axis=1) / cells.sum()
        """The weights that give the target's distribution over all patients."""
        cells /= cells.sum(axis=1, keepdims=True)
        self.means = cells @ self._middles
        self._below = np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0)))
        risks = [np.interp(thresholds, quantiles, below) for below in self._below]
        self._table = np.column_stack([self._below, cells / np.diff(quantiles), self.means, risks])

    def summarise(self, weights: Floats, level: float) -> Summary:
        count = len(self._values)
        mixed = (weights[:, None, :] @ self._table)[:, 0]
        below, density = mixed[:, :count], mixed[:, count : 2 * count - 1]
        ends = interpolate_rows([(1 - level) / 2, (1 + level) / 2], below, [self._values] * len(weights))
        mode, risks = self._middles.take(density.argmax(axis=1)), np.minimum(mixed[:, 2 * count :], 1.0)
        return Summary(mixed[:, 2 * count - 1], mode, ends[:, 0], ends[:, 1], risks)

    def cumulative(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return a rising grid of values for each record, and the probability below each value."""
        below = (weights[:, None, :] @ self._below)[:, 0]
        return self._values[None].repeat(len(below), axis=0), below

    def distribution(self, weights: Floats) -> Distribution:
        checkpoint()
        below = weights @ self._below
        low, high = np.interp([_SHOWN_TAIL, 1 - _SHOWN_TAIL], below, self._values)
        edges = np.linspace(low, high, _DENSITY_POINTS + 1)
        density = np.diff(np.interp(edges, self._values, below)) / np.maximum(np.diff(edges), 1e-300)
        return Distribution(((edges[1:] + edges[:-1]) / 2).tolist(), density.tolist())
