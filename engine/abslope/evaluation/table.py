"""The table described without a row of it: what is recorded, and its typical values."""

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset, distinct_rows
from abslope.evaluation.results import MIN_GROUP, TableSummary, VariableSummary
from abslope.evaluation.splits import column_owners
from abslope.schema.variables import Variable


def variable_values(dataset: Dataset) -> Floats:
    """One column per variable: a category becomes the position of its level."""
    owners = column_owners(dataset.schema)
    values = np.zeros((len(dataset.y), len(dataset.schema.variables)))
    for column, owner in enumerate(owners):
        values[:, owner] += dataset.X[:, column] * (column - np.searchsorted(owners, owner) + 1)
    return values


def level_labels(variable: Variable) -> tuple[str, ...]:
    return variable.levels or ("0", "1")


def rounded(values: Floats) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def summarise_table(dataset: Dataset) -> TableSummary:
    values = variable_values(dataset)
    missing = np.isnan(values)
    return TableSummary(
        rows=len(values),
        complete_rows=int(np.sum(~missing.any(axis=1))),
        repeated_rows=len(values) - 1 - int(distinct_rows(dataset).max()),
        missing_rate=float(missing.mean()),
        target=_summarise(dataset.schema.target, dataset.y),
        variables=[_summarise(*pair) for pair in zip(dataset.schema.variables, values.T, strict=True)],
        columns=[column.name for column in dataset.schema.columns],
        audit=dataset.audit,
    )


def _summarise(variable: Variable, values: Floats) -> VariableSummary:
    seen = values[~np.isnan(values)]
    quartiles, shares = None, None
    if variable.kind == "number" and len(seen) >= 4 * MIN_GROUP:
        quartiles = rounded(np.quantile(seen, [0.25, 0.5, 0.75]))
    elif variable.kind != "number" and len(seen) >= MIN_GROUP:
        shares = {label: float(np.mean(seen == code)) for code, label in enumerate(level_labels(variable))}
    return VariableSummary(variable.name, len(seen), 1 - len(seen) / len(values), quartiles, shares)
