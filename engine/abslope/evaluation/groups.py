"""The patients of a table in groups: their typical values, and the model's scores among them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats, Ints
from abslope.data.columns.groups import DEMOGRAPHICS
from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import InputError, LimitError
from abslope.evaluation.faults import group_tolerance
from abslope.evaluation.results import BY_PREDICTION, GroupScore, Subgroups, TableSummary, VariableSummary
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Variable
from abslope.scoring.answering import column_owners
from abslope.scoring.calibration import Tolerance, calibration_problems
from abslope.scoring.metrics import AnsweredRows, rmse
from abslope.scoring.results import MAIN_LEVEL, MIN_GROUP
from abslope.scoring.uncertainty import PatientPool
from abslope.wording import quoted, shown

MAX_GROUPS = 200
_MOST_NUMBERS_AS_LABELS = 20


def demographics(variables: Iterable[Variable]) -> list[Variable]:
    return [
        variable
        for variable in variables
        if any(fold(name) in DEMOGRAPHICS for name in (variable.name, *variable.aliases))
    ]


def divide_by(dataset: Dataset, names: Sequence[str]) -> dict[str, dict[str, Bools]]:
    """Divide the rows by each column named, or else by the demographic ones, predictors or not."""
    index, variables = NameIndex(dataset.schema.variables), dataset.schema.variables
    if not names:
        recorded = compress(variables, (np.isfinite(values).any() for values in variable_values(dataset).T))
        names = [each.name for each in demographics(recorded)] + [
            n for n in dataset.aside if n in DEMOGRAPHICS
        ]
    names = [found.name if (found := index.find(name)) else name for name in names]
    return {name: group_rows(dataset, name, None, "subgroup") for name in names}


def group_rows(dataset: Dataset, name: str, labels: NDArray[np.str_] | None, field: str) -> dict[str, Bools]:
    """Divide the rows by a column: a measured variable into thirds, and any other by its labels.

    `labels` serve for a name that the table does not keep, and `field` names the option in an error.
    A label of few patients could name them, so such labels are joined.
    """
    pool, index = PatientPool.of(len(dataset.y), dataset.patients), NameIndex(dataset.schema.variables)
    labels = dataset.aside.get(name, labels)
    if variable := index.find(name):
        values = variable_values(dataset)[:, dataset.schema.variables.index(variable)]
        if np.isnan(values).all():
            raise InputError(f"the table has no value of {variable.name} to group by", field=field)
        if variable.kind != "number" or len(np.unique(values)) > _MOST_NUMBERS_AS_LABELS:
            return {label: rows for label, rows in _divide(variable, values, pool) if rows.any()}
        labels = np.array(["" if np.isnan(value) else f"{value:g}" for value in values.tolist()])
    if labels is None:
        hint = f"the nearest known name is {quoted(index.nearest(name)[0].name)}"
        raise InputError(f"the table has no column {quoted(name)} to group by; {hint}", field=field)
    distinct, places = np.unique(labels, return_inverse=True)
    sizes = np.bincount(np.unique(np.column_stack([places, pool.patients]), axis=0)[:, 0])
    named = np.flatnonzero((sizes >= MIN_GROUP) & (distinct != ""))
    if len(named) > MAX_GROUPS:
        raise LimitError(f"{shown(name)} has {len(named):,} groups, past the limit of {MAX_GROUPS}")
    groups = {
        str(distinct[place]): places == place
        for place in sorted(named, key=lambda place: _natural(str(distinct[place])))
    }
    groups |= {"(smaller groups)": ~np.isin(places, named) & (labels != ""), "(not recorded)": labels == ""}
    return {label: rows for label, rows in groups.items() if rows.any()}


def _natural(label: str) -> str:
    """A key that puts "site 2" before "site 10", and "up to 5" before "over 5"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), label.casefold().removeprefix("up to"))


def score_subgroups(answered: AnsweredRows, divisions: Mapping[str, Mapping[str, Bools]]) -> list[Subgroups]:
    """Score the groups of each column, and then three bands of prediction."""
    found = [Subgroups(name, score_groups(answered, groups.items())) for name, groups in divisions.items()]
    low, high = np.quantile(answered.prediction, [0.1, 0.9])
    lowest, highest = answered.prediction < low, answered.prediction > high
    tenths = {"lowest tenth": lowest, "middle": ~lowest & ~highest, "highest tenth": highest}
    return [*found, Subgroups(BY_PREDICTION, score_groups(answered, tenths.items()))]


def score_by_missing(tested: Dataset, answered: AnsweredRows) -> list[GroupScore]:
    """Score by quartiles of the number of gaps. Complete records and any common count get their own band."""
    counts = np.isnan(variable_values(tested)).sum(axis=1)
    incomplete = counts[counts > 0] if counts.any() else counts
    quartiles = np.quantile(incomplete, [0.25, 0.5, 0.75], method="lower")
    common = np.flatnonzero(np.bincount(incomplete) > len(incomplete) / 4)
    complete = [0] if np.mean(counts == 0) >= 0.05 else []
    bands = np.searchsorted(np.unique([*complete, *quartiles, *(common[common > 1] - 1)]), counts)
    groups = (bands == band for band in np.unique(bands))
    return score_groups(answered, ((_extent(counts[group]), group) for group in groups))


def _extent(counts: Ints) -> str:
    return f"{counts.min()} to {counts.max()}" if np.ptp(counts) else str(counts[0])


def _divide(variable: Variable, values: Floats, pool: PatientPool) -> Iterator[tuple[str, Bools]]:
    missing = np.isnan(values)
    if variable.kind != "number":
        yield from ((label, values == code) for code, label in enumerate(level_labels(variable)))
    elif pool.count(~missing) < 3 * MIN_GROUP:
        yield "recorded", ~missing
    else:
        cuts = sorted(set(rounded(np.quantile(values[~missing], [1 / 3, 2 / 3]))))
        yield f"up to {cuts[0]:g}", values <= cuts[0]
        for low, high in pairwise(cuts):
            yield f"over {low:g}, up to {high:g}", (values > low) & (values <= high)
        yield f"over {cuts[-1]:g}", values > cuts[-1]
    yield "not recorded", missing


def score_groups(answered: AnsweredRows, groups: Iterable[tuple[str, Bools]]) -> list[GroupScore]:
    present = [(label, members) for label, members in groups if members.any()]
    tolerance = group_tolerance(len(present) * (2 + len(answered.thresholds)))
    main = replace(answered, intervals={MAIN_LEVEL: answered.intervals[MAIN_LEVEL]})
    return [_score_group(label, main.take(members), tolerance) for label, members in present]


def _score_group(label: str, group: AnsweredRows, tolerance: Tolerance) -> GroupScore:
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
        risk_ratio=group.risk_ratios(),
        faults=calibration_problems(group, tolerance),
    )


def variable_values(dataset: Dataset) -> Floats:
    """Return one column for each variable. A category becomes the position of its level."""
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
    missing, compared = np.isnan(values), dataset.comparison
    return TableSummary(
        rows=len(values),
        complete_rows=int(np.sum(~missing.any(axis=1))),
        repeated_rows=len(values) - 1 - int(distinct_rows(dataset).max()),
        missing_rate=float(missing.mean()),
        target=_summarise(dataset.schema.target, dataset.y),
        variables=[_summarise(*pair) for pair in zip(dataset.schema.variables, values.T, strict=True)],
        columns=[column.name for column in dataset.schema.columns],
        audit=dataset.audit,
        patients=None if dataset.patients is None else len(np.unique(dataset.patients)),
        synthetic=dataset.synthetic,
        suspect_units={each.column: each.unit for each in compared.scales} if compared else {},
        renames=[each.options for each in compared.matches] if compared else [],
    )


def _summarise(variable: Variable, values: Floats) -> VariableSummary:
    seen = values[~np.isnan(values)]
    quartiles, shares, mean = None, None, None
    if variable.kind == "number" and len(seen) >= 4 * MIN_GROUP:
        *quartiles, mean = rounded(np.append(np.quantile(seen, [0.25, 0.5, 0.75]), seen.mean()))
    elif variable.kind != "number" and len(seen) >= MIN_GROUP:
        shares = {label: float(np.mean(seen == code)) for code, label in enumerate(level_labels(variable))}
    return VariableSummary(variable.name, len(seen), 1 - len(seen) / len(values), quartiles, shares, mean)
