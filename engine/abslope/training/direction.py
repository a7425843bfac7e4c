"""Fits and audits the guard that keeps a model's answers monotonic (see `model/direction.py`).

It works on a finished model file, whatever its form and however it was fitted. Its records are drawn from
the model's own distribution of patients, so a model of few local patients is guarded as well as any.
"""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace
from scipy.optimize import minimize

from abslope.arrays import Bools, Floats, Ints
from abslope.model.direction import LARGEST_SHIFT, TAPER, Directions, damping, saturated, shifted
from abslope.model.document import DirectionGuard, Hold, ModelFile
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.notice_codes import notice
from abslope.model.options import PredictOptions
from abslope.model.usage import Usage
from abslope.normal import generator
from abslope.schema.relations import Encoded, Relations
from abslope.schema.warning_codes import CodedWarning
from abslope.training.simulation import draw_patients

_STRETCHES = np.array([0.1, 0.22, 0.36, 0.52, 0.72, 1.0])
"""These cut a direction into stretches, which are shortest where it starts and most patients are."""
_DRAWN = 6000
_RARE = 0.1
"""The flexible form is held where no larger share of the patients lies beyond, since its falls there are too
rare for a trial to find. In any form, a range with under twice this share is held whole, without a trial."""
_SWEEPS = 300
_USUAL_SHIFT = 1.0
_AUDITED_SWEEPS = 40
_IMITATED = 2400
_SPARSE_PER_HOLD = 80
_MOST_CONTEXT = 64
_RIDGE = 0.1
_LEAST_RISE = 0.001
"""Every stretch adds something, so that a value which is said to count does move the answer."""
_OPTIONS = PredictOptions(samples=400)
_SHARE_OF_SWEEPS = 1 / 200
"""A risk may fall by both a point and a tenth in this share of sweeps at most."""
_LARGEST_FALL = 0.03


def guard(document: ModelFile) -> ModelFile:
    """Return the model with a guard along its schema's directions, or as it is if there are none."""
    if not any(variable.directions for variable in document.schema.inputs):
        return document
    fitted = _FittedModel(document, document.training.seed)
    return replace(document, directions=fitted.imitated(fitted.holds()))


def direction_warnings(document: ModelFile) -> list[CodedWarning]:
    """Sweep new records along each direction, and warn of each input on which the risks break the promise."""
    if not any(variable.directions for variable in document.schema.inputs):
        return []
    fitted, warnings = _FittedModel(document, document.training.seed + 1), []
    answer = fitted.guarded(document.directions).variants if document.directions else fitted.forecast
    for position, knots in fitted.directions:
        variable = document.schema.inputs[position]
        steps = knots[knots != variable.point_mass] if variable.reversible else knots
        risks = fitted.sweep(fitted.some_records(_AUDITED_SWEEPS), position, steps, answer)
        marked, falls = _falls(risks)
        falling, largest = marked.any(axis=1), float(falls.max())
        # The promise allows a rare small fall, so one alone among these sick records proves nothing.
        if falling.sum() > 1 or largest >= _LARGEST_FALL:
            warnings.append(notice("direction_audit", [variable.name], share=falling.mean(), largest=largest))
    return warnings


def _falls(risks: Floats) -> tuple[Bools, Floats]:
    """From sweeps × steps × thresholds, mark each fall by a point and a tenth, and give the largest falls."""
    peaks = np.maximum.accumulate(risks, axis=1)
    falls = peaks - risks
    return np.asarray((falls >= (peaks / 10).clip(0.01, _LARGEST_FALL)).any(axis=2)), falls.max(axis=2)


class _FittedModel:
    """The model without its guard, and simulated records to try it on."""

    def __init__(self, document: ModelFile, seed: int) -> None:
        self._rng, self._schema = generator(seed), document.schema
        self._is_linear = document.flexible is None
        self._relations, marginalisation = Relations(document.schema), marginalisation_of(document)
        blank = DirectionGuard((), (), 0.0)
        self._usage = Usage(replace(document, directions=blank), self._relations, marginalisation)
        empty = self._relations.encode(np.full((1, len(self._schema.inputs)), np.nan))
        [values], [below] = marginalisation.forecast(empty, _OPTIONS).cumulative(np.arange(1))
        self._pivot, middle = np.interp([0.1, 0.4], below, values).tolist()
        # A shift is also fitted in the bulk of the target, so that the mean follows as the risks do.
        schema = replace(self._schema, thresholds=(*(self._schema.thresholds or (self._pivot,)), middle))
        self._marginalisation = marginalisation_of(replace(document, schema=schema))
        self.forecast = self.guarded(blank).fitted
        self._patients = self._draw_patients(document)
        self.directions = [
            (position, knots)
            for position, variable in enumerate(self._schema.inputs)
            for level, side in variable.directions
            if self._usage.can_count(position) and len(knots := self._knots(position, level, side)) > 1
        ]

    def guarded(self, guard: DirectionGuard) -> Directions:
        return Directions(guard, self._relations, self._marginalisation, self._usage)

    def sweep(
        self,
        records: Floats,
        position: int,
        steps: Floats,
        answer: Callable[[Encoded, PredictOptions], Forecast],
    ) -> Floats:
        """Return the risks at the thresholds, as records × steps × thresholds."""
        rows = records.repeat(len(steps), axis=0)
        rows[:, position] = np.tile(steps, len(records))
        return (
            answer(self._relations.encode(rows), _OPTIONS).risks[:, :-1].reshape(len(records), len(steps), -1)
        )

    def holds(self) -> list[Hold]:
        """Hold each input at a knot before the sweeps begin to fall, no later than its critical level."""
        inputs, at, holds = self._schema.inputs, self._schema.positions, []
        lowest = np.array([-np.inf if v.critical_below is None else v.critical_below for v in inputs])
        limits = {-1: lowest, 1: np.full(len(inputs), np.inf)}
        # A reading moves its extreme, so it comes after it and is held no later.
        readings = {at[extreme.name]: at[extreme.reading] for extreme in self._schema.extremes}
        lowest[list(readings)] = np.maximum(lowest[list(readings)], lowest[list(readings.values())])
        # Otherwise the rarest ranges come first, so that the common ones are tried with the others held.
        order = sorted(self.directions, key=lambda d: (d[0] in readings.values(), self._shares_past(*d)[0]))
        for position, knots in order:
            side, tried = _side(knots), knots[:-1] if knots[-1] == inputs[position].point_mass else knots
            tried = tried[side * tried <= side * limits[side][position]]
            shares = self._shares_past(position, knots)
            common = np.sum(shares > _RARE) if shares[0] > 2 * _RARE else 0
            tried = tried if common and self._is_linear else tried[: 1 + common]
            trusted = self._last_trusted(position, tried, limits[-1], limits[1]) if len(tried) > 1 else 0
            if trusted < len(knots) - 1:
                limits[side][[position, readings.get(position, position)]] = knots[trusted]
                holds.append(Hold(inputs[position].name, tuple(knots[trusted:].tolist())))
        return holds

    def _last_trusted(self, position: int, knots: Floats, low: Floats, high: Floats) -> int:
        records = self.some_records(_SWEEPS)
        records[:, position] = np.nan
        risks = self.sweep(records.clip(low, high), position, knots, self.forecast)
        # A record with a held value will be shifted, which makes a fall of a small risk larger.
        shift = np.where(((records < low) | (records > high)).any(axis=1), _USUAL_SHIFT, 0.0)
        raised = shifted(risks.reshape(len(risks), -1), shift).reshape(risks.shape)
        marked, falls = _falls(raised)
        # Few records are tried, so there is a margin. They are far sicker than most, though, so a selected
        # variable, which is costly to hold, is allowed a freak and three times the share.
        is_selected = position in self._usage.selected
        largest = np.sort(falls, axis=0)[-2] if is_selected else 1.5 * falls.max(axis=0)
        failing = marked.mean(axis=0) > _SHARE_OF_SWEEPS * (3 if is_selected else 1)
        failing |= largest > _LARGEST_FALL
        # A fall that shows at one knot may have begun before the knot that precedes it.
        return max(int(failing.argmax()) - 2, 0) if failing.any() else len(knots) - 1

    def imitated(self, holds: list[Hold]) -> DirectionGuard:
        """Fit the shifts, so that held records get risks as near as possible to the fitted model's own."""
        usage, inputs = self._usage, self._schema.inputs
        known = sorted(usage.informative, key=lambda position: (position not in usage.selected, position))
        context = tuple(inputs[position].name for position in known[:_MOST_CONTEXT])
        holds = [replace(hold, rises=(0.0,) * (len(hold.knots) - 1)) for hold in holds]
        derived = tuple(d.name for d in self._schema.derivations if d.formula != "difference")
        blank = DirectionGuard(tuple(holds), context, self._pivot, derived)
        directions = self.guarded(blank)
        records = np.concatenate([self.some_records(_IMITATED, holds), *map(self._sparse_records, holds)])
        if (held := directions.hold(self._relations.encode(self._with_arrests(records)))) is None:
            return replace(blank, holds=())
        wanted = self.forecast(self._relations.encode(records[held.rows]), _OPTIONS).risks
        start = self.forecast(held.encoded, _OPTIONS)
        excess = held.excess * damping(*start.cumulative(np.arange(len(wanted))), self._pivot)[:, None]
        rises, log_gains = _fit_shifts(start.risks, wanted, excess, directions.owners, held.context)
        for j, hold in enumerate(holds):
            *own, at_mass = (float(f"{rise:.4g}") for rise in rises[directions.owners == j])
            holds[j] = Hold(
                hold.name, hold.knots, tuple(own), at_mass, tuple(log_gains[:, j].round(4).tolist())
            )
        return replace(blank, holds=tuple(holds))

    def some_records(self, count: int, holds: list[Hold] | None = None) -> Floats:
        """Draw records with gaps, from nearly whole to a lone value. The sickest patients are favoured.

        With `holds`, each record has one of these inputs past its level, as far as any patient has.
        """
        rng, patients, at = self._rng, self._patients, self._schema.positions
        aims = [(at[h.name], np.array(h.knots)) for h in holds] if holds else self.directions
        chosen, kept = rng.randint(len(patients), size=count), np.zeros((count, patients.shape[1]), np.bool_)
        aimed = np.flatnonzero(rng.random_sample(count) < (1.0 if holds else 0.6))
        for turn, (position, knots) in enumerate(aims):
            side, rows = _side(knots), aimed[turn :: len(aims)]
            stretch = np.searchsorted(side * knots, np.nan_to_num(side * patients[:, position], nan=-np.inf))
            odds = (stretch > 0) / np.sqrt(np.bincount(stretch)[stretch])
            if odds.any():
                chosen[rows], kept[rows, position] = (
                    rng.choice(len(odds), len(rows), p=odds / odds.sum()),
                    True,
                )
        shown_share = rng.choice([0.05, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0], size=(count, 1))
        given = kept | (rng.random_sample(kept.shape) < shown_share)
        # Readings that are taken together, such as a pulse and a pressure, often come together.
        for parts in (
            [at[name] for name in derivation.inputs] for derivation in self._schema.derivations * 2
        ):
            together = given[:, parts].any(axis=1) & (rng.random_sample(count) < 0.4)
            given[:, parts] |= together[:, None]
        # People give either a derived value or the readings behind it, and seldom both.
        one_way = rng.random_sample(count) < 0.8
        for derivation in self._schema.derivations:
            result, parts = at[derivation.name], [at[name] for name in derivation.inputs]
            as_readings = kept[:, parts].any(axis=1) | (rng.random_sample(count) < 0.5)
            as_readings &= ~kept[:, result] & ~np.isnan(patients[chosen][:, parts]).any(axis=1)
            given[as_readings & one_way, result] = False
            for part in parts:
                given[one_way & ~as_readings & ~kept[:, part], part] &= part < len(self._schema.variables)
        return np.where(given, patients[chosen], np.nan)

    def _sparse_records(self, hold: Hold) -> Floats:
        """Draw records of few values, as people type them, that reach evenly into each stretch of a hold."""
        rng, records = self._rng, self.some_records(_SPARSE_PER_HOLD, [hold])
        shares = np.tile(0.3 * rng.random_sample((len(records), 1)), records.shape[1])
        partners = {name for d in self._schema.derivations if hold.name in d.inputs for name in d.inputs}
        shares[:, [self._schema.positions[name] for name in partners]] = 0.6
        records[rng.random_sample(records.shape) > shares] = np.nan
        position, depths = self._schema.positions[hold.name], rng.random_sample(len(records))
        records[:, position] = np.interp(
            depths * max(len(hold.knots) - 2, 1), range(len(hold.knots)), hold.knots
        )
        return records

    def _with_arrests(self, records: Floats) -> Floats:
        """Put point masses of one place together in some records, which a small model would never draw."""
        inputs, rng = self._schema.inputs, self._rng
        masses = np.array([variable.point_mass for variable in inputs], np.float64)
        places, chance = (
            np.array([v.moment == "arrival" for v in inputs]),
            rng.random_sample((len(records), 1)),
        )
        odds = np.where(records == records, 0.8, 0.15) * np.where(places, chance < 0.04, chance > 0.92)
        np.copyto(records, masses, where=(rng.random_sample(records.shape) < odds) & (masses == masses))
        return records

    def _draw_patients(self, document: ModelFile) -> Floats:
        """Draw whole patients, one column per input. A reading that the model lacks is made to fit."""
        schema, at = self._schema, self._schema.positions
        X, readings = draw_patients(document, schema, _DRAWN, self._rng)
        patients = self._relations.adopt(Encoded(X, readings=readings)).given
        assert patients is not None
        # Each level of a category is drawn by itself, so a patient may have got several.
        for position, variable in enumerate(schema.variables):
            if variable.kind == "category":
                patients[:, position] %= len(variable.levels)
        for extreme in schema.extremes:
            values, reading = patients[:, at[extreme.name]], patients[:, at[extreme.reading]]
            if np.isnan(reading).all():
                away = 1 + self._rng.exponential(0.15, _DRAWN)
                reading[:] = values * away if extreme.side == "lowest" else values / away
        completed = self._relations.encode(patients).inputs
        assert completed is not None
        completed[:, [flag for flag, _ in self._relations.flags]] = np.nan
        return completed

    def _knots(self, position: int, level: float, side: int) -> Floats:
        """Cut a direction into stretches, as far as its point mass or the end of its plausible range."""
        variable, values = self._schema.inputs[position], side * self._patients[:, position]
        limit = variable.minimum if side < 0 else variable.maximum
        reach = np.nanmax(values, initial=side * level) - side * level or abs(level) / 2 or 1.0
        end = level + side * 2 * reach if limit is None else limit
        if variable.point_mass is not None and side * variable.point_mass > side * level:
            end, reach = variable.point_mass, 0.9 * abs(variable.point_mass - level)
        inner = (level + side * reach * _STRETCHES).round(2 - int(np.floor(np.log10(reach))))
        signed = side * np.array([level, end, *inner, variable.critical_below], np.float64)
        return np.asarray(side * np.unique(signed[(signed >= side * level) & (signed <= side * end)]) + 0.0)

    def _shares_past(self, position: int, knots: Floats) -> Floats:
        return np.asarray(np.mean(_side(knots) * (self._patients[:, position, None] - knots) > 0, axis=0))


def _side(knots: Floats) -> int:
    return 1 if knots[1] > knots[0] else -1


def _fit_shifts(
    start: Floats, wanted: Floats, excess: Floats, owners: Ints, context: Floats
) -> tuple[Floats, Floats]:
    """Minimise the cross-entropy of the shifted risks against the wanted ones."""
    count, features = owners.max() + 1, len(owners)
    members, flags = np.eye(count)[owners], context - context.mean(axis=0)
    start = start.clip(1e-9, 1 - 1e-9)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        rises, log_gains = parameters[:features], parameters[features:].reshape(-1, count)
        gains = np.exp((flags @ log_gains).clip(-8, 8))
        parts = excess @ (rises[:, None] * members) * gains
        shift = saturated(parts.sum(axis=1))
        risks = shifted(start, shift).clip(1e-12, 1 - 1e-12)
        entropy = -np.sum(wanted * np.log(risks) + (1 - wanted) * np.log1p(-risks))
        by_shift = np.vecdot(risks - wanted, 1 - TAPER * start)
        slope = (by_shift * (1 - shift / LARGEST_SHIFT))[:, None]
        of_rises = np.vecdot(excess.T @ (slope * gains), members) + 0.1 * _RIDGE * rises
        of_gains = flags.T @ (slope * parts) + _RIDGE * log_gains
        penalty = _RIDGE * (np.sum(log_gains**2) + 0.1 * rises @ rises) / 2
        return entropy + penalty, np.r_[of_rises, of_gains.ravel()]

    first = np.r_[np.full(features, 0.05), np.zeros(context.shape[1] * count)]
    bounds = [(_LEAST_RISE, None)] * features + [(None, None)] * (len(first) - features)
    found = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 100}).x
    log_gains = found[features:].reshape(-1, count)
    return found[:features] * np.exp(-context.mean(axis=0) @ log_gains)[owners], log_gains
