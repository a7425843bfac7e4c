"""The patients of a table in groups: their typical values, and the model's scores among them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import InputError
from abslope.evaluation.answering import column_owners
from abslope.evaluation.metrics import AnsweredRows, rmse
from abslope.evaluation.results import (
    MAIN_LEVEL,
    MIN_GROUP,
    GroupScore,
    Subgroups,
    TableSummary,
    VariableSummary,
)
from abslope.schema.names import fold
from abslope.schema.records import RecordReader
from abslope.schema.variables import Schema, Variable

DEMOGRAPHICS = {"age", "sex", "sexe", "gender", "genre", "ethnicity"}


def subgroup_variables(schema: Schema, names: Sequence[str]) -> list[Variable]:
    """The variables named or, if none is, the demographic ones."""
    if not names:
        return [
            variable
            for variable in schema.variables
            if any(fold(name) in DEMOGRAPHICS for name in (variable.name, *variable.aliases))
        ]
    reader = RecordReader(schema)
    variables = list(dict.fromkeys(reader.resolve(name) for name in names))
    for variable in variables:
        if variable not in schema.variables:
            message = f"{variable.name} only feeds other variables, so it cannot form subgroups"
            raise InputError(message, field="subgroup")
    return variables


def score_subgroups(
    dataset: Dataset, answered: AnsweredRows, variables: Sequence[Variable]
) -> list[Subgroups]:
    values = variable_values(dataset)[answered.pool.patients]
    found = []
    for variable in variables:
        groups = _divide(variable, values[:, dataset.schema.variables.index(variable)], answered)
        found.append(Subgroups(variable.name, _score_groups(answered, groups)))
    low, high = np.quantile(answered.prediction, [0.1, 0.9])
    lowest, highest = answered.prediction < low, answered.prediction > high
    tenths = {"lowest tenth": lowest, "middle": ~lowest & ~highest, "highest tenth": highest}
    return [*found, Subgroups("Prediction", _score_groups(answered, iter(tenths.items())))]


def score_by_missing(dataset: Dataset, answered: AnsweredRows) -> list[GroupScore]:
    """Complete records unless they are rare, then quartiles of the rest; a common count stands alone."""
    counts = np.isnan(variable_values(dataset)).sum(axis=1)[answered.pool.patients]
    incomplete = counts[counts > 0] if counts.any() else counts
    quartiles = np.quantile(incomplete, [0.25, 0.5, 0.75], method="lower")
    common = np.flatnonzero(np.bincount(incomplete) > len(incomplete) / 4)
    complete = [0] if np.mean(counts == 0) >= 0.05 else []
    bands = np.searchsorted(np.unique([*complete, *quartiles, *(common[common > 1] - 1)]), counts)
    groups = (bands == band for band in np.unique(bands))
    return _score_groups(answered, ((_extent(counts[group]), group) for group in groups))


def _extent(counts: Ints) -> str:
    return f"{counts.min()} to {counts.max()}" if np.ptp(counts) else str(counts[0])


def _divide(variable: Variable, values: Floats, answered: AnsweredRows) -> Iterator[tuple[str, Bools]]:
    missing = np.isnan(values)
    if variable.kind != "number":
        yield from ((label, values == code) for code, label in enumerate(level_labels(variable)))
    elif answered.pool.count(~missing) < 3 * MIN_GROUP:
        yield "recorded", ~missing
    else:
        cuts = sorted(set(rounded(np.quantile(values[~missing], [1 / 3, 2 / 3]))))
        yield f"up to {cuts[0]:g}", values <= cuts[0]
        for low, high in pairwise(cuts):
            yield f"over {low:g}, up to {high:g}", (values > low) & (values <= high)
        yield f"over {cuts[-1]:g}", values > cuts[-1]
    yield "not recorded", missing


def _score_groups(answered: AnsweredRows, groups: Iterator[tuple[str, Bools]]) -> list[GroupScore]:
    return [_score_group(label, answered.take(members)) for label, members in groups if members.any()]


def _score_group(label: str, group: AnsweredRows) -> GroupScore:
    if group.pool.count() < MIN_GROUP:
        return GroupScore(label, group.pool.count())
    errors = group.prediction - group.y
    return GroupScore(
        label,
        group.pool.count(),
        rmse=group.pool.root_mean_square(errors),
        rmse_of_mean=rmse(group.y, group.mean),
        bias=group.pool.mean(errors),
        coverage=group.coverage(MAIN_LEVEL).observed,
        auc=group.aucs(),
    )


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
