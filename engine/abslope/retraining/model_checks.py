"""The live model as a witness. On a sound export its answers are still calibrated, its errors follow no
column, and the columns go together as they did."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from abslope.arrays import Bools, Floats
from abslope.data.dataset import Dataset
from abslope.evaluation.answering import answer_rows, column_owners, without
from abslope.evaluation.compatibility import as_read_by
from abslope.evaluation.metrics import AnsweredRows, coverage
from abslope.model.covariates.coding import Coder
from abslope.model.document import FlexibleForm, Regression
from abslope.model.model import Model
from abslope.retraining.column_drift import (
    MIN_VALUES,
    Change,
    break_point,
    column_changes,
    lost_rows,
    patients_per_row,
    rescaled,
)
from abslope.retraining.gate import NOISE_IN_SES, HeldOutScores, largest_optimism
from abslope.retraining.leaks import leaks
from abslope.training.robust import wild_values

MOST_ROWS = 6000
BIAS_TOLERANCE = 0.1
"""Of the live model's RMSE."""
COVERAGE_TOLERANCE = 0.04
COUNT_TOLERANCE = 1 / 3
EFFECT_TOLERANCE = 0.12
"""The correlation of the live model's errors with a column."""
TARGET_SHIFT_IN_SDS = 5.0
SPREAD_TOLERANCE = 0.05
PART_SHIFT = 0.5
"""Of the live model's RMSE, in one end of the table."""
_TAIL, _TAIL_LEVEL = 0.01, 0.98
_LEVELS = (0.5, 0.9, _TAIL_LEVEL)
_MOST_BLAMED = 3
_FINELY_MEASURED = 50
"""The number of different values of such a target."""


def data_changes(live: Model, candidate: Model, dataset: Dataset, scores: HeldOutScores) -> list[Change]:
    """Each step hides the columns that the earlier ones blamed, so that one fault is told once."""
    table = as_read_by(live.schema, dataset)
    witness = _Witness(live, table)
    changes = [*lost_rows(live, dataset), *map(witness.confirm, column_changes(live, table, dataset.schema))]
    for change in changes:
        witness.set_aside(change.column)
    changes += witness.broken_ties()
    if gross := witness.coded_target() or _other_unit(live, witness.table.y):
        return [*changes, gross]
    if lost := witness.lost_signal(scores):
        if cause := witness.shifted_target() or witness.other_rates():
            return [*changes, cause]
        # A candidate that is no better than the mean is refused for that, and no option overrides it.
        return [*changes, lost] if scores.rmse < scores.rmse_of_mean else changes
    changes += witness.changed_effects()
    changes += witness.changed_target()
    return changes + list(leaks(live, candidate, dataset.take(witness.rows), witness.answers))


class _Witness:
    def __init__(self, live: Model, table: Dataset) -> None:
        self.live, self.columns = live, live.schema.columns
        form = live.document.regression or live.document.flexible
        assert form
        self._form, self._coder = form, Coder(form.codings[: len(self.columns)])
        sound = np.flatnonzero(~wild_values(table.y))
        self.rows = sound[np.linspace(0, len(sound) - 1, min(len(sound), MOST_ROWS)).round().astype(np.int64)]
        self.table, self._all_rows = table.take(self.rows), len(table.y)
        self._answers: AnsweredRows | None = None
        # The live model is itself an estimate, from rows that presumably repeat patients as these do.
        self._inflation = np.sqrt(
            1 / patients_per_row(self.table) + len(self.rows) / live.summary.rows / patients_per_row(table)
        )
        self.noise = self._inflation / len(self.rows) ** 0.5
        """The standard error of a mean of values with an SD of 1."""

    @property
    def answers(self) -> AnsweredRows:
        self._answers = self._answers or answer_rows(self.live, self.table, _LEVELS)
        return self._answers

    def set_aside(self, column: int | None) -> None:
        if column is not None:
            owners = column_owners(self.live.schema)
            self.table, self._answers = without(self.table, owners == owners[column]), None

    def confirm(self, change: Change) -> Change:
        """If the target has moved with a column as the live model says it should, the patients differ."""
        if change.restored is None or change.column is None:
            return change
        X, now = self.table.X.copy(), self.answers
        X[:, change.column] = change.restored[self.rows]
        before = answer_rows(self.live, replace(self.table, X=X))
        # Recoded values would leave the predictions off by their whole move; real ones, by none of it.
        move, bias = np.mean(now.prediction - before.prediction), np.mean(now.prediction - now.y)
        if abs(move) < 2 * self.noise * np.std(now.prediction - now.y) or abs(bias) > abs(move) / 2:
            return change
        name, figures = self.columns[change.column].name, change.message.rpartition(": ")[2]
        return Change(f"{name} has drifted, and the target with it: {figures}", refused=False)

    def broken_ties(self) -> Iterator[Change]:
        """Columns that no longer go with the others as the live covariate model says."""
        old, X = _remembered_correlations(self._form, len(self.columns)), self.table.X
        # A few extreme patients can make a correlation of scores, or break it: the ranks must agree.
        (new, pairs), (of_ranks, _) = map(
            _correlations, (self._coder.scores(X), rankdata(X, axis=0, nan_policy="omit"))
        )
        noise = self._inflation / np.sqrt(np.maximum(pairs, 1))
        owners = column_owners(self.live.schema)
        old = np.where((np.abs(old) > np.maximum(0.15, 4 * noise)) & (owners[:, None] != owners), old, 0.0)
        for _ in range(_MOST_BLAMED):
            strength = np.sqrt(np.sum(old**2, axis=1)) + 1e-12
            kept = np.maximum(np.sum(old * new, axis=1), np.sum(old * of_ranks, axis=1)) / strength**2
            chance = np.sqrt(np.sum((old * noise) ** 2, axis=1)) / strength
            lost = (1 - kept) * strength
            lost[(kept > 0.25) | (lost < np.maximum(0.45, 6 * chance))] = 0
            if not lost.any():
                return
            column = int(lost.argmax())
            other = int(np.abs(old[column]).argmax())
            cause = "reversed or recoded" if kept[column] < -0.25 else "recoded, or joined to the wrong rows"
            name, partner = self.columns[column].name, self.columns[other].name
            figures = f"was {old[column, other]:+.2f}, and is now {new[column, other]:+.2f}"
            yield Change(f"{name} seems to be {cause}: its correlation with {partner} {figures}")
            self.set_aside(column)
            old[column] = old[:, column] = 0

    def _tails(self) -> tuple[Bools, Bools]:
        lower, upper = self.answers.intervals[_TAIL_LEVEL].T
        return self.table.y < lower, self.table.y > upper

    def coded_target(self) -> Change | None:
        """One value of a finely measured target that alone fills a tail twice over."""
        y, name = self.table.y, self.live.schema.target.name
        if len(np.unique(y)) < _FINELY_MEASURED:
            return None
        for tail in self._tails():
            values, counts = np.unique(y[tail], return_counts=True)
            if counts.max(initial=0) >= max(10, 2 * _TAIL * len(y), tail.sum() / 2):
                value = values[counts.argmax()]
                share = f"{np.mean(y == value):.1%} of the rows"
                return Change(
                    f"{name} is exactly {value:g} in {share}, which may be a code for a missing value"
                )
        return None

    def lost_signal(self, scores: HeldOutScores) -> Change | None:
        """As when part of an export is joined to the wrong patients, which hurts both models alike."""
        if (validation := self.live.summary.validation) is None:
            return None
        before = 1 - (validation.rmse / validation.rmse_of_mean) ** 2
        y, prediction = self.answers.y, self.answers.prediction
        of_live = np.corrcoef(y, prediction)[0, 1] ** 2 if np.ptp(prediction) and np.ptp(y) else 0.0
        now = max(1 - (scores.rmse / scores.rmse_of_mean) ** 2, of_live)
        # The standard error of an explained share is at most 0.77 / √patients.
        if before - now <= max(before / 2, NOISE_IN_SES * 0.77 * self.noise):
            return None
        return Change(
            f"the table has lost most of its signal: the live model explained {before:.0%} of the variance "
            f"in its own, and neither model explains more than {now:.0%} here"
        )

    def changed_effects(self) -> Iterator[Change]:
        """Columns that the live model's errors follow."""
        least = np.sqrt(2 * np.log(1e4 * len(self.columns)))
        for _ in range(_MOST_BLAMED):
            errors, scores = _errors_on_any_scale(self.answers), self._coder.scores(self.table.X)
            slopes, chance = _slopes(scores, errors)
            excess = np.abs(slopes) / np.maximum(
                least * self._inflation * chance, EFFECT_TOLERANCE * errors.std()
            )
            if not excess.max() > 1:
                return
            column = int(np.where(excess > 1, np.abs(slopes), 0).argmax())
            name = self.columns[column].name
            effect = self.live.describe().standardised_effects.get(name, 0.0)
            now = effect + slopes[column]
            cause = "reversed or recoded" if now * effect < 0 else "recoded, or to measure something else"
            yield Change(
                f"{name} seems to be {cause}: one SD of it went with {effect:+.3g} in "
                f"{self.live.schema.target.name}, and now goes with about {now:+.2g}"
            )
            self.set_aside(column)

    def changed_target(self) -> list[Change]:
        """The first of the gravest changes."""
        found = [self._shifted_end(), self.shifted_target(), self._other_spread(), self.other_rates()]
        return sorted(filter(None, found), key=lambda change: not change.refused)[:1]

    def shifted_target(self) -> Change | None:
        y, prediction = self.answers.y, self.answers.prediction
        if abs(np.mean(y - prediction)) <= (BIAS_TOLERANCE + NOISE_IN_SES * self.noise) * np.std(
            y - prediction
        ):
            return None
        held = coverage(y, *self.answers.intervals[0.9].T)
        return Change(
            f"{self.live.schema.target.name} seems to have shifted or changed scale: its mean is "
            f"{y.mean():.4g} where the live model expects {prediction.mean():.4g}"
            + (f", and the live model's 90% intervals hold {held:.0%} of the rows" if held < 0.88 else "")
        )

    def _shifted_end(self) -> Change | None:
        """A change made on some date. In a table that is only sorted, the two ends' errors cancel."""
        y, prediction = self.answers.y, self.answers.prediction
        errors = (y - prediction) / (np.std(y - prediction) or 1)
        split, evidence = break_point(errors)
        rest, end = sorted((slice(split), slice(split, None)), key=lambda part: abs(errors[part].mean()))
        shift, whole = abs(errors[end].mean()), abs(errors.mean())
        if (
            evidence * patients_per_row(self.table) ** 0.5 < 6
            or len(y[end]) < MIN_VALUES
            or shift < PART_SHIFT
            or abs(errors[rest].mean()) > whole / 2
        ):
            return None
        row = int(self.rows[split])
        where = f"last {self._all_rows - row:,}" if end.start else f"first {row:,}"
        return Change(
            f"{self.live.schema.target.name} seems to have shifted or changed scale in the {where} rows: "
            f"their mean is {y[end].mean():.4g} where the live model expects {prediction[end].mean():.4g}",
            refused=bool(whole > NOISE_IN_SES * self.noise),
        )

    def _other_spread(self) -> Change | None:
        """Intervals never fit a score with a ceiling well, so the target's SD must have moved too."""
        own = self.live.summary.validation
        if own and abs(self.answers.y.std() / own.rmse_of_mean - 1) < SPREAD_TOLERANCE:
            return None
        if (evidence := self._miscoverage() or self._lopsided_tails()) is None:
            return None
        values, counts = np.unique(self.answers.y, return_counts=True)
        if len(values) >= _FINELY_MEASURED and (share := counts.max() / counts.sum()) > 0.05:
            evidence += f", and {share:.0%} of the rows have exactly {values[counts.argmax()]:g}"
        return Change(
            f"{self.live.schema.target.name} seems to have changed in scale or in spread: {evidence}"
        )

    def other_rates(self) -> Change | None:
        answers, name = self.answers, self.live.schema.target.name
        for threshold, risks in zip(answers.thresholds, answers.risks.T, strict=True):
            expected, seen = float(risks.sum()), int(np.sum(answers.y < threshold))
            if self._too_many(expected, seen) or self._too_many(seen, expected):
                counts_below = f"expects {expected:,.0f} rows below {threshold:g}, and there are {seen:,}"
                return Change(f"{name} seems to have changed: the live model {counts_below}")
        return None

    def _too_many(self, expected: float, seen: float) -> bool:
        chance = NOISE_IN_SES * self._inflation * np.sqrt((expected + seen) / 2 + 1)
        return bool(seen - expected > COUNT_TOLERANCE * seen + chance)

    def _miscoverage(self) -> str | None:
        # On the rows that it was fitted to, a model's intervals hold too many.
        flattery = (largest_optimism(self.live) - 1) / 2
        for level in _LEVELS[:2]:
            tolerance = COVERAGE_TOLERANCE + NOISE_IN_SES * self.noise * np.sqrt(level * (1 - level))
            at_least, at_most = self.answers.coverage_bounds(level)
            if not at_least - flattery - tolerance <= level <= at_most + tolerance:
                return f"the live model's {level:.0%} intervals hold {at_most:.0%} of the rows"
        return None

    def _lopsided_tails(self) -> str | None:
        """A far tail that has filled, or a near one that a cap or a filter has emptied."""
        y, (lower, upper) = self.answers.y, self.answers.intervals[0.9].T
        for side, far, near in zip(("below", "above"), self._tails(), (y <= lower, y >= upper), strict=True):
            if self._too_many(_TAIL * len(y), far.sum()):
                return f"{far.mean():.1%} of the rows lie {side} the live model's 98% intervals, not 1%"
            if near.mean() < 0.02 and self._too_many(near.sum(), 0.05 * len(y)):
                return f"{near.mean():.1%} of the rows lie {side} the live model's 90% intervals, not 5%"
        return None


def _remembered_correlations(form: Regression | FlexibleForm, columns: int) -> Floats:
    """Of the first columns' scores, in the live model's one Gaussian or over its whole mixture."""
    covariance: Floats = np.eye(len(form.codings))
    if isinstance(form, Regression):
        for i, row in enumerate(form.precision):
            covariance[i, row.columns] = covariance[row.columns, i] = row.values
        covariance = np.linalg.inv(covariance).astype(np.float64)
    elif form.mixed:
        weights = np.array([each.weight for each in form.classes])
        means = np.array([each.mean for each in form.classes])
        lower = np.zeros((len(form.mixed),) * 2)
        lower[np.tril_indices_from(lower)] = np.average(
            [each.covariance for each in form.classes], 0, weights
        )
        between = np.cov(means, rowvar=False, ddof=0, aweights=weights)
        covariance[np.ix_(form.mixed, form.mixed)] = lower + np.tril(lower, -1).T + between
    sd = np.sqrt(np.diag(covariance))
    correlations: Floats = (covariance / np.outer(sd, sd))[:columns, :columns]
    return correlations


def _varied(X: Floats) -> Bools:
    """The columns with enough values apart from their commonest to say anything."""
    values = (column[~np.isnan(column)] for column in X.T)
    return np.array([len(each) > 0 and np.sum(each != np.median(each)) >= MIN_VALUES for each in values])


def _correlations(X: Floats) -> tuple[Floats, Floats]:
    """Of each pair of columns on the rows that have both, and the number of those rows."""
    seen = (~np.isnan(X) & _varied(X)).astype(np.float64)
    values, pairs = np.nan_to_num(X) * seen, seen.T @ seen
    sums = values.T @ seen
    products = values.T @ values - sums * sums.T / np.maximum(pairs, 1)
    squares = np.maximum((values**2).T @ seen - sums**2 / np.maximum(pairs, 1), 0)
    varies = (squares > 1e-3) & (squares.T > 1e-3)
    return products / np.sqrt(np.where(varies, squares * squares.T, np.inf)), pairs * varies


def _errors_on_any_scale(answers: AnsweredRows) -> Floats:
    """Without what a shift or a scale of the target explains, for which no column is to blame."""
    y, prediction = answers.y - answers.y.mean(), answers.prediction - answers.prediction.mean()
    scale = np.clip(prediction @ y / max(prediction @ prediction, 1e-300), 0.5, 2)
    errors: Floats = y - scale * prediction
    return errors


def _slopes(scores: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Of the errors on each column, per SD of its recorded values; and White's standard errors."""
    seen = ~np.isnan(scores) & _varied(scores)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, scores - np.sum(scores, axis=0, where=seen) / counts, 0.0)
    sizes = np.sqrt(counts * np.sum(centred**2, axis=0))
    weights = centred / np.where(sizes > 0, sizes, np.inf)
    return errors @ weights, np.sqrt(errors**2 @ weights**2) + 1e-300


def _other_unit(live: Model, y: Floats) -> Change | None:
    if live.summary.validation is None:
        return None
    centre, sd = live.describe().baseline, live.summary.validation.rmse_of_mean
    if not rescaled(sd, float(y.std())) and abs(y.mean() - centre) <= TARGET_SHIFT_IN_SDS * sd:
        return None
    return Change(
        f"{live.schema.target.name} seems to be in another unit: it was about {centre:.3g} ± {sd:.3g}, "
        f"and is now {y.mean():.3g} ± {y.std():.3g}"
    )
