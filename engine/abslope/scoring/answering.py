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
    A model extrapolates beyond a detection limit. Where the table stops at that limit, so do the answers.
    """
    if model.document.sources and table.schema.inputs != model.schema.inputs:
        table = as_completed_by(model.schema, table)  # it has inherited inputs
    rows, thresholds = len(table.y), model.schema.thresholds
    prediction, risks = np.empty(rows), np.empty((rows, len(thresholds)))
    limits = [float(n.values["limit"]) for n in model.summary.notice_details if n.code == "target_limit"]
    low = max((limit for limit in limits if (table.y >= limit).all()), default=-np.inf)
    high = min((limit for limit in limits if (table.y <= limit).all()), default=np.inf)
    intervals = {level: np.empty((rows, 2)) for level in (*levels, *((0.5, 0.9) if limits else ()))}
    for start in range(0, rows, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        encoded = Encoded(table.X[part], readings=None if table.readings is None else table.readings[part])
        for level in intervals:
            forecast = model.forecast(encoded, PredictOptions(level=level, samples=samples))
            intervals[level][part] = np.column_stack([forecast.lower, forecast.upper])
        prediction[part], risks[part] = forecast.prediction, forecast.risks
    if limits:
        # The mean loses what lies past the limit, which five points of the distribution estimate.
        points = np.column_stack([prediction, intervals[0.5], intervals[0.9]])
        prediction += (points.clip(low, high) - points) @ [0.26, 0.23, 0.23, 0.14, 0.14]
        intervals = {level: intervals[level].clip(low, high) for level in levels}
        risks = np.where(np.less_equal(thresholds, low), 0, np.where(np.greater(thresholds, high), 1, risks))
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
