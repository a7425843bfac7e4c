"""Asking a model about the rows of a table, by the code that serves it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.evaluation.metrics import AnsweredRows
from abslope.evaluation.results import MAIN_LEVEL
from abslope.evaluation.uncertainty import PatientPool
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema

_ROWS_AT_ONCE = 10_000


def answer_rows(
    model: Model, table: Dataset, levels: Sequence[float] = (MAIN_LEVEL,), trained_on: Floats | None = None
) -> AnsweredRows:
    """The yardsticks are the mean and the rates of the targets `trained_on`, by default the table's own."""
    rows, thresholds = len(table.y), model.schema.thresholds
    prediction, risks = np.empty(rows), np.empty((rows, len(thresholds)))
    intervals = {level: np.empty((rows, 2)) for level in levels}
    for start in range(0, rows, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        encoded = Encoded(table.X[part], readings=None if table.readings is None else table.readings[part])
        for level in levels:
            forecast = model.forecast(encoded, PredictOptions(level=level))
            intervals[level][part] = np.column_stack([forecast.lower, forecast.upper])
        prediction[part], risks[part] = forecast.prediction, forecast.risks
    known = table.y if trained_on is None else trained_on
    return AnsweredRows(
        pool=PatientPool.of(rows, table.patients),
        y=table.y,
        prediction=prediction,
        mean=np.full(rows, known.mean()),
        intervals=intervals,
        thresholds=thresholds,
        risks=risks,
        base_rates=np.tile(np.mean(known[:, None] < np.array(thresholds), axis=0), (rows, 1)),
    )


def without(table: Dataset, hidden: Bools) -> Dataset:
    """With the cells of X blanked where `hidden`, and no raw reading to give them away."""
    return replace(table, X=np.where(hidden, np.nan, table.X), readings=None)


def column_owners(schema: Schema) -> Ints:
    """The position of each column's variable; the columns of a category share one."""
    return np.repeat(np.arange(len(schema.variables)), [variable.width for variable in schema.variables])


def patient_numbers(table: Dataset) -> Ints:
    """From 0 up, without gaps, and shared by the rows of one patient."""
    return PatientPool.of(len(table.y), table.patients).patients
