"""The guarantee that a value below its critical level never gets a milder answer than the level itself.

Few patients are seen there, so a fitted curve may turn the wrong way. A record is therefore also answered
with each subset of its critical values raised to their levels. It gets the answer with the lowest mean,
and for each threshold the highest risk. Raising one more value only takes candidates away, which is why
the guarantee holds for each value whatever the others are.

A model file of format 1 keeps its released answers, and gets a warning in the place of the guarantee.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress, product

import numpy as np

from abslope.arrays import Floats
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.options import PredictOptions
from abslope.model.results import VariableEstimate
from abslope.schema.cautions import Caution
from abslope.schema.relations import Encoded, Relations
from abslope.wording import shown

Estimates = Callable[[], list[VariableEstimate]]
_NUMBERS = ("prediction", "mode", "mc_error", "lower", "upper", "risks")
_CONSEQUENCES = {
    "critical_level": "the model is milder there than at {at}, so the answer for {at} is given.",
    "critical_risk": "each risk is the higher of those for this value and for {at}, "
    "which can be more than the interval and the density imply.",
    "old_model": "below {at} a model file of format 1 can understate the risk; train the model again.",
}


class CriticalLevels:
    def __init__(self, relations: Relations, marginalisation: Marginalisation) -> None:
        self._relations, self._marginalisation = relations, marginalisation
        self._inputs = relations.schema.inputs
        levels = [variable.critical_below for variable in self._inputs]
        self._levels = np.array([-np.inf if level is None else level for level in levels])
        self._declared = any(level is not None for level in levels)

    def forecast(self, encoded: Encoded, options: PredictOptions, first: int | None = None) -> Forecast:
        """The marginalisation's forecast, with the guarantee for every record or for the `first` few."""
        given = encoded.given
        assert given is not None
        if not self._declared or not np.count_nonzero(past := given[:first] < self._levels):
            return self._marginalisation.forecast(encoded, options)
        if self._relations.released:
            forecast = self._marginalisation.forecast(encoded, options)
            for row, position in np.argwhere(past).tolist():
                forecast.warnings.setdefault(row, []).append(self._caution(given[row], position, "old_model"))
            return forecast

        rows = np.flatnonzero(np.any(past, axis=1)).tolist()
        variants = {row: self._variants(past[row].nonzero()[0].tolist()) for row in rows}
        raised = [positions for subsets in variants.values() for positions in subsets]
        others = given[[row for row, subsets in variants.items() for _ in subsets]]
        for other, positions in zip(others, raised, strict=True):
            other[positions] = self._levels[positions]
        # In one batch, since a second would cost more than its few rows.
        forecast = self._marginalisation.forecast(_joined(encoded, self._relations.encode(others)), options)

        replaced, start = {}, len(given)
        for row, subsets in variants.items():
            span = slice(start, start + len(subsets))
            worst = int(forecast.prediction[span].argmin())
            highest, cautions = np.maximum(forecast.risks[row], forecast.risks[span].max(axis=0)), []
            if forecast.prediction[start + worst] < forecast.prediction[row]:
                _copy_answer(forecast, start + worst, row)
                replaced[row] = start + worst
                cautions += [self._caution(given[row], p, "critical_level") for p in subsets[worst]]
            if (highest > forecast.risks[row]).any():
                forecast.risks[row] = highest
                cautions += [self._caution(given[row], p, "critical_risk") for p in subsets[-1]]
            if cautions:
                forecast.warnings[row] = cautions + forecast.warnings.get(row, [])
            start = span.stop
        terms = len(self._marginalisation.names)
        forecast.estimates = partial(_estimates, forecast.estimates, replaced, terms, len(given))
        _keep_first(forecast, len(given))
        return forecast

    @staticmethod
    def _variants(positions: list[int]) -> list[list[int]]:
        """Every subset but the empty one; the last is the whole."""
        return [list(compress(positions, picks)) for picks in product((0, 1), repeat=len(positions))][1:]

    def _caution(self, given: Floats, position: int, code: str) -> Caution:
        variable, level = self._inputs[position], self._levels[position]
        at = f"{level:g} {variable.unit}".rstrip()
        text = f"{shown(variable.name)} is {given[position]:g}: {_CONSEQUENCES[code].format(at=at)}"
        return Caution(text, code, [variable.name], value=given[position], level=level)


def _joined(records: Encoded, variants: Encoded) -> Encoded:
    """All that a marginalisation reads of both."""
    both = Encoded(np.concatenate([records.values, variants.values]))
    if records.derived is not None:
        both.derived = np.concatenate([records.derived, np.zeros(variants.values.shape, np.bool_)])
    if records.readings is not None and variants.readings is not None:
        both.readings = np.concatenate([records.readings, variants.readings])
    return both


def _copy_answer(forecast: Forecast, source: int, row: int) -> None:
    for name in _NUMBERS:
        numbers = getattr(forecast, name)
        numbers[row] = numbers[source]
    if forecast.distributions:
        forecast.distributions[row] = forecast.distributions[source]
    forecast.warnings.pop(row, None)
    if source in forecast.warnings:
        forecast.warnings[row] = forecast.warnings[source]


def _keep_first(forecast: Forecast, count: int) -> None:
    for name in _NUMBERS:
        setattr(forecast, name, getattr(forecast, name)[:count])
    forecast.distributions = forecast.distributions and forecast.distributions[:count]
    forecast.warnings = {row: texts for row, texts in forecast.warnings.items() if row < count}


def _estimates(of_all: Estimates, replaced: dict[int, int], terms: int, count: int) -> list[VariableEstimate]:
    """The values as the record has them, with the contributions that add up to the answer that it got."""
    estimates = of_all()
    for row, source in replaced.items():
        for term in range(terms):
            estimates[row * terms + term].contribution = estimates[source * terms + term].contribution
    return estimates[: count * terms]
