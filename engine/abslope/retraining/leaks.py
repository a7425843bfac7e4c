"""New columns that know too much of the target, such as a later measurement of it or a flag made from it."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.evaluation.answering import answer_rows, column_owners, without
from abslope.evaluation.compatibility import counterpart
from abslope.evaluation.groups import variable_values
from abslope.evaluation.metrics import AnsweredRows
from abslope.model.model import Model
from abslope.retraining.column_drift import (
    MIN_VALUES,
    Change,
    patients_per_row,
)
from abslope.retraining.gate import largest_optimism
from abslope.schema.names import NameIndex
from abslope.wording import listed

LEAK, SUSPECT = 0.2, 0.1
"""The share of what the live model cannot tell that one new column explains."""
JOINT_LEAK = 0.5
"""The same of several together."""
_CUTS = (0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 0.75, 0.85, 0.9, 0.95, 0.98)


def leaks(live: Model, candidate: Model, table: Dataset, answers: AnsweredRows) -> Iterator[Change]:
    """`answers` are the live model's for `table`. Columns are judged alone, and then together."""
    profiles = zip(live.schema.columns, live.profiles, strict=True)
    known = NameIndex(list({column.variable: None for column, profile in profiles if profile.sd > 0}))
    variables, target, weight = table.schema.variables, live.schema.target.name, patients_per_row(table)
    new = [place for place, variable in enumerate(variables) if not counterpart(variable, known)]
    if not new:
        return
    surprises, values = _surprises(answers), variable_values(table)
    advice = "Unless callers know it before the target is measured, leave it out with --ignore"
    found = []
    for place in new:
        name, kind, column = variables[place].name, variables[place].kind, values[:, place]
        share, subject = max(
            (_explained(column, kind, surprises, weight), "it"),
            (_explained(1.0 * np.isnan(column), "binary", surprises, weight), "whether it is empty"),
        )
        if share > SUSPECT:
            message = (
                f"the new column {name} {'seems to' if share > LEAK else 'may'} leak the target: {subject} "
                f"explains {share:.0%} of what the live model cannot tell of {target}. {advice}"
            )
            found.append(Change(message, share > LEAK))
    owners = column_owners(table.schema)
    used = [variables[j].name for j in new if j in owners[candidate.marginalisation.used]]
    if used and not any(change.refused for change in found):
        full, masked = (
            answer_rows(candidate, rows) for rows in (table, without(table, np.isin(owners, new)))
        )
        left = full.pool.ratio((full.prediction - full.y) ** 2, (masked.prediction - masked.y) ** 2)
        limit, subject = (
            (JOINT_LEAK, f"columns {listed(used)} seem to leak the target: together they explain")
            if len(used) > 1
            else (LEAK, f"column {used[0]} seems to leak the target: with the old columns it explains")
        )
        if left.upper * largest_optimism(candidate) ** 2 < 1 - limit:
            share = 1 - left.value
            found = [
                Change(f"the new {subject} {share:.0%} of what the others cannot tell of {target}. {advice}")
            ]
    yield from found


def _surprises(answers: AnsweredRows) -> tuple[Floats, Bools]:
    """What the live model leaves open of the target's rank, and of its being below each of some cuts.

    A flag for a rare low value says little of the first, and all of one of the others. The second array has
    those events, after a column that splits the rows in half.
    """
    y = answers.y
    events = y[:, None] < np.unique([*answers.thresholds, *np.quantile(y, _CUTS)])
    outcomes = np.column_stack([rankdata(y), events])
    order = rankdata(answers.prediction) / len(y)
    curve = np.vander(order, 6)
    surprises = outcomes - curve @ np.linalg.lstsq(curve, outcomes)[0]
    return surprises, np.column_stack([y < np.median(y), events])


def _explained(values: Floats, kind: str, surprises: tuple[Floats, Bools], weight: float) -> float:
    """The largest share of any surprise that a column's classes explain, where it is recorded."""
    seen = ~np.isnan(values)
    count, events = int(seen.sum()), surprises[1][seen].sum(axis=0)
    judged = np.minimum(events, count - events) * weight >= MIN_VALUES / 2
    judged[0] = count * weight >= MIN_VALUES
    classes = _classes(values[seen], kind) if judged[0] else np.zeros(1, np.int64)
    if not (freedom := int(classes.max())) or freedom + 1 >= count:
        return 0.0
    centred = surprises[0][seen][:, judged] - surprises[0][seen][:, judged].mean(axis=0)
    between = [np.sum(np.bincount(classes, each) ** 2 / np.bincount(classes)) for each in centred.T]
    share = float(np.max(between / np.maximum(np.sum(centred**2, axis=0), 1e-9)))
    if share * count * weight < freedom + 5 * np.sqrt(2 * freedom) + 15:  # far in the tail of a χ²
        return 0.0
    return 1 - (1 - share) * (count - 1) / (count - 1 - freedom)


def _classes(values: Floats, kind: str) -> Ints:
    """From 0 up: each label or, of a number with many values, up to 20 bands."""
    bands = int(np.clip(len(values) // MIN_VALUES, 2, 20))
    if kind == "number" and len(np.unique(values)) > bands:
        shares = np.arange(1, bands) / bands
        values = np.searchsorted(np.quantile(values, shares), values).astype(np.float64)
    return np.unique(values, return_inverse=True)[1]
