"""Keeping wild values, most of them entry errors, from steering the fit."""

from dataclasses import replace

import numpy as np

from abslope.arrays import Ints
from abslope.data.dataset import Dataset
from abslope.training.robust import wild_values

_ROWS_NAMED = 5


def screen(dataset: Dataset) -> Dataset:
    """Wild covariates become missing and rows with a wild target are left out.

    The notices and audit of the result tell of this step alone.
    """
    findings: list[tuple[str, Ints, str]] = []
    wild_target = wild_values(dataset.y)
    if wild_target.any():
        findings.append((dataset.schema.target.name, dataset.rows[wild_target], "left out"))
        dataset = dataset.take(~wild_target)
    X = dataset.X.copy()
    for j, column in enumerate(dataset.schema.columns):
        wild = wild_values(X[:, j])
        if wild.any():
            findings.append((column.name, dataset.rows[wild], "treated as missing"))
            X[wild, j] = np.nan
    notices, audit = (
        tuple(
            f"{name} is far from all other values in {place(rows)}: {fate}." for name, rows, fate in findings
        )
        for place in (_named, _counted)
    )
    return replace(dataset, X=X, notices=notices, audit=audit)


def _named(rows: Ints) -> str:
    named = ", ".join(map(str, rows[:_ROWS_NAMED].tolist()))
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' if len(rows) > 1 else ''} {named}{more}"


def _counted(rows: Ints) -> str:
    return f"{len(rows):,} row{'s' if len(rows) > 1 else ''}"
