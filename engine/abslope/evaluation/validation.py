"""A saved model scored on another table, without refitting."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import field
from msgspec.structs import asdict

from abslope.data.choices import as_list
from abslope.data.columns.groups import DEMOGRAPHICS
from abslope.data.compatibility import as_read_by, target_change, unit_changes
from abslope.data.dataset import Dataset
from abslope.data.formats.frame import TableLike
from abslope.data.loading import load_for_validation
from abslope.demo import load_model_or_demo
from abslope.errors import InputError
from abslope.evaluation.faults import OVERALL
from abslope.evaluation.groups import (
    divide_by,
    group_rows,
    score_by_missing,
    score_groups,
    score_subgroups,
    summarise_table,
    variable_values,
)
from abslope.evaluation.measuring import summarise
from abslope.evaluation.performance import Performance
from abslope.evaluation.results import LEVELS, Subgroups, ValidationDetails
from abslope.evaluation.sparse_inputs import expect_alone_if_affordable, plan_views
from abslope.evaluation.verdict import Verdict, judge
from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope.schema.names import fold
from abslope.scoring.answering import answer_rows
from abslope.scoring.calibration import check_calibration
from abslope.scoring.lone_readings import audit_lone_readings
from abslope.scoring.metrics import AnsweredRows, rmse
from abslope.scoring.results import MIN_GROUP
from abslope.store import Store
from abslope.training.robust import wild_values
from abslope.wording import counted, listed, shown

_MOST_ROWS_IN_VIEWS = 20_000


class ExternalValidation(Performance, frozen=True, kw_only=True):
    """A saved model's `Performance` on a table. `write_report` makes a page of it.

    Attributes
    ----------
    model : ModelLabel
        Its version, target and unit, and whether it is synthetic.
    synthetic : bool
        Whether the model or the table is synthetic.
    verdict : Verdict
        A `headline`, a `summary` and `findings` in plain words, and the `next_step`.
    by : str or None
        The first column that forms groups.
    groups : dict of Performance
        By label. A group of fewer than 10 patients is only counted.
    details : ValidationDetails
        The report's curves, cut-offs and subgroups.
    groups_by : dict
        For each `by` column, its groups as in `groups`.
    """

    model: ModelLabel
    synthetic: bool
    verdict: Verdict
    by: str | None
    groups: dict[str, Performance]
    details: ValidationDetails
    groups_by: dict[str, dict[str, Performance]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return ("<SYNTHETIC " if self.synthetic else "<") + Performance.__repr__(self)[1:]


def validate(
    model: Model | str | os.PathLike[str],
    data: "Dataset | TableLike",
    *,
    by: str | Iterable[str] | None = None,
    subgroups: Iterable[str] = (),
    known: Iterable[str] = (),
    progress: Callable[[str], None] | None = None,
    **reading: Any,
) -> ExternalValidation:
    """Score a trained model on other patients, such as another hospital's or this year's.

    Parameters
    ----------
    model : Model or path
        A model, its file, or a store, whose live version is taken. It is not refitted.
    data : DataFrame, path or Dataset
        With the true values. It is read by the model's own names, units and codes for missing.
    by : str or list of str, optional
        Columns such as the centre or the year, whose groups are also scored one by one.
    subgroups : list of str
        The columns to score by in the report, predictors or not; by default age and sex.
    known : list of str
        The inputs that callers have early on, for a view in which only those are known.
    progress : callable, optional
        Gets a line for each note, as `print` would. Without it, they come as one warning.
    **reading
        `target`, if the true values stand under another name; and the keywords of `load_dataset`
        that say how to read a table, such as `rename`, `unit`, `where` and `patient`.

    Returns
    -------
    ExternalValidation
        With `rmse`, `bias`, `coverage`, `thresholds` and the other attributes of a `Performance`.

    Examples
    --------
    >>> import abslope
    >>> model = abslope.train_model(abslope.synthetic_cohort(2000), transform="clip")
    >>> result = abslope.validate(model, abslope.synthetic_cohort(1000, seed=1))
    >>> result.rows, round(result.coverage["0.9"], 1), list(result.thresholds)
    (1000, 0.9, ['50', '100', '150'])
    """
    model = model if isinstance(model, Model) else _load(Path(model))
    columns, named, views = as_list(by), as_list(subgroups), plan_views(model.schema, as_list(known))
    table = _without_wild_targets(_read(model, data, [*columns, *(named or DEMOGRAPHICS)], reading))
    if progress:
        for notice in table.notices:
            progress(f"{'warning' if notice in table.doubts else 'note'}: {notice}")
    elif table.notices:
        warnings.warn("\n".join(table.notices), stacklevel=2)
    # A Dataset's `groups` have no name, so they can stand only for a single column.
    groups = {name: group_rows(table, name, None if columns[1:] else table.groups, "by") for name in columns}
    divisions = {
        name: each for name, each in divide_by(table, named).items() if fold(name) not in map(fold, columns)
    }

    answered, rows = answer_rows(model, table, LEVELS), len(table.y)
    errors, risks = answered.prediction - table.y, answered.risk_scores()
    sample = table.take(np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS_IN_VIEWS]))
    by_column = [Subgroups(name, score_groups(answered, each.items())) for name, each in groups.items()]
    details = ValidationDetails(
        synthetic=model.synthetic or table.synthetic,
        tested=answered.pool.count(),
        error=answered.pool.root_mean_square(errors),
        rmse_of_mean=rmse(table.y, answered.mean),
        bias=answered.pool.mean(errors),
        explained=answered.explained() if np.ptp(table.y) else None,
        coverage=[answered.coverage(level) for level in LEVELS],
        calibration=answered.calibration(),
        risks=risks,
        skill=answered.mean_skill(),
        by_missing=score_by_missing(table, answered),
        few_known=[view.score(answer_rows(model, view.of(sample, model, [0]))) for view in views],
        lone_readings=audit_lone_readings(
            table, expect_alone_if_affordable(model, table, np.ones(rows, bool)), np.ones(rows, np.int64)
        ),
        split_by=by_column[0] if by_column else None,
        subgroups=score_subgroups(answered, divisions),
        is_training_table=_is_training_table(model, table),
        table=summarise_table(table),
        model=model.describe(),
        schema=model.schema,
        checks=check_calibration(answered, OVERALL),
        also_by=by_column[1:],
    )
    groups_by = {
        name: {label: _of_group(model, answered.take(members)) for label, members in each.items()}
        for name, each in groups.items()
    }
    return ExternalValidation(
        **asdict(summarise(answered, model.risk_names)),
        model=model.label,
        synthetic=details.synthetic,
        verdict=judge(details),
        by=columns[0] if columns else None,
        groups=groups_by[columns[0]] if columns else {},
        groups_by=groups_by,
        details=details,
    )


def _load(path: Path) -> Model:
    if not path.is_dir():
        return load_model_or_demo(path)
    store = Store(path)
    if (live := store.live_version()) is None:
        raise InputError(f"{path} is a folder, but no store with a live model", field="model")
    return store.load(live)


def _read(model: Model, data: "Dataset | TableLike", aside: list[str], reading: dict[str, Any]) -> Dataset:
    if not isinstance(data, Dataset):
        return load_for_validation(data, model, aside=aside, **reading)
    if reading:
        name = min(reading)
        raise InputError(f"a Dataset is already read, so {name} cannot apply to it", field=name)
    if changes := [
        *filter(None, [target_change(model.schema, data.schema)]),
        *unit_changes(model.schema, data.schema),
    ]:
        raise InputError(f"the model cannot be scored on this Dataset: {changes[0]}")
    table = as_read_by(model.schema, data)
    absent = [
        each.name
        for each, values in zip(model.schema.variables, variable_values(table).T, strict=True)
        if np.isnan(values).all()
    ]
    notes = (f"The table has no value of {listed(map(shown, absent))}.",) if absent else ()
    return replace(table, notices=notes, audit=(*table.audit, *notes))


def _without_wild_targets(table: Dataset) -> Dataset:
    """Leave out wild targets as training does, since one entry error would dominate the RMSE."""
    if not len(table.y):
        raise InputError(f"no row has a value of {table.schema.target.name}, so there is nothing to score")
    if not (wild := wild_values(table.y)).any():
        return table
    rows, target = counted(int(wild.sum()), "row"), table.schema.target.name
    note = f"Left out {rows} whose {target} is far from all others, as entry errors are"
    notices = (*table.notices, f"{note}: {listed(table.rows[wild], 5)}.")
    return replace(table.take(~wild), notices=notices, audit=(*table.audit, f"{note}."))


def _is_training_table(model: Model, table: Dataset) -> bool:
    if len(table.y) != model.summary.rows:
        return False
    recorded = ~np.isnan(table.X).all(axis=0)  # an inherited input has its source's mean
    means = np.array([profile.mean for profile in model.profiles])[recorded]
    return 2 * int(np.isclose(np.nanmean(table.X[:, recorded], axis=0), means, rtol=1e-9).sum()) > len(means)


def _of_group(model: Model, group: AnsweredRows) -> Performance:
    if group.pool.count() < MIN_GROUP:
        caution = f"Fewer than {MIN_GROUP} patients: too few to judge."
        return Performance(rows=len(group.y), patients=group.pool.count(), cautions=[caution])
    return summarise(group, model.risk_names)
