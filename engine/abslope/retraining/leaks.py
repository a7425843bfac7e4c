"""The residual test of new columns, which finds a later measurement of the target or a flag made from it."""

import numpy as np
from scipy.stats import rankdata

from abslope.arrays import Bools, Floats, Ints
from abslope.data.compatibility import as_read_by, counterpart
from abslope.data.dataset import Dataset
from abslope.evaluation.groups import variable_values
from abslope.model.model import Model
from abslope.retraining.column_drift import patients_per_row
from abslope.retraining.gate import largest_optimism
from abslope.retraining.shifts import JOINT_LEAK, LEAK, MIN_VALUES, DataShift
from abslope.schema.names import NameIndex
from abslope.scoring.answering import answer_rows, column_owners, without
from abslope.scoring.metrics import AnsweredRows
from abslope.wording import listed

_CUTS = (0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 0.75, 0.85, 0.9, 0.95, 0.98)


def leaks(live: Model, candidate: Model, table: Dataset, answers: AnsweredRows) -> list[DataShift]:
    """Test the new columns alone, and then together. `answers` are the live model's for `table`."""
    profiles = zip(live.schema.columns, live.profiles, strict=True)
    known = NameIndex(list({column.variable: None for column, profile in profiles if profile.sd > 0}))
    variables, target, weight = table.schema.variables, live.schema.target.name, patients_per_row(table)
    new = [place for place, variable in enumerate(variables) if not counterpart(variable, known)]
    if not new:
        return []
    residuals, values = _residuals(answers), variable_values(table)
    advice = "Unless callers know it before the target is measured, leave it out with --ignore"
    found = []
    for place in new:
        name, kind, column = variables[place].name, variables[place].kind, values[:, place]
        share, subject = max(
            (_explained(column, kind, residuals, weight), "it"),
            (_explained(1.0 * np.isnan(column), "binary", residuals, weight), "whether it is empty"),
        )
        verb = "seems to" if share > LEAK.refuse else "may"
        message = (
            f"the new column {name} {verb} leak the target: {subject} "
            f"explains {share:.0%} of what the live model cannot tell of {target}. {advice}"
        )
        if shift := LEAK.judge(share, 0, message, name):
            found.append(shift)
    owners, selected = column_owners(table.schema), NameIndex(candidate.schema.variables)
    names = {candidate.schema.columns[j].variable for j in candidate.marginalisation.used}
    used = [variables[j].name for j in new if counterpart(variables[j], selected) in names]
    if not used or any(shift.blocking for shift in found):
        return found
    full, masked = (
        answer_rows(candidate, as_read_by(candidate.schema, rows))
        for rows in (table, without(table, np.isin(owners, new)))
    )
    left = full.pool.ratio((full.prediction - full.y) ** 2, (masked.prediction - masked.y) ** 2)
    measure, subject = (
        (JOINT_LEAK, f"columns {listed(used)} seem to leak the target: together they explain")
        if len(used) > 1
        else (LEAK, f"column {used[0]} seems to leak the target: with the old columns it explains")
    )
    share, chance = 1 - left.value, left.upper * largest_optimism(candidate) ** 2 - left.value
    message = f"the new {subject} {share:.0%} of what the others cannot tell of {target}. {advice}"
    joint = measure.judge(share, chance, message, *used)
    return [joint] if joint and joint.blocking else found


def _residuals(answers: AnsweredRows) -> tuple[Floats, Bools]:
    """Return the residuals, given the live prediction, of the target's rank and of its being below some cuts.

    A flag for a rare low value explains little of the rank, but all of one cut. The second array has the
    events themselves, with a split at the median in the place of the rank.
    """
    y = answers.y
    events = y[:, None] < np.unique([*answers.thresholds, *np.quantile(y, _CUTS)])
    outcomes = np.column_stack([rankdata(y), events])
    order = rankdata(answers.prediction) / len(y)
    curve = np.vander(order, 6)
    residuals = outcomes - curve @ np.linalg.lstsq(curve, outcomes)[0]
    return residuals, np.column_stack([y < np.median(y), events])


def _explained(values: Floats, kind: str, residuals: tuple[Floats, Bools], weight: float) -> float:
    """Return the largest share of any residual that a column's classes explain, or 0 if chance could."""
    seen = ~np.isnan(values)
    count, events = int(seen.sum()), residuals[1][seen].sum(axis=0)
    judged = np.minimum(events, count - events) * weight >= MIN_VALUES / 2
    judged[0] = count * weight >= MIN_VALUES
    classes = _classes(values[seen], kind) if judged[0] else np.zeros(1, np.int64)
    if not (freedom := int(classes.max())) or freedom + 1 >= count:
        return 0.0
    centred = residuals[0][seen][:, judged] - residuals[0][seen][:, judged].mean(axis=0)
    between = [np.sum(np.bincount(classes, each) ** 2 / np.bincount(classes)) for each in centred.T]
    share = float(np.max(between / np.maximum(np.sum(centred**2, axis=0), 1e-9)))
    if share * count * weight < freedom + 5 * np.sqrt(2 * freedom) + 15:  # far in the tail of a χ²
        return 0.0
    return 1 - (1 - share) * (count - 1) / (count - 1 - freedom)


def _classes(values: Floats, kind: str) -> Ints:
    """Number a column's labels from 0. A number with many values is first cut into up to 20 bins."""
    bins = int(np.clip(len(values) // MIN_VALUES, 2, 20))
    if kind == "number" and len(np.unique(values)) > bins:
        shares = np.arange(1, bins) / bins
        values = np.searchsorted(np.quantile(values, shares), values).astype(np.float64)
    return np.unique(values, return_inverse=True)[1]
