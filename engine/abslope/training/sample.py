"""A dataset as the fits see it: its patients, its folds, its readings and the columns that must stay."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.errors import InputError
from abslope.schema.names import NameIndex
from abslope.schema.relations import recovered_readings
from abslope.schema.variables import Column, Schema
from abslope.scoring.folds import patient_folds, patient_numbers
from abslope.training.options import TrainOptions
from abslope.training.robust import ordered, wild_values
from abslope.wording import listed, quoted, shown

_FEWEST_READINGS = 50


@dataclass(frozen=True)
class TrainingTable:
    columns: tuple[Column, ...]
    X: Floats
    y: Floats
    reading_names: tuple[str, ...]
    readings: Floats
    """Those that enough patients have, as given or recovered from the variables derived from them."""
    always: Ints
    patients: Ints
    folds: Ints
    """A patient's rows share a fold."""

    def take(self, rows: Ints | Bools) -> Self:
        by_row = ("X", "y", "readings", "patients", "folds")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def one_row_each(self) -> Self:
        """Each patient's first row. Selection would otherwise count one patient's luck several times."""
        firsts = np.sort(np.unique(self.patients, return_index=True)[1])
        return self if len(firsts) == len(self.y) else self.take(firsts)


def sample_of(dataset: Dataset, options: TrainOptions) -> TrainingTable:
    schema = dataset.schema
    patients, folds = patient_numbers(dataset), patient_folds(dataset, options.seed)

    readings = recovered_readings(schema, dataset.X, dataset.readings).copy()
    for column in readings.T:
        column[wild_values(column)] = np.nan
    known = [
        position
        for position, values in enumerate(map(ordered, readings.T))
        if len(values) >= _FEWEST_READINGS and values[2] < values[-3]
    ]
    names = tuple(schema.readings[position].name for position in known)
    always = _columns_of(options.always, schema)
    return TrainingTable(
        schema.columns, dataset.X, dataset.y, names, readings[:, known], always, patients, folds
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
