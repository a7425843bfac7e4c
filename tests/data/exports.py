"""A small invented export with known effects, for tests to spoil."""

import numpy as np
import pandas as pd

from abslope import train_model

ROWS = 120


def draws(seed=1):
    return np.random.default_rng(seed)


def export(rows=ROWS, **columns):
    random = draws(0)
    frame = pd.DataFrame(
        {
            "age": random.integers(18, 90, rows),
            "lactate": random.lognormal(1, 0.45, rows).round(1),
            "shock": random.integers(0, 2, rows),
        }
    )
    mean = 340 - 0.9 * frame.age - 15 * frame.lactate - 40 * frame.shock
    return frame.assign(platelets=(mean + random.normal(0, 20, rows)).round()).assign(**columns)


def with_cells(values, cell, count):
    """The values, with `cell` in `count` scattered rows."""
    cells = np.array(values, dtype=object)
    cells[draws(2).choice(len(cells), count, replace=False)] = cell
    return cells


def trained(table, **reading):
    options = {"target": "platelets", "form": "linear", "transform": "none"} | reading
    return train_model(table, n_jobs=1, progress=lambda line: None, **options)


def column_of(dataset, name):
    return dataset.X[:, [column.name for column in dataset.schema.columns].index(name)]


def notice(dataset, *words):
    return next((text for text in dataset.notices if all(word in text for word in words)), None)


def assert_same(dataset, other):
    assert dataset.schema == other.schema
    np.testing.assert_array_equal(dataset.X, other.X)
    np.testing.assert_array_equal(dataset.y, other.y)
