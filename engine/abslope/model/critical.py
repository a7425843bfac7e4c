"""The guarantee that a value below its critical level never gets a milder answer than the level itself.

Few patients are seen there, so a fitted curve may turn the wrong way. A record is therefore also answered
with its critical values raised to their steps and levels, in every combination. It gets the answer with the
lowest mean, and for each threshold the highest risk. Raising one more value only takes candidates away, which
is why the guarantee holds for each value whatever the others are.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, product

import numpy as np

from abslope.arrays import Floats
from abslope.checkpoint import checkpoint
from abslope.model.marginalisation.forecast import NUMBERS, Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.options import PredictOptions
from abslope.schema.relations import Encoded, Origins, Relations
from abslope.schema.rules import ordered_inputs
from abslope.schema.warning_codes import CodedWarning
from abslope.wording import shown

Row = list[float]
_MOST_UNSIFTED = 256
_MOST_WITH_DENSITIES = 8
_SIFTED_AT_A_TIME = 64
_CONSEQUENCES = {
    "critical_level": "the model is milder there than at {at}, so the answer for {at} is given.",
    "critical_risk": "a risk is raised to the one that the model gives at {at}, "
    "which can be more than the interval and the density imply.",
    "old_model": "below {at} a model file of format 1 can understate the risk; train the model again.",
}


class CriticalLevels:
    """Unless `enforced`, as in a file of format 1, a critical value only gets a warning."""

    def __init__(self, relations: Relations, marginalisation: Marginalisation, enforced: bool) -> None:
        self._relations, self._marginalisation, self._enforced = relations, marginalisation, enforced
        self._ordered = ordered_inputs(relations.schema)
        self._inputs = relations.schema.inputs
        self._levels = [-np.inf if v.critical_below is None else v.critical_below for v in self._inputs]
        self._limits = np.array(self._levels)
        self._stops = [
            (*v.critical_steps, level) for v, level in zip(self._inputs, self._levels, strict=True)
        ]
        self._declared = bool(np.isfinite(self._limits).any())

    def forecast(self, encoded: Encoded, options: PredictOptions) -> tuple[Forecast, Origins | None]:
        """Return the forecast with the guarantee, and the origins of the values as they were read."""
        return self._forecast(encoded, options), encoded.origins

    def work(self, encoded: Encoded) -> int:
        """Count the combinations that the records are answered at, at most."""
        assert encoded.given is not None
        if not (self._enforced and (encoded.given < self._limits).any()):
            return len(encoded.given)
        choices = np.ones(encoded.given.shape)
        for position in np.isfinite(self._limits).nonzero()[0]:
            choices[:, position] += (encoded.given[:, position, None] < self._stops[position]).sum(axis=1)
        return int(choices.prod(axis=1).sum())

    def variants(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        """Answer an explanation's variants of a record, whose critical values are already raised."""
        return self._marginalisation.forecast(encoded, options)

    def _forecast(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        given = encoded.given
        assert given is not None
        critical = self._critical_positions(given) if self._declared else None
        if not critical:
            return self._marginalisation.forecast(encoded, options)
        records: dict[int, Row] = {row: given[row].tolist() for row in critical}
        if not self._enforced:
            forecast = self._marginalisation.forecast(encoded, options)
            for row, positions in critical.items():
                forecast.warnings.setdefault(row, []).extend(
                    self._warning(p, records[row][p], self._levels[p], "old_model") for p in positions
                )
            return forecast

        variants = self._tried_by_row(records, critical, options)
        if not variants:
            return self._marginalisation.forecast(encoded, options)
        # The variants join the records in one batch, since a second call would cost more than their rows.
        forecast = self._marginalisation.forecast(_joined(encoded, self._encoded(variants)), options)
        means, risks = forecast.prediction.tolist(), forecast.risks.tolist()
        sources, start = {}, len(given)
        for row, tried in variants.items():
            checkpoint()
            # On a tie the first candidate wins, and that is the record itself.
            candidates = dict(
                zip([row, *range(start, start + len(tried))], [records[row], *tried], strict=True)
            )
            start += len(tried)
            worst, warnings = min(candidates, key=means.__getitem__), []
            if worst != row:
                _copy_answer(forecast, worst, row)
                sources[row], forecast.raised[row] = worst, candidates[worst]
                warnings += self._warnings(records[row], candidates[worst], critical[row], "critical_level")
            highest = list(map(max, *(risks[each] for each in candidates)))
            if highest != risks[worst]:
                forecast.risks[row] = highest
                riskiest = max(candidates, key=lambda each: _excess(risks[each], risks[worst]))
                warnings += self._warnings(records[row], candidates[riskiest], critical[row], "critical_risk")
            if warnings:
                forecast.warnings[row] = warnings + forecast.warnings.get(row, [])
        forecast.estimates = partial(_estimates, forecast.estimates, sources)
        forecast.keep_first(len(given))
        return forecast

    def _critical_positions(self, given: Floats) -> dict[int, list[int]]:
        rows, positions = (given < self._limits).nonzero()
        critical: dict[int, list[int]] = {}
        for row, position in zip(rows.tolist(), positions.tolist(), strict=True):
            critical.setdefault(row, []).append(position)
        return critical

    def _tried_by_row(
        self, records: dict[int, Row], critical: dict[int, list[int]], options: PredictOptions
    ) -> dict[int, list[Row]]:
        """List each record's variants. Of many, keep only those that decide an answer, to save memory."""
        rows = list(records)
        variants: dict[int, list[Row]] = {}
        for start in range(0, len(rows), _SIFTED_AT_A_TIME):
            some = {
                row: tried
                for row in rows[start : start + _SIFTED_AT_A_TIME]
                if (tried := list(self._raised(records[row], critical[row])))
            }
            many = sum(map(len, some.values())) > (
                _MOST_WITH_DENSITIES if options.distribution else _MOST_UNSIFTED
            )
            variants |= self._sifted(some, options) if many else some
        return variants

    def _raised(self, record: Row, positions: list[int]) -> Iterator[Row]:
        """Yield the record with critical values raised, but never a diastolic above its systolic."""
        checkpoint()
        choices = [[record[p], *(stop for stop in self._stops[p] if stop > record[p])] for p in positions]
        orderings = [(lower, upper) for lower, upper in self._ordered if lower in positions]
        for values in islice(product(*choices), 1, None):
            variant = record.copy()
            for position, value in zip(positions, values, strict=True):
                variant[position] = value
            if not any(record[low] < variant[low] > variant[up] for low, up in orderings):
                yield variant

    def _sifted(self, variants: dict[int, list[Row]], options: PredictOptions) -> dict[int, list[Row]]:
        """Keep, for each record, the variant with the lowest mean and those with the highest risks."""
        answers = self._marginalisation.forecast(
            self._encoded(variants), replace(options, distribution=False)
        )
        alarm, sifted, start = np.column_stack([-answers.prediction, answers.risks]), {}, 0
        for row, tried in variants.items():
            deciding = alarm[start : start + len(tried)].argmax(axis=0)
            sifted[row] = [tried[place] for place in sorted(set(deciding.tolist()))]
            start += len(tried)
        return sifted

    def _encoded(self, variants: dict[int, list[Row]]) -> Encoded:
        return self._relations.encode(np.array([variant for tried in variants.values() for variant in tried]))

    def _warnings(self, record: Row, variant: Row, positions: list[int], code: str) -> list[str]:
        """Warn of each value that differs."""
        changed = [position for position in positions if variant[position] != record[position]]
        return [self._warning(p, record[p], variant[p], code) for p in changed]

    def _warning(self, position: int, value: float, level: float, code: str) -> CodedWarning:
        variable = self._inputs[position]
        at = f"{level:g} {variable.unit}".rstrip()
        text = f"{shown(variable.name)} is {value:g}: {_CONSEQUENCES[code].format(at=at)}"
        return CodedWarning(text, code, [variable.name], value=value, level=level)


def _excess(risks: list[float], others: list[float]) -> float:
    return max(risk - other for risk, other in zip(risks, others, strict=True))


def _joined(records: Encoded, variants: Encoded) -> Encoded:
    """Stack the parts of both that a marginalisation reads."""
    both = Encoded(np.concatenate([records.values, variants.values]))
    if records.derived is not None:
        both.derived = np.concatenate([records.derived, np.zeros(variants.values.shape, np.bool_)])
    if records.readings is not None and variants.readings is not None:
        both.readings = np.concatenate([records.readings, variants.readings])
    return both


def _copy_answer(forecast: Forecast, source: int, row: int) -> None:
    for name in NUMBERS:
        numbers = getattr(forecast, name)
        numbers[row] = numbers[source]
    if forecast.distributions:
        forecast.distributions[row] = forecast.distributions[source]
    forecast.warnings.pop(row, None)
    if source in forecast.warnings:
        forecast.warnings[row] = forecast.warnings[source]


def _estimates(of_all: Callable[[], Floats], sources: dict[int, int]) -> Floats:
    """Keep each record's own values, with the contributions of the variant whose answer it got."""
    estimates = of_all()
    estimates[-1, list(sources)] = estimates[-1, list(sources.values())]
    return estimates
