"""The guarantee that a value which is worse, along a direction of the schema, never gets a milder answer.

Few patients are seen at the extremes, so a fitted model can turn the wrong way there. Training finds the
level up to which it can be trusted for each input. A value past that level is held at it, the fitted model
answers the held record, and the log odds of every low value of the target are then shifted upward
(proportional odds). The shift never falls as a held value worsens, and nothing else depends on that value, so
the whole distribution moves one way by construction. Its size imitates the fitted model.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.direction_file import DirectionGuard
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.marginalisation.terms import add_up_to
from abslope.model.options import PredictOptions
from abslope.model.results import Distribution, VariableEstimate
from abslope.model.usage import Usage
from abslope.schema.relations import GIVEN, Encoded, Relations

Estimates = Callable[[], list[VariableEstimate]]
LARGEST_SHIFT = 6.0
"""The shift of the log odds saturates here, since signs that come together tell less than they do apart."""
_REACH = 3
"""The mode and the density are smoothed over this many points of their grids on either side."""
_DENSITY_POINTS = 160
_SHOWN_TAIL = 0.0005


class HeldRecords(NamedTuple):
    """The rows that have a value past its hold, and what their shifts depend on."""

    rows: Ints
    encoded: Encoded
    """The records as the fitted model reads them."""
    excess: Floats
    """How much of each stretch of each hold they pass, from 0 to 1, and then each hold's point mass."""
    context: Bools


class Directions:
    def __init__(
        self, guard: DirectionGuard, relations: Relations, marginalisation: Marginalisation, usage: Usage
    ) -> None:
        self._relations, self._marginalisation, self._usage = relations, marginalisation, usage
        schema, holds = relations.schema, guard.holds
        at, inputs = schema.positions, schema.inputs
        self._context = np.array([at[name] for name in guard.context], np.intp)
        self._positions = np.array([at[hold.name] for hold in holds], np.intp)
        self._low, self._high = np.full(len(inputs), -np.inf), np.full(len(inputs), np.inf)
        for hold in holds:
            (self._low if hold.knots[1] < hold.knots[0] else self._high)[at[hold.name]] = hold.knots[0]
        # A difference with a direction counts as given, since holding its parts would change it.
        held_names = {hold.name for hold in holds}
        self._differences = [
            at[d.name]
            for d in schema.derivations
            if d.formula == "difference"
            and inputs[at[d.name]].directions
            and held_names & {d.name, *d.inputs}
        ]

        # Values are signed so that higher is worse. An extreme and its reading bound each other.
        self._signs = np.array([np.sign(hold.knots[1] - hold.knots[0]) for hold in holds])
        series = {e.name: e for e in schema.extremes}
        extremes = [series.get(hold.name) for hold in holds]
        partners = [at[e.reading if e else hold.name] for hold, e in zip(holds, extremes, strict=True)]
        self._sources = np.array([self._positions, partners], np.intp)
        self._takes_worst = np.array([not e or e.side == "highest" for e in extremes]) == (self._signs > 0)
        variables = [inputs[position] for position in self._positions]
        self._masses = np.array([np.nan if v.point_mass is None else v.point_mass for v in variables])
        # A reversible point mass passes the stretches only as far as the critical level.
        self._mass_levels = np.array(
            [
                (hold.knots[0] if v.critical_below is None else v.critical_below) if v.reversible else mass
                for hold, v, mass in zip(holds, variables, self._masses, strict=True)
            ]
        )
        stretches = [(j, a, b) for j, hold in enumerate(holds) for a, b in pairwise(hold.knots)]
        owners, starts, ends = np.array(stretches).reshape(-1, 3).T
        self._stretch_owners = owners.astype(np.intp)
        self._starts, self._lengths = starts * self._signs[self._stretch_owners], np.abs(ends - starts)
        self.owners = np.concatenate([self._stretch_owners, np.arange(len(holds))])
        """The hold behind each column of `HeldRecords.excess`."""
        self._rises = np.array([r for h in holds for r in h.rises] + [h.point_mass for h in holds])
        self._log_gains = (
            np.array([h.log_gains for h in holds]).reshape(len(holds), len(self._context)).T.copy()
        )

    def work(self, encoded: Encoded) -> int:
        """Count the rows of marginalisation that the records take. A held one needs its own estimates too."""
        return len(encoded.values) + len(self._past_holds(encoded)[0])

    def forecast(self, encoded: Encoded, options: PredictOptions) -> tuple[Forecast, Encoded]:
        """Return the guarded forecast, and the records as the fitted model read them."""
        held = self.hold(encoded)
        if held is None:
            return self._marginalisation.forecast(encoded, options), encoded
        rows, read = held.rows, _with_rows(encoded, held.rows, held.encoded)
        forecast = self._marginalisation.forecast(read, options)
        log_gains = (held.context[:, None, :] @ self._log_gains)[:, 0]
        severity = np.vecdot(held.excess * self._rises, np.exp(log_gains).take(self.owners, axis=1))
        _shift(forecast, rows, saturated(severity))
        forecast.estimates = partial(
            self._estimates, forecast.estimates, encoded, rows, options, forecast.prediction[rows]
        )
        return forecast, read

    def variants(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        """Answer an explanation's variants of a record, as any record is answered."""
        return self.forecast(encoded, options)[0]

    def hold(self, encoded: Encoded) -> HeldRecords | None:
        """Hold the values that are past their levels. Return None if there are none."""
        rows, stated = self._past_holds(encoded)
        if not len(rows):
            return None
        assert encoded.origins is not None
        stated = stated[rows]
        held = self._relations.encode(np.minimum(np.maximum(stated, self._low), self._high))
        assert held.origins is not None
        # Which value overrules which changes along a direction, so the shift must not depend on it.
        bearing, counting = self._usage.masks(np.where(stated == stated, GIVEN, held.origins))
        np.copyto(held.origins, encoded.origins[rows], where=stated == stated)
        values = stated.take(self._sources, axis=1)
        at_mass = values == self._masses
        signed = np.where(at_mass, self._mass_levels, values) * self._signs
        worst = np.where(self._takes_worst, np.fmax.reduce(signed, 1), np.fmin.reduce(signed, 1))
        passed = (worst.take(self._stretch_owners, axis=1) - self._starts) / self._lengths
        on_mass = at_mass.any(axis=1) & (self._takes_worst | (at_mass | (values != values)).all(axis=1))
        excess = np.concatenate([np.fmin(np.fmax(passed, 0.0), 1.0), on_mass], axis=1)
        # A value that the answer lists as unused must not move it.
        excess *= counting.take(self._positions[self.owners], axis=1)
        return HeldRecords(rows, held, excess, bearing.take(self._context, axis=1))

    def _past_holds(self, encoded: Encoded) -> tuple[Ints, Floats]:
        assert encoded.given is not None
        stated = encoded.given
        if self._differences and encoded.inputs is not None:
            stated = stated.copy()
            for position in self._differences:
                stated[:, position] = encoded.inputs[:, position]
        return ((stated < self._low) | (stated > self._high)).any(axis=1).nonzero()[0], stated

    def _estimates(
        self, of_all: Estimates, encoded: Encoded, rows: Ints, options: PredictOptions, means: Floats
    ) -> list[VariableEstimate]:
        """Give a held record its own values, with contributions that add up to the answer that it got."""
        own = Encoded(**{name: part[rows] for name, part in _parts(encoded)})
        estimates = self._marginalisation.forecast(own, replace(options, distribution=False)).estimates()
        contributions = np.array([each.contribution for each in estimates]).reshape(len(rows), -1)
        added_up = add_up_to(means - self._marginalisation.baseline, contributions)
        for estimate, contribution in zip(estimates, added_up.ravel().tolist(), strict=True):
            estimate.contribution = contribution
        if len(rows) == len(encoded.values):
            return estimates
        every, terms = of_all(), contributions.shape[1]
        for place, row in enumerate(rows.tolist()):
            every[row * terms : (row + 1) * terms] = estimates[place * terms : (place + 1) * terms]
        return every


def saturated(severity: Floats) -> Floats:
    """Turn a record's summed severity into the shift of its log odds."""
    return -LARGEST_SHIFT * np.expm1(-severity / LARGEST_SHIFT)


def shifted(probabilities: Floats, shift: Floats) -> Floats:
    """Add each row's shift to the log odds of its probabilities."""
    return probabilities / (probabilities + (1 - probabilities) * np.exp(-shift)[:, None])


def _shift(forecast: Forecast, rows: Ints, shift: Floats) -> None:
    """Shift the distributions of these rows, and with them every figure of their answers."""
    rows, shift = rows[shift > 0], shift[shift > 0]
    values, before = forecast.cumulative(rows)
    below, each = shifted(before, shift), np.arange(len(rows))[:, None]
    forecast.risks[rows] = shifted(forecast.risks[rows], shift)
    gained = below - before
    forecast.prediction[rows] -= np.vecdot(gained[:, 1:] + gained[:, :-1], values[:, 1:] - values[:, :-1]) / 2

    shares = np.array([1 - forecast.level, 1 + forecast.level]) / 2
    cell = np.add.reduce(below[:, None, 1:-1] < shares[:, None], axis=2, dtype=np.intp)
    start, first = below[each, cell], values[each, cell]
    inside = ((shares - start) / np.maximum(below[each, cell + 1] - start, 1e-300)).clip(0, 1)
    forecast.lower[rows], forecast.upper[rows] = (first + inside * (values[each, cell + 1] - first)).T

    widths = values[:, 2 * _REACH :] - values[:, : -2 * _REACH]
    slopes = (below[:, 2 * _REACH :] - below[:, : -2 * _REACH]) / np.where(widths > 0, widths, np.inf)
    forecast.mode[rows] = values[each[:, 0], slopes.argmax(axis=1) + _REACH]
    if forecast.distributions:
        for row, grid, shares_below in zip(rows.tolist(), values, below, strict=True):
            forecast.distributions[row] = _distribution(grid, shares_below)


def _distribution(values: Floats, below: Floats) -> Distribution:
    low, high = np.interp([_SHOWN_TAIL, 1 - _SHOWN_TAIL], below, values)
    edges = np.linspace(low, high, _DENSITY_POINTS + 1)
    shares = np.diff(np.r_[0.0, np.interp(edges[1:], values, below)])
    kernel = np.hanning(2 * _REACH + 3)
    smooth = np.convolve(np.pad(shares, _REACH + 1, mode="symmetric"), kernel / kernel.sum(), mode="valid")
    density = smooth / max(edges[1] - edges[0], 1e-300)
    return Distribution(((edges[1:] + edges[:-1]) / 2).tolist(), density.tolist())


def _parts(encoded: Encoded) -> list[tuple[str, Any]]:
    """List the arrays of an `Encoded` that a marginalisation or `Usage` reads."""
    parts = ((name, getattr(encoded, name)) for name in ("values", "derived", "readings", "origins"))
    return [(name, part) for name, part in parts if part is not None]


def _with_rows(encoded: Encoded, rows: Ints, held: Encoded) -> Encoded:
    if len(rows) == len(encoded.values):
        return held
    joined = Encoded(**{name: part.copy() for name, part in _parts(encoded)})
    for name in ("values", "readings", "origins"):
        if (part := getattr(joined, name)) is not None:
            part[rows] = getattr(held, name)
    return joined
