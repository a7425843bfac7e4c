"""Warnings about what a model cannot know: values unlike training's, unlearnt levels and rare events."""

from collections.abc import Iterator

import numpy as np

from abslope.arrays import Floats
from abslope.model.covariates.coding import Coder
from abslope.model.document import ModelFile
from abslope.model.usage import Usage
from abslope.schema.relations import Encoded
from abslope.schema.variables import Column, Schema
from abslope.schema.warning_codes import CodedWarning
from abslope.wording import counted, shown

FEWEST_EVENTS = 5
_NOTABLE_RISK = 0.02

Found = Iterator[tuple[int, CodedWarning]]


class TrainingRanges:
    """Warns of each value that lies outside what training saw."""

    def __init__(self, document: ModelFile, coder: Coder) -> None:
        schema, self._coder = document.schema, coder
        by_name = {reading.name: position for position, reading in enumerate(schema.readings)}
        readings = document.readings
        self._readings = np.array([len(schema.variables) + by_name[name] for name in readings], np.int64)
        self._columns = [
            *schema.columns,
            *(Column(name, schema.readings[by_name[name]]) for name in readings),
        ]
        profiles = (*document.profiles, *readings.values())
        self._low = np.array([p.low if p.missing_rate < 1 else -np.inf for p in profiles])
        self._high = np.array([p.high if p.missing_rate < 1 else np.inf for p in profiles])
        holds = document.directions.holds if document.directions else ()
        self._guarded = {(hold.name, hold.knots[1] > hold.knots[0]) for hold in holds}

    def warnings(self, encoded: Encoded) -> Found:
        values = encoded.values
        if len(self._readings) and encoded.given is not None:
            # Only given readings are checked, since the caller never saw a recovered one.
            values = np.concatenate([values, encoded.given.take(self._readings, axis=1)], axis=1)
        rows, columns = ((values < self._low) | (values > self._high)).nonzero()
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            derived = encoded.derived is not None and encoded.derived[row, column : column + 1].any()
            yield row, self._outside(column, values[row, column], bool(derived))

    def _outside(self, index: int, value: float, derived: bool) -> CodedWarning:
        column, low, high = self._columns[index], self._low[index], self._high[index]
        span = f"{low:g} to {high:g} {column.variable.unit}".rstrip()
        held = min(max(value, self._coder.low[index]), self._coder.high[index])
        # The guard's shift goes on where the fitted curve ends, also for what follows from a held value.
        if (column.name, value > high) in self._guarded or (derived and self._guarded):
            held = value
        effect = "the answer is an extrapolation" if held == value else f"the model reads it as {held:.4g}"
        text = f"{column.name} is outside the training range ({span}); {effect}."
        names = [column.variable.name]
        return CodedWarning(
            text, "outside_training_range", names, value=value, low=low, high=high, read_as=held
        )


class UncountedLevels:
    """Warns of an abnormal reading of which the model knows only the change since another."""

    def __init__(self, schema: Schema, usage: Usage) -> None:
        self._usage, self._inputs = usage, schema.inputs
        ranges = {
            position: normal
            for position, variable in enumerate(self._inputs)
            if usage.compared.get(position) in usage.informative and (normal := variable.normal_range)
        }
        self._positions = np.array(list(ranges), np.intp)
        self._low, self._high = np.array(list(ranges.values())).reshape(-1, 2).T

    def warnings(self, encoded: Encoded) -> Found:
        assert encoded.given is not None and encoded.origins is not None
        values = encoded.given.take(self._positions, axis=1)
        rows, places = ((values < self._low) | (values > self._high)).nonzero()
        for row, place in zip(rows.tolist(), places.tolist(), strict=True):
            position, origins = self._positions[place], encoded.origins[row]
            difference = self._usage.compared[position]
            if self._usage.counts_as_change(difference, origins):
                variable, change, value = self._inputs[position], self._inputs[difference], values[row, place]
                amount = f"{value:g} {variable.unit}".rstrip()
                text = (
                    f"{shown(variable.name)} is {amount}, which is abnormal, but this level did not count: "
                    f"the model knows only the change, {shown(change.name)}."
                )
                quoted = {"value": value, "low": self._low[place], "high": self._high[place]}
                yield row, CodedWarning(text, "level_not_counted", [variable.name, change.name], **quoted)


class RareEvents:
    """Warns of each risk whose threshold next to no patient was below in training."""

    def __init__(self, document: ModelFile) -> None:
        counts = enumerate(zip(document.schema.thresholds, document.events, strict=False))
        self._rare = [
            (column, [_few_events(threshold, events, routine) for routine in (True, False)])
            for column, (threshold, events) in counts
            if events < FEWEST_EVENTS
        ]

    def warnings(self, risks: Floats) -> Found:
        """Every answer has the warning. It is routine where the risk is as small as the count suggests."""
        for column, wordings in self._rare:
            yield from enumerate(
                wordings[notable] for notable in (risks[:, column] >= _NOTABLE_RISK).tolist()
            )


def _few_events(threshold: float, events: int, routine: bool) -> CodedWarning:
    basis = f"only {counted(events, 'event')}" if events else "no event"
    text = f"The risk below {threshold:g} rests on {basis} in training, so it is an extrapolation."
    warning = CodedWarning(text, "few_events", threshold=threshold, events=events)
    warning.routine = routine
    return warning
