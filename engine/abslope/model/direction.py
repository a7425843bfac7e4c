"""The guarantee that a value which is worse, along a direction of the schema, never gets a milder answer.

Few patients are seen at the extremes, so a fitted model can turn the wrong way there. Training finds the
level up to which it can be trusted for each input. A value past that level is held at it, the fitted model
answers the held record, and the probability below every value of the target is then shifted upward, as in a
cumulative link model. The shift never falls as a held value worsens, and nothing else depends on that value,
so the whole distribution moves one way by construction. Its size imitates the fitted model.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.checkpoint import checkpoint
from abslope.model.document import DirectionGuard
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.options import PredictOptions
from abslope.model.outcome.flexible import interpolate_rows
from abslope.model.results import Distribution
from abslope.model.usage import Usage
from abslope.schema.relations import GIVEN, Encoded, Origins, Relations

LARGEST_SHIFT = 5.0
"""The shift saturates here, since signs that come together tell less than they do apart."""
TAPER = 0.55
"""The upper tail is shifted less than the lower one by this share, since the sickest spread widely."""
_DAMPING = 0.25
"""A sign tells less in an alarming record. A larger damping or taper could reverse an order."""
_REACH = 3
"""The mode and the density are smoothed over this many points of their grids on either side."""
_FEW_RECORDS = 64
_DENSITY_POINTS = 160
_SHOWN_TAIL = 0.0005


class HeldRecords(NamedTuple):
    """The rows that have a value past its hold, and what their shifts depend on."""

    rows: Ints
    encoded: Encoded
    """The records as the fitted model reads them."""
    excess: Floats
    """How much of each stretch of each hold they pass, from 0 to 1, and then each hold's point mass."""
    context: Floats
    """What `Hold.log_gains` weighs. None of it changes along a direction."""


class Directions:
    def __init__(
        self, guard: DirectionGuard, relations: Relations, marginalisation: Marginalisation, usage: Usage
    ) -> None:
        self._relations, self._marginalisation, self._usage = relations, marginalisation, usage
        schema, holds, self._pivot = relations.schema, guard.holds, guard.pivot
        at, inputs = schema.positions, schema.inputs
        self._context = np.array([at[name] for name in guard.context], np.intp)
        self._low, self._high = np.full((1, len(inputs)), -np.inf), np.full((1, len(inputs)), np.inf)
        for hold in holds:
            (self._low if hold.knots[1] < hold.knots[0] else self._high)[0, at[hold.name]] = hold.knots[0]
        places = {column.name: (0, j) for j, column in enumerate(schema.columns)}
        places |= {reading.name: (1, j) for j, reading in enumerate(schema.readings)}
        self._implied = [(*places[inputs[each].name], *others) for each, *others in usage.implied]
        self._extremes = [(at[e.name], at[e.reading], e.side == "lowest") for e in schema.extremes]
        self._differences = [
            at[d.name]
            for d in schema.derivations
            if d.formula == "difference" and inputs[at[d.name]].directions
        ]

        derivations = [d for name in guard.derived for d in schema.derivations if d.name == name]
        terms = [[at[name] for name in (d.name, *d.inputs)] for d in derivations]
        self._results, self._numerators, self._denominators = np.array(terms, np.intp).reshape(-1, 3).T
        # A low pressure tells more beside a fast pulse. A numerator counts only on its mild side.
        mild = [inputs[at[d.inputs[0]]].worse_below if d.formula == "ratio" else None for d in derivations]
        self._mild_from = np.array([level if level and level > 0 else np.inf for level in mild])

        # Each stretch and each point mass is one column of the excess.
        stretches = [(j, *ends) for j, hold in enumerate(holds) for ends in pairwise(hold.knots)]
        owners, self._starts, ends = np.array(stretches).reshape(-1, 3).T
        self._lengths = ends - self._starts
        self.owners = np.r_[owners, np.arange(len(holds))].astype(np.intp)
        """The hold behind each column of `HeldRecords.excess`."""
        self._positions = np.array([at[hold.name] for hold in holds], np.intp)[self.owners]
        variables = [inputs[position] for position in self._positions]
        # A point mass counts only as the end of a direction, which is not where a dose of 0 lies.
        masses = np.array([v.point_mass for v in variables], np.float64)
        self._masses = np.where(
            masses == np.array([hold.knots[-1] for hold in holds])[self.owners], masses, np.nan
        )
        # A reversible point mass passes the stretches only as far as the critical level.
        levels = [v.critical_below if v.reversible else v.point_mass for v in variables]
        self._mass_levels = np.array(levels, np.float64)
        self._rises = np.array([r for h in holds for r in h.rises] + [h.point_mass for h in holds])
        features = len(guard.context) + 1 + 2 * len(guard.derived)
        self._log_gains = np.array([h.log_gains or (0.0,) * features for h in holds]).T

    def work(self, encoded: Encoded) -> int:
        """Count the rows of marginalisation at most. A held record needs its own estimates too."""
        return 2 * len(encoded.values)

    def forecast(
        self, encoded: Encoded, options: PredictOptions, lazy: bool = False
    ) -> tuple[Forecast, Origins | None]:
        """Return the guarded forecast, and the origins of the values that the fitted model read.

        A held record's estimates come from its own values. These join a small batch, to save a call,
        unless it is `lazy`.
        """
        if (held := self.hold(encoded)) is None:
            return self.fitted(encoded, options), encoded.origins
        rows, count = held.rows, len(encoded.values)
        joined = count <= _FEW_RECORDS and not lazy
        read = _stacked(encoded, rows, held.encoded, joined)
        forecast = self.fitted(read, options, count)
        values, below = forecast.cumulative(rows)
        gains = np.exp((held.context[:, None, :] @ self._log_gains)[:, 0]).take(self.owners, axis=1)
        severity = np.vecdot(held.excess * self._rises, gains) * damping(values, below, self._pivot)
        if not (moved := severity > 0).all():
            rows, severity, values, below = rows[moved], severity[moved], values[moved], below[moved]
        _shift(forecast, rows, saturated(severity), values, below)
        of_read = forecast.estimates

        def estimates() -> Floats:
            if not joined:
                return self.fitted(encoded, options, 0).estimates()
            every = of_read()
            every[:, held.rows] = every[:, count:]
            return every

        forecast.estimates = estimates
        return forecast, None if read.origins is None else read.origins[:count]

    def fitted(self, encoded: Encoded, options: PredictOptions, answered: int | None = None) -> Forecast:
        """Ask the fitted model, without the values that two others imply."""
        if self._implied:
            assert encoded.origins is not None
            parts = [part.copy() for part in (encoded.values, encoded.readings) if part is not None]
            for part, column, first, second in self._implied:
                both = (encoded.origins[:, first] > 0) & (encoded.origins[:, second] > 0)
                parts[part][both, column] = np.nan
            encoded = Encoded(parts[0], encoded.derived, readings=parts[1] if parts[1:] else None)
        return self._marginalisation.forecast(encoded, options, answered)

    def variants(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        """Answer an explanation's variants of a record, as any record is answered."""
        return self.forecast(encoded, options, lazy=True)[0]

    def hold(self, encoded: Encoded) -> HeldRecords | None:
        """Hold the values that are past their levels. Return None if there are none."""
        rows, stated = self._past_holds(encoded)
        if stated is None:
            return None
        held = self._relations.encode(np.minimum(np.maximum(stated, self._low), self._high))
        assert encoded.origins is not None and held.origins is not None
        # Which value overrules which changes along a direction, so the shift must not depend on it.
        known = stated == stated
        bearing, counting = self._usage.masks(np.where(known, GIVEN, held.origins))
        np.copyto(held.origins, encoded.origins.take(rows, axis=0), where=known)
        values = stated.take(self._positions, axis=1)
        at_mass, count = values == self._masses, len(self._starts)
        passed = (np.where(at_mass, self._mass_levels, values)[:, :count] - self._starts) / self._lengths
        excess = np.concatenate([np.fmin(np.fmax(passed, 0.0), 1.0), at_mass[:, count:]], axis=1)
        # A value that the answer lists as unused must not move it.
        excess *= counting.take(self._positions, axis=1)
        flags = bearing.take(self._context, axis=1)
        many = 2 * np.log(np.maximum(np.add.reduce(flags, axis=1, keepdims=True, dtype=np.float64), 1))
        used = known & counting
        sizes = 2 * np.log(np.fmax(stated.take(self._numerators, axis=1) / self._mild_from, 1))
        sizes *= used.take(self._numerators, axis=1) & used.take(self._denominators, axis=1)
        context = np.concatenate([flags, many, used.take(self._results, axis=1), sizes], axis=1)
        return HeldRecords(rows, held, excess, context)

    def _past_holds(self, encoded: Encoded) -> tuple[Ints, Floats | None]:
        """Return the rows that have a value past its hold, and their values.

        A difference or an extreme is taken as given, since holding the readings behind it would change it.
        """
        assert encoded.given is not None and encoded.inputs is not None
        stated = encoded.given.copy()
        for position in self._differences:
            stated[:, position] = encoded.inputs[:, position]
        past = (stated < self._low) | (stated > self._high)
        rows = np.logical_or.reduce(past, axis=1).nonzero()[0]
        if not len(rows):
            return rows, None
        stated, past = stated.take(rows, axis=0), past.take(rows, axis=0)
        for extreme, reading, is_lowest in self._extremes:
            further = np.fmin if is_lowest else np.fmax
            either = past[:, extreme] | past[:, reading]
            further(stated[:, extreme], stated[:, reading], out=stated[:, extreme], where=either)
        return rows, stated


def damping(values: Floats, below: Floats, pivot: float) -> Floats:
    """Return the factor on each record's severity, which falls as its odds of being below `pivot` rise."""
    risk = np.minimum(np.maximum(interpolate_rows([pivot], values, below)[:, 0], 1e-3), 1 - 1e-3)
    return np.asarray((1 / risk - 1) ** _DAMPING)


def saturated(severity: Floats) -> Floats:
    """Turn a record's summed severity into its shift."""
    return -LARGEST_SHIFT * np.expm1(-severity / LARGEST_SHIFT)


def shifted(probabilities: Floats, shift: Floats) -> Floats:
    """Add each row's shift, tapered, to the log odds of its probabilities."""
    tapered = shift[:, None] * (1 - TAPER * probabilities)
    return np.asarray(probabilities / (probabilities + (1 - probabilities) * np.exp(-tapered)))


def _shift(forecast: Forecast, rows: Ints, shift: Floats, values: Floats, before: Floats) -> None:
    """Shift the distributions of these rows, and with them every figure of their answers."""
    below = shifted(before, shift)
    forecast.risks[rows] = shifted(forecast.risks[rows], shift)
    gained = below - before
    forecast.prediction[rows] -= np.vecdot(gained[:, 1:] + gained[:, :-1], values[:, 1:] - values[:, :-1]) / 2
    shares = [(1 - forecast.level) / 2, (1 + forecast.level) / 2]
    forecast.lower[rows], forecast.upper[rows] = interpolate_rows(shares, below, values).T

    widths = values[:, 2 * _REACH :] - values[:, : -2 * _REACH]
    slopes = (below[:, 2 * _REACH :] - below[:, : -2 * _REACH]) / np.where(widths > 0, widths, np.inf)
    forecast.mode[rows] = values[np.arange(len(rows)), slopes.argmax(axis=1) + _REACH]
    if forecast.distributions:
        for row, grid, shares_below in zip(rows.tolist(), values, below, strict=True):
            forecast.distributions[row] = _distribution(grid, shares_below)


def _distribution(values: Floats, below: Floats) -> Distribution:
    checkpoint()
    low, high = np.interp([_SHOWN_TAIL, 1 - _SHOWN_TAIL], below, values)
    points, step = np.linspace(low, high, _DENSITY_POINTS, retstep=True)
    shares = np.diff(np.interp(points + step / 2, values, below), prepend=0.0)
    kernel = np.hanning(2 * _REACH + 3)
    # Mirroring keeps at a floor what lies on it.
    smooth = np.convolve(np.pad(shares, _REACH + 1, mode="symmetric"), kernel / kernel.sum(), mode="valid")
    return Distribution(points.tolist(), (smooth / max(step, 1e-300)).tolist())


def _stacked(encoded: Encoded, rows: Ints, held: Encoded, with_own: bool) -> Encoded:
    """Put the held records in their rows, and `with_own` add those rows as they were at the end."""
    parts: dict[str, Any] = {}
    for name in ("values", "derived", "readings", "origins"):
        if (part := getattr(encoded, name)) is not None:
            parts[name] = np.concatenate([part, part.take(rows, axis=0)]) if with_own else part.copy()
            if name != "derived":
                parts[name][rows] = getattr(held, name)
    return Encoded(**parts)
