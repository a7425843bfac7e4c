"""The expected value of each term given a row's observed scores."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from abslope.arrays import Floats
from abslope.errors import LimitError
from abslope.model.conditional import condition, pattern_keys
from abslope.model.schema import Column
from abslope.training.robust import ordered

MAX_INTERACTING_COLUMNS = 100
MAX_DESIGN_CELLS = 150_000_000
_FEWEST_TOGETHER = 10

Factors = tuple[int, ...]


def refuse_too_many_pairs(rows: int, columns: int) -> None:
    if columns > MAX_INTERACTING_COLUMNS:
        raise LimitError(
            f"interactions take at most {MAX_INTERACTING_COLUMNS} columns, and the table has {columns:,}: "
            "ignore some",
            field="interactions",
        )
    terms = columns * (columns + 3) // 2
    if rows * terms > MAX_DESIGN_CELLS:
        raise LimitError(
            f"interactions take at most {MAX_DESIGN_CELLS:,} rows × terms, and the table has "
            f"{rows:,} × {terms:,}: ignore some columns, or use fewer rows",
            field="interactions",
        )


def candidate_pairs(scores: Floats, columns: Sequence[Column]) -> list[Factors]:
    """Products and squares, less those that repeat a main effect or are hardly ever observed."""
    distinct = [len(np.unique(ordered(column))) for column in scores.T]
    observed = (~np.isnan(scores)).astype(np.float64)
    together = observed.T @ observed
    return [
        (j, k)
        for j, k in combinations_with_replacement(range(len(columns)), 2)
        if min(distinct[j], distinct[k]) > (2 if j == k else 1)
        and (j == k or columns[j].variable is not columns[k].variable)
        and together[j, k] >= _FEWEST_TOGETHER
    ]


def expected_design(scores: Floats, precision: Floats, pairs: Sequence[Factors]) -> Floats:
    """The columns E[x_j], then E[x_j x_k] = m_j m_k + C_jk for each pair."""
    count, missing = scores.shape[1], np.isnan(scores)
    left, right = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    design = np.empty((len(scores), count + len(pairs)))
    groups = defaultdict(list)
    for row, key in enumerate(pattern_keys(missing)):
        groups[key].append(row)
    for rows in groups.values():
        pattern = missing[rows[0]]
        gaps = pattern.nonzero()[0]
        gain, block = condition(precision, pattern, gaps)
        mean = np.where(pattern, 0.0, scores[rows])
        mean[:, gaps] = mean @ gain.T
        design[rows, :count] = mean
        covariance = np.zeros((count, count))
        covariance[gaps[:, None], gaps] = block
        design[rows, count:] = mean.take(left, 1) * mean.take(right, 1) + covariance[left, right]
    return design
