"""A model's answers to the rows of a table, always through `Model.forecast`, the call that serves it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.compatibility import as_completed_by
from abslope.data.dataset import Dataset
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema
from abslope.scoring.folds import patient_numbers
from abslope.scoring.metrics import AnsweredRows
from abslope.scoring.results import MAIN_LEVEL
from abslope.scoring.uncertainty import PatientPool

_ROWS_AT_ONCE = 10_000
_AS_SERVED = PredictOptions()


def answer_rows(
    model: Model,
    table: Dataset,
    levels: Sequence[float] = (MAIN_LEVEL,),
    trained_on: Floats | None = None,
    *,
    samples: int = _AS_SERVED.samples,
) -> AnsweredRows:
    """Answer every row, with an interval at each of the `levels`.

    The baselines are the mean and the rates of the targets `trained_on`, by default the table's own.
    """
    if model.document.sources and table.schema.inputs != model.schema.inputs:
        table = as_completed_by(model.schema, table)  # it has inherited inputs
    rows, thresholds = len(table.y), model.schema.thresholds
    prediction, risks = np.empty(rows), np.empty((rows, len(thresholds)))
    intervals = {level: np.empty((rows, 2)) for level in levels}
    for start in range(0, rows, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        encoded = Encoded(table.X[part], readings=None if table.readings is None else table.readings[part])
        for level in levels:
            forecast = model.forecast(encoded, PredictOptions(level=level, samples=samples))
            intervals[level][part] = np.column_stack([forecast.lower, forecast.upper])
        prediction[part], risks[part] = forecast.prediction, forecast.risks
    pool = PatientPool.of(rows, table.patients)
    return AnsweredRows.of(pool, table.y, prediction, intervals, thresholds, risks, trained_on)


def cross_predict(
    table: Dataset,
    folds: Ints,
    models: Iterable[Model],
    levels: Sequence[float] = (MAIN_LEVEL,),
    *,
    scored: Bools | None = None,
    samples: int = _AS_SERVED.samples,
) -> AnsweredRows:
    """Answer each row with the model of its fold, which was trained without that fold.

    The answers are in the table's order. Only the `scored` rows get one, and only in the folds that have a
    model. `models` may be a generator that trains each when it is needed.
    """
    places, parts = [], []
    for fold, model in enumerate(models):
        rows = np.flatnonzero(folds == fold if scored is None else scored & (folds == fold))
        places.append(rows)
        parts.append(answer_rows(model, table.take(rows), levels, table.y[folds != fold], samples=samples))
    rows = np.concatenate(places)
    pool = PatientPool(patient_numbers(table)[rows], folds[rows], random_splits=False)
    return AnsweredRows.joined(parts, pool).take(rows.argsort())


def without(table: Dataset, hidden: Bools) -> Dataset:
    """Blank the `hidden` cells of X, and drop the raw readings, which could give them away."""
    return replace(table, X=np.where(hidden, np.nan, table.X), readings=None)


def column_owners(schema: Schema) -> Ints:
    """Return the position of each column's variable. The columns of a category share one."""
    return np.repeat(np.arange(len(schema.variables)), [variable.width for variable in schema.variables])
