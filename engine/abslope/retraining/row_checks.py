"""Whether an export has lost rows, or holds some twice."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from abslope.data.dataset import Dataset
from abslope.model.model import Model
from abslope.normal import generator
from abslope.retraining.shifts import COPIES, LOST_ROWS, MIN_VALUES, DataShift, gravest
from abslope.scoring.folds import patient_ranks
from abslope.wording import counted

_MOST_COMPARED = 16


def lost_rows(live: Model, dataset: Dataset) -> DataShift | None:
    rows, before = len(dataset.y), live.summary.rows
    counts = f"it has {counted(rows, 'row')}, and the live model was trained on {before:,}"
    return LOST_ROWS.judge(1 - rows / before, 0, f"the export seems to be cut short: {counts}")


def doubled_rows(dataset: Dataset) -> DataShift | None:
    found = [_copies(dataset, _exact_copies, "are exact copies")]
    if dataset.patients is None:  # The rows of a known patient may be alike, and they count once anyway.
        found.append(_copies(dataset, _near_copies, "repeat another's target and most of its measurements"))
    return gravest(found)


def _copies(dataset: Dataset, count: Callable[[Dataset], int], words: str) -> DataShift | None:
    rows = len(dataset.y)
    if (copies := count(dataset)) < MIN_VALUES:
        return None
    # A few coarse columns repeat by chance, about as often as they do with the target shuffled.
    by_chance = 2 * count(replace(dataset, y=generator(0).permutation(dataset.y)))
    message = f"the export seems to hold rows twice: {copies:,} of its {rows:,} rows {words}"
    return COPIES.judge(copies / rows, by_chance / rows, message)


def _exact_copies(dataset: Dataset) -> int:
    rows = replace(dataset, patients=None, readings=None)
    return len(dataset.y) - 1 - int(patient_ranks(rows, join_copies=True).max())


def _near_copies(dataset: Dataset) -> int:
    """Count the rows that a join has repeated. Sorting by a shared column makes them neighbours."""
    variety = np.array([len(np.unique(column)) for column in dataset.X.T])
    finest = np.argsort(-variety)[: min(_MOST_COMPARED, np.sum(variety >= MIN_VALUES))]
    X, y, counts = dataset.X[:, finest], dataset.y, [0]
    for key in range(len(finest)):
        order = np.lexsort((X[:, key - 1], X[:, key], y))
        ordered = X[order]
        same = np.sum(ordered[1:] == ordered[:-1], axis=1)
        alike = (same >= 3) & (2 * same > np.sum(~np.isnan(ordered[1:]), axis=1))
        counts.append(int(np.sum(alike & (np.diff(y[order]) == 0))))
    return max(counts)
