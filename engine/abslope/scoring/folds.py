"""Cross-validation folds of whole patients, which do not depend on the order of a table's rows."""

import numpy as np

from abslope.arrays import Ints
from abslope.data.dataset import Dataset
from abslope.normal import generator
from abslope.scoring.uncertainty import FOLDS


def patient_folds(
    dataset: Dataset, seed: int = 0, *, repeat: int = 0, stratified: bool = False, join_copies: bool = False
) -> Ints:
    """Return each row's fold, from 0 to 4. All rows of a patient share one.

    Each `repeat` is another random partition. `stratified` spreads low and high targets evenly over the
    folds. `join_copies` takes exact copies of a row for one patient where the table has no patient column.
    """
    patients = patient_ranks(dataset, join_copies=join_copies)
    count, rng = int(patients.max(initial=-1)) + 1, generator(int(seed) + (repeat << 64))
    if stratified:
        return rng.random_sample((count // FOLDS + 1, FOLDS)).argsort(axis=1).ravel()[patients]
    return rng.permutation(count)[patients] % FOLDS


def patient_ranks(dataset: Dataset, *, join_copies: bool = False) -> Ints:
    """Number each row's patient from 0, in order of the patients' values with the target first."""
    rows = _row_ranks(dataset)
    if dataset.patients is None:
        return rows if join_copies else rows.argsort(kind="stable").argsort()
    patients = patient_numbers(dataset)
    lowest = np.full(patients.max(initial=-1) + 1, len(rows))
    np.minimum.at(lowest, patients, rows)
    # Patients who share their lowest row are told apart by an order-free checksum of all their rows.
    checksum = np.bincount(patients, generator(0).randint(2**24, size=len(rows))[rows])
    return np.lexsort([checksum, lowest]).argsort()[patients]


def canonical_order(dataset: Dataset) -> Ints:
    """Return the order of the rows that any shuffle of the table would also be put in."""
    return np.lexsort([_row_ranks(dataset), patient_ranks(dataset)])


def patient_numbers(dataset: Dataset) -> Ints:
    """Number each row's patient from 0 without gaps, in the table's own order."""
    if dataset.patients is None:
        return np.arange(len(dataset.y))
    return np.unique(dataset.patients, return_inverse=True)[1]


def _row_ranks(dataset: Dataset) -> Ints:
    """Rank the rows by their values. Exact copies share a rank."""
    parts = [part for part in (dataset.y, dataset.X, dataset.readings) if part is not None]
    table = np.nan_to_num(np.column_stack(parts), nan=np.inf, copy=False)
    order = np.lexsort(table.T[::-1])
    table, ranks = table[order], np.zeros(len(order), np.int64)
    ranks[order[1:]] = np.cumsum((table[1:] != table[:-1]).any(axis=1))
    return ranks
