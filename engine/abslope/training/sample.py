"""A dataset as the fits see it: its patients, its folds, its readings and the columns that must stay."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.errors import InputError
from abslope.normal import generator
from abslope.schema.names import NameIndex
from abslope.schema.relations import recovered_readings
from abslope.schema.variables import Column, Schema, Variable
from abslope.scoring.folds import patient_folds, patient_numbers
from abslope.training.options import TrainOptions
from abslope.training.robust import ordered, wild_values
from abslope.training.target import Limit, beyond_limits, detection_limits, rounding_step
from abslope.wording import listed, quoted, shown

_FEWEST_READINGS = 50


@dataclass(frozen=True)
class TrainingTable:
    columns: tuple[Column, ...]
    X: Floats
    y: Floats
    """The target, with imputed values in the place of those at a detection limit."""
    limits: list[Limit]
    step: float
    """The step to which the target is rounded, or 0."""
    reading_variables: tuple[Variable, ...]
    readings: Floats
    """Those that enough patients have, as given or recovered from the variables derived from them."""
    always: Ints
    patients: Ints
    folds: Ints
    """A patient's rows share a fold."""

    def take(self, rows: Ints | Bools) -> Self:
        by_row = ("X", "y", "readings", "patients", "folds")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    @cached_property
    def one_of_each(self) -> Ints:
        """A random row of each patient, for the aggregates in which no patient may count twice."""
        order = generator(0).permutation(len(self.y))
        return np.sort(order[np.unique(self.patients[order], return_index=True)[1]])

    @property
    def repeats(self) -> bool:
        return len(self.one_of_each) < len(self.y)

    def one_row_each(self) -> Self:
        return self.take(self.one_of_each) if self.repeats else self

    @property
    def covariates(self) -> Floats:
        return np.hstack([self.X, self.readings])

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.columns] + [each.name for each in self.reading_variables]

    @property
    def variables(self) -> list[Variable]:
        """The variable behind each of the `covariates`."""
        return [*(column.variable for column in self.columns), *self.reading_variables]


def sample_of(dataset: Dataset, options: TrainOptions, inherited: Collection[str] = ()) -> TrainingTable:
    """The `inherited` readings are kept however few patients have them."""
    # The folds take no seed, so that the seed cannot change which form or source they favour.
    schema, patients, folds = dataset.schema, patient_numbers(dataset), patient_folds(dataset)

    readings = recovered_readings(schema, dataset.X, dataset.readings).copy()
    for column in readings.T:
        column[wild_values(column)] = np.nan
    known = [
        position
        for position, values in enumerate(map(ordered, readings.T))
        if (len(values) >= _FEWEST_READINGS and values[2] < values[-3])
        or schema.readings[position].name in inherited
    ]
    limits = detection_limits(dataset.y)
    return TrainingTable(
        schema.columns,
        dataset.X,
        beyond_limits(dataset.X, dataset.y, limits),
        limits,
        rounding_step(dataset.y),
        tuple(schema.readings[position] for position in known),
        readings[:, known],
        _columns_of(options.always, schema),
        patients,
        folds,
    )


def _columns_of(names: tuple[str, ...], schema: Schema) -> Ints:
    index, kept = NameIndex(schema.variables), set()
    for name in map(str, names):
        if (variable := index.find(name)) is None:
            known = listed(shown(variable.name) for variable in schema.variables)
            raise InputError(
                f"always names {quoted(name)}, which is none of the variables: {known}", field="always"
            )
        kept.add(variable.name)
    return np.flatnonzero([column.variable.name in kept for column in schema.columns])
