"""Tables for the tests of the store and the gate."""

import csv
from dataclasses import replace

import numpy as np

from abslope.data.dataset import Dataset
from abslope.schema.variables import Schema, Variable
from abslope.training.options import TrainOptions

QUICK = TrainOptions(transform="none")
SCHEMA = Schema(
    target=Variable("count"),
    variables=(Variable("age"), Variable("lactate"), Variable("pulse"), Variable("weight")),
)


def make_table(seed, rows=300, **changes):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(rows, 4))
    y = 200 + scores @ [-25, -30, 15, 0] + 20 * rng.normal(size=rows)
    X = scores * [15, 1, 20, 10] + [50, 5, 90, 75]
    X[rng.random(X.shape) < 0.1] = np.nan
    return replace(Dataset(SCHEMA, X, y, np.arange(rows) + 2), **changes)


def write_table(table, path):
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow([*(column.name for column in table.schema.columns), table.schema.target.name])
        writer.writerows(np.column_stack([table.X, table.y]).round(3).tolist())
    return path


def once(function):
    """Remember the first result, so that several runs on one table train only once."""
    results = []

    def remembered(*given, **keywords):
        if not results:
            results.append(function(*given, **keywords))
        return results[0]

    return remembered
