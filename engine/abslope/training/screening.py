"""Keeping wild values, most of them entry errors, from steering the fit."""

from dataclasses import replace

import numpy as np

from abslope.arrays import Ints
from abslope.data.dataset import Dataset
from abslope.training.robust import wild_values

_ROWS_NAMED = 5


def screen(dataset: Dataset) -> Dataset:
    """Wild covariates become missing and rows with a wild target are left out, each with a notice."""
    notices = []
    wild_target = wild_values(dataset.y)
    if wild_target.any():
        where = _rows(dataset.rows[wild_target])
        notices.append(f"{dataset.schema.target.name} is far from all other values in {where}: left out.")
        dataset = dataset.take(~wild_target)
    X = dataset.X.copy()
    for j, column in enumerate(dataset.schema.columns):
        wild = wild_values(X[:, j])
        if wild.any():
            where = _rows(dataset.rows[wild])
            notices.append(f"{column.name} is far from all other values in {where}: treated as missing.")
            X[wild, j] = np.nan
    return replace(dataset, X=X, notices=tuple(notices))


def _rows(rows: Ints) -> str:
    named = ", ".join(map(str, rows[:_ROWS_NAMED].tolist()))
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' if len(rows) > 1 else ''} {named}{more}"
