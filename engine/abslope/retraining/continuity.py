"""Whether a new table measures what the live model was trained on.

Scores cannot tell: on a table in other units the live model looks bad and the candidate good, while callers
go on sending the old units.
"""

from collections.abc import Iterator

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset
from abslope.model.document import Profile, Validation
from abslope.model.model import Model
from abslope.retraining.compatibility import counterpart, level_codes
from abslope.retraining.gate import NOISE_IN_SES, HeldOutScores
from abslope.schema.cells import Field, design_matrix
from abslope.schema.names import NameIndex
from abslope.schema.variables import Schema, Variable
from abslope.training.robust import wild_values

SCALE_FACTOR = 3.0
"""Populations drift by less than this; units nearly always differ by more."""
SHIFT_IN_SPREADS = 2.0
TARGET_SHIFT_IN_SDS = 5.0
MIN_VALUES = 20


def values_for(schema: Schema, dataset: Dataset) -> Floats:
    """The rows of `dataset` in the columns of another schema. What that one cannot read is missing."""
    names = NameIndex(dataset.schema.variables)
    owners = np.array([column.variable.name for column in dataset.schema.columns])
    values = np.full((len(dataset.y), len(schema.variables)), np.nan)
    for position, variable in enumerate(schema.variables):
        if source := counterpart(variable, names):
            values[:, position] = _translated(dataset.X[:, owners == source.name], source, variable)
    return design_matrix(values, schema.variables)


def _translated(columns: Floats, source: Variable, wanted: Variable) -> Floats:
    """One number per row: the value itself, or the place of its level among those of `wanted`."""
    codes: Floats = columns @ np.arange(1.0, columns.shape[1] + 1)
    if source.kind == "number":
        field = Field(wanted)
        return codes if wanted.kind == "number" else np.array([field.read(code).value for code in codes])
    lookup = np.array([*level_codes(source, wanted).values(), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(np.int64)]


def data_changes(live: Model, dataset: Dataset, scores: HeldOutScores) -> Iterator[str]:
    yield from _column_changes(live, dataset)
    if validation := live.summary.validation:
        yield from _target_changes(live, validation, dataset.y[~wild_values(dataset.y)])
        yield from _lost_signal(validation, live.summary.rows, scores)


def _column_changes(live: Model, dataset: Dataset) -> Iterator[str]:
    """Columns that have gone empty or constant, and those that seem to be in another unit."""
    values, names = values_for(live.schema, dataset), NameIndex(dataset.schema.variables)
    for column, profile, cells in zip(live.schema.columns, live.profiles, values.T, strict=True):
        if counterpart(column.variable, names) is None or not profile.sd > 0:
            continue
        observed = cells[~np.isnan(cells)]
        if len(observed) < 2:
            if len(cells) * (1 - profile.missing_rate) >= MIN_VALUES:
                yield f"{column.name} is now empty, so the values that callers send would be ignored"
        elif len(observed) >= MIN_VALUES and (change := _change(profile, observed, live.summary.rows)):
            yield f"{column.name} {change}"


def _change(profile: Profile, observed: Floats, live_rows: int) -> str | None:
    edges, below = np.array(profile.edges), np.cumsum(profile.shares)[:-1]
    inner = (below > 0) & (below < 1)
    edges, below = edges[inner], below[inner]
    if not _differs(edges, below, observed, live_rows * (1 - profile.missing_rate)):
        return None
    if np.ptp(observed) == 0:
        return "is now constant, so the values that callers send would be ignored"
    if len(edges) < 3:
        return None
    now = np.quantile(observed, below)
    spread, middle = np.ptp(edges), len(edges) // 2
    if _rescaled(spread, np.ptp(now)) or abs(now[middle] - edges[middle]) > SHIFT_IN_SPREADS * spread:
        return (
            f"seems to be in another unit: most values lay from {edges[0]:.3g} to {edges[-1]:.3g}, "
            f"and now lie from {now[0]:.3g} to {now[-1]:.3g}"
        )
    return None


def _differs(edges: Floats, below: Floats, observed: Floats, live_count: float) -> bool:
    """The two-sample Kolmogorov-Smirnov test at the edges of the live model's bins, at about 1 in 100,000."""
    now = np.searchsorted(np.sort(observed), edges, side="right") / len(observed)
    return bool(np.any(np.abs(now - below) > 2.5 * np.sqrt(1 / len(observed) + 1 / max(live_count, 1))))


def _rescaled(old: float, new: float) -> bool:
    return bool(new > SCALE_FACTOR * old or old > SCALE_FACTOR * new)


def _target_changes(live: Model, validation: Validation, y: Floats) -> Iterator[str]:
    centre, sd = live.describe().baseline, validation.rmse_of_mean
    if _rescaled(sd, float(y.std())) or abs(y.mean() - centre) > TARGET_SHIFT_IN_SDS * sd:
        yield (
            f"{live.schema.target.name} seems to be in another unit: it was about {centre:.3g} ± {sd:.3g}, "
            f"and is now {y.mean():.3g} ± {y.std():.3g}"
        )


def _lost_signal(validation: Validation, live_rows: int, scores: HeldOutScores) -> Iterator[str]:
    """As when part of an export is joined to the wrong patients, which hurts both models alike."""
    before = 1 - (validation.rmse / validation.rmse_of_mean) ** 2
    now = 1 - (min(scores.rmse, scores.rmse_of_live or np.inf) / scores.rmse_of_mean) ** 2
    # The standard error of an explained share is at most 0.77 / √rows.
    noise = NOISE_IN_SES * 0.77 * np.sqrt(1 / live_rows + 1 / scores.rows)
    if now > 0 and before - now > max(before / 2, noise):
        yield (
            f"the table has lost most of its signal: the live model explained {before:.0%} of the variance "
            f"in its own, and neither model explains more than {now:.0%} here"
        )
