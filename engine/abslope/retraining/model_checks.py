"""The dependence and residual tests, which put an export to the live model.

On a sound export the columns go together as they did, the live model is still calibrated, and its residuals
follow neither a column nor the order of the rows.
"""

from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np
from scipy.stats import rankdata

from abslope.arrays import Bools, Floats
from abslope.data.compatibility import as_read_by
from abslope.data.dataset import Dataset
from abslope.model.covariates import correlations
from abslope.model.covariates.coding import Coder
from abslope.model.model import Model
from abslope.retraining import shifts
from abslope.retraining.column_drift import change_point, cohens_h, marginal_shifts, patients_per_row
from abslope.retraining.gate import largest_optimism
from abslope.retraining.leaks import leaks
from abslope.retraining.row_checks import lost_rows
from abslope.retraining.shifts import MIN_VALUES, STANDARD_ERRORS, DataShift, gravest, standard_errors
from abslope.scoring.answering import answer_rows, column_owners, without
from abslope.scoring.calibration import CalibrationCheck, Tolerance, calibration_problems
from abslope.scoring.metrics import AnsweredRows, coverage
from abslope.training.robust import wild_values

MOST_ROWS = 6000
MOST_BLAMED = 3
"""One test names at most this many columns."""
LEAST_DEPENDENCE = 0.45
"""A column is tested only if the norm of its correlations with the others reaches this."""
SAME_SPREAD = 0.05
"""Intervals never fit a score with a ceiling well, so they count only if the target's SD moved by more."""
FINELY_MEASURED = 50
"""A target with fewer different values than this has point masses by nature."""
_LEVELS = (0.5, 0.9, 0.98)


def data_shifts(live: Model, candidate: Model, dataset: Dataset, explained: float) -> list[DataShift]:
    """Run the tests in turn. Each hides the columns that it blames, so that one fault is told once.

    `explained` is the share of the target's variance that the candidate explains on held-out rows.
    """
    table = as_read_by(live.schema, dataset)
    tests = _LiveModelTests(live, table)
    marginal = marginal_shifts(live, table, dataset.schema, tests.target_followed)
    if any(source.version == live.version for source in candidate.document.sources):
        # Size, case mix and laboratory may all differ from a source's. Training has allowed for them.
        found = [*map(_against_a_source, marginal), tests.point_mass() or tests.target_scale()]
        return [*filter(None, found), *leaks(live, candidate, dataset.take(tests.rows), tests.answers)]
    found = [lost_rows(live, dataset), *marginal]
    for shift in found:
        if shift and shift.blocking and shift.columns:
            tests.hide(shift.columns[0])
    found += tests.lost_correlations()
    # If the target itself is spoilt, every column would look changed too.
    if shift := tests.point_mass() or tests.target_scale():
        found.append(shift)
    elif shift := tests.lost_signal(explained):
        # A candidate that is no better than the mean is refused for that, and no option overrides it.
        found.append(tests.miscalibration() or (shift if explained > 0 else None))
    else:
        found += tests.changed_effects()
        found.append(gravest([tests.changed_end(), tests.miscalibration(), tests.changed_tail()]))
        found += leaks(live, candidate, dataset.take(tests.rows), tests.answers)
    return [shift for shift in found if shift]


def _against_a_source(shift: DataShift) -> DataShift | None:
    """Refuse only a column that must be miscoded, and warn of what would otherwise be refused."""
    gross = shift.measure == shifts.DISTRIBUTION.name and shift.size - shift.chance > shifts.ANOTHER_HOSPITAL
    return msgspec.structs.replace(shift, blocking=gross) if shift.blocking else None


class _LiveModelTests:
    def __init__(self, live: Model, table: Dataset) -> None:
        self.live, self.target = live, live.schema.target.name
        self.names = [column.name for column in live.schema.columns]
        form = live.document.regression or live.document.flexible
        assert form
        self._coder = Coder(form.codings[: len(self.names)])
        sound = np.flatnonzero(~wild_values(table.y))
        self.rows = sound[np.linspace(0, len(sound) - 1, min(len(sound), MOST_ROWS)).round().astype(np.int64)]
        self.table, self._all_rows = table.take(self.rows), len(table.y)
        self._answers: AnsweredRows | None = None
        # The live model is itself an estimate, from rows that presumably repeat patients as these do.
        patients = patients_per_row(self.table) * len(self.rows)
        self._widening = np.sqrt(1 + patients / live.summary.rows / patients_per_row(table))
        self._noise = self._widening / patients**0.5
        """The standard error of a mean of values with an SD of 1."""
        own, sd = live.summary.validation, float(self.table.y.std())
        self._old_sd = own.rmse_of_mean if own else sd
        self._rescaling = abs(float(np.log(max(sd, 1e-300) / max(self._old_sd, 1e-300))))

    @property
    def answers(self) -> AnsweredRows:
        self._answers = self._answers or answer_rows(self.live, self.table, _LEVELS)
        return self._answers

    def hide(self, name: str) -> None:
        owners = column_owners(self.live.schema)
        self.table, self._answers = without(self.table, owners == owners[self.names.index(name)]), None

    def target_followed(self, column: int, restored: Floats) -> bool:
        """Recoded values leave the predictions off by the whole of their move, and real ones by none."""
        X, now = self.table.X.copy(), self.answers
        X[:, column] = restored[self.rows]
        before = answer_rows(self.live, replace(self.table, X=X), _LEVELS)
        move, errors = abs(np.mean(now.prediction - before.prediction)), now.y - now.prediction
        return bool(move > 2 * max(self._noise * errors.std(), abs(errors.mean())))

    def lost_correlations(self) -> Iterator[DataShift]:
        """Project each column's new correlations on those of the live covariate model."""
        count, X, owners = len(self.names), self.table.X, column_owners(self.live.schema)
        old = correlations(self.live.document)[:count, :count]
        new, pairs = _pairwise_correlations(self._coder.scores(X))
        # A few extreme patients can make or break a correlation of scores, so the ranks must agree.
        of_ranks = _pairwise_correlations(rankdata(X, axis=0, nan_policy="omit"))[0]
        noise, z = self._noise * np.sqrt(len(X) / np.maximum(pairs, 1)), standard_errors(count)
        old = np.where((np.abs(old) > np.maximum(0.15, z * noise)) & (owners[:, None] != owners), old, 0.0)
        for _ in range(MOST_BLAMED):
            norms = np.maximum(np.sum(old**2, axis=1), 1e-12)
            kept = np.maximum(np.sum(old * new, axis=1), np.sum(old * of_ranks, axis=1)) / norms
            lost = np.where((1 - kept) * norms**0.5 > LEAST_DEPENDENCE, 1 - kept, 0)
            chance = z * np.sqrt(np.sum((old * noise) ** 2, axis=1)) / norms
            column = int(np.argmax((lost - chance > shifts.CORRELATION.refuse) * lost * norms**0.5))
            name, other = self.names[column], int(np.abs(old[column]).argmax())
            cause = "reversed or recoded" if kept[column] < -0.25 else "recoded, or joined to the wrong rows"
            message = (
                f"{name} seems to be {cause}: its correlation with {self.names[other]} "
                f"was {old[column, other]:+.2f}, and is now {new[column, other]:+.2f}"
            )
            if not (shift := shifts.CORRELATION.judge(lost[column], chance[column], message, name)):
                return
            yield shift
            self.hide(name)
            old[column] = old[:, column] = 0

    def changed_effects(self) -> Iterator[DataShift]:
        """Regress the residuals on each column, without what a shift or a scale of the target explains."""
        for _ in range(MOST_BLAMED):
            y, prediction = (each - each.mean() for each in (self.answers.y, self.answers.prediction))
            errors = y - np.clip(prediction @ y / max(prediction @ prediction, 1e-300), 0.5, 2) * prediction
            sd = errors.std() or 1.0
            slopes, noise = _slopes(self._coder.scores(self.table.X), errors / sd)
            chance = standard_errors(len(slopes)) * self._noise * len(y) ** 0.5 * noise
            column = int(np.argmax((np.abs(slopes) - chance > shifts.EFFECT.refuse) * np.abs(slopes)))
            name = self.names[column]
            before = self.live.describe().standardised_effects.get(name, 0.0)
            now = before + sd * slopes[column]
            cause = "reversed or recoded" if now * before < 0 else "recoded, or to measure something else"
            message = (
                f"{name} seems to be {cause}: one SD of it went with {before:+.3g} in {self.target}, "
                f"and now goes with about {now:+.2g}"
            )
            if not (shift := shifts.EFFECT.judge(abs(slopes[column]), chance[column], message, name)):
                return
            yield shift
            self.hide(name)

    def target_scale(self) -> DataShift | None:
        y, centre = self.table.y, self.live.describe().baseline
        message = (
            f"{self.target} seems to be in another unit: it was about {centre:.3g} ± {self._old_sd:.3g}, "
            f"and is now {y.mean():.3g} ± {y.std():.3g}"
        )
        return shifts.TARGET_SCALE.judge(self._rescaling, 0, message, self.target)

    def point_mass(self) -> DataShift | None:
        """Measure the commonest value outside the widest intervals, which may be a code for missing."""
        y, (lower, upper) = self.table.y, self.answers.intervals[_LEVELS[-1]].T
        values, counts = np.unique(y[(y < lower) | (y > upper)], return_counts=True)
        if not len(values) or len(np.unique(y)) < FINELY_MEASURED:
            return None
        value = values[counts.argmax()]
        message = (
            f"{self.target} is exactly {value:g} in {np.mean(y == value):.1%} of the rows, "
            "which may be a code for a missing value"
        )
        chance = STANDARD_ERRORS * self._noise * shifts.POINT_MASS.refuse**0.5
        return shifts.POINT_MASS.judge(counts.max() / len(y), chance, message, self.target)

    def lost_signal(self, explained: float) -> DataShift | None:
        """Rows joined to the wrong patients hurt both models alike, so comparing the two shows nothing."""
        own, y, prediction = self.live.summary.validation, self.answers.y, self.answers.prediction
        if own is None or (before := 1 - (own.rmse / own.rmse_of_mean) ** 2) <= 0:
            return None
        now = max(explained, np.corrcoef(y, prediction)[0, 1] ** 2 if np.ptp(prediction) and np.ptp(y) else 0)
        message = (
            f"the table has lost most of its signal: the live model explained {before:.0%} of the variance "
            f"in its own, and neither model explains more than {now:.0%} here"
        )
        # The standard error of an explained share is at most 0.77 / √patients. Half of the signal is so
        # wide a limit that only the noise beyond it is added.
        chance = max(STANDARD_ERRORS * 0.77 * self._noise / before - shifts.LOST_SIGNAL.refuse, 0)
        return shifts.LOST_SIGNAL.judge(1 - now / before, chance, message)

    def changed_end(self) -> DataShift | None:
        """Measure the bias at one end of the export, as a change made on some date leaves it."""
        y, prediction = self.answers.y, self.answers.prediction
        errors = (y - prediction) / (np.std(y - prediction) or 1)
        split = change_point(errors)
        rest, end = sorted((slice(split), slice(split, None)), key=lambda part: abs(errors[part].mean()))
        # In a table that is only sorted, the errors of the two ends cancel.
        if len(y[end]) < MIN_VALUES or abs(errors[rest].mean()) > abs(errors.mean()) / 2:
            return None
        row = int(self.rows[split])
        where = f"last {self._all_rows - row:,}" if end.start else f"first {row:,}"
        message = (
            f"{self.target} seems to have shifted or changed scale in the {where} rows: "
            f"their mean is {y[end].mean():.4g} where the live model expects {prediction[end].mean():.4g}"
        )
        chance = standard_errors(len(y)) / np.sqrt(len(y[end]) * patients_per_row(self.table))
        shift = shifts.CHANGE_POINT.judge(abs(errors[end].mean()), chance, message, self.target)
        moves_the_mean = bool(abs(errors.mean()) > STANDARD_ERRORS * self._noise)
        return shift and msgspec.structs.replace(shift, blocking=moves_the_mean)

    def miscalibration(self) -> DataShift | None:
        measures = {"bias": shifts.BIAS, "coverage": shifts.COVERAGE, "risk": shifts.RISK}
        tolerance = Tolerance(
            bias=shifts.BIAS.refuse,
            coverage=shifts.COVERAGE.refuse if self._rescaling > SAME_SPREAD else None,
            # On the rows that a model was fitted to, its intervals hold too many.
            over_coverage=shifts.COVERAGE.refuse + (largest_optimism(self.live) - 1) / 2,
            risk=shifts.RISK.refuse,
            standard_errors=STANDARD_ERRORS * self._widening,
        )
        for check in calibration_problems(self.answers, tolerance):
            measure = measures[check.kind]
            unit = check.tolerated / measure.refuse
            size, chance = abs(check.gap) / unit, tolerance.standard_errors * check.standard_error / unit
            return measure.judge(size, chance, self._worded(check), self.target)
        return None

    def changed_tail(self) -> DataShift | None:
        """Measure each tail beyond the intervals, which a cap or a filter empties and a stretch fills."""
        y, found = self.answers.y, []
        chance = standard_errors(4) * self._noise
        for level in _LEVELS[1:] if self._rescaling > SAME_SPREAD else ():
            due, (lower, upper) = (1 - level) / 2, self.answers.intervals[level].T
            for side, beyond in (("below", lower - y), ("above", y - upper)):
                share = float(np.clip(due, np.mean(beyond > 0), np.mean(beyond >= 0)))
                evidence = f"{share:.1%} of the rows lie {side} the live model's {level:.0%} intervals"
                message = self._other_spread(f"{evidence}, not {due:.0%}")
                found.append(
                    shifts.TAIL.judge(abs(float(cohens_h(share, due))), chance, message, self.target)
                )
        return gravest(found)

    def _worded(self, check: CalibrationCheck) -> str:
        expected, seen = check.expected, check.observed
        if check.kind == "coverage":
            return self._other_spread(
                f"the live model's {expected:.0%} intervals hold {seen:.0%} of the rows"
            )
        if check.kind == "risk":
            counts = f"expects {expected:,.0f} rows below {check.at:g}, and there are {seen:,.0f}"
            return f"{self.target} seems to have changed: the live model {counts}"
        held = coverage(self.answers.y, *self.answers.intervals[0.9].T)
        return (
            f"{self.target} seems to have shifted or changed scale: its mean is {seen:.4g} where the live "
            f"model expects {expected:.4g}, and the live model's 90% intervals hold {held:.0%} of the rows"
        )

    def _other_spread(self, evidence: str) -> str:
        values, counts = np.unique(self.answers.y, return_counts=True)
        if len(values) >= FINELY_MEASURED and (share := counts.max() / counts.sum()) > 0.05:
            evidence += f", and {share:.0%} of the rows have exactly {values[counts.argmax()]:g}"
        return f"{self.target} seems to have changed in scale or in spread: {evidence}"


def _varied(X: Floats) -> Bools:
    """Mark the columns that have enough values apart from their median to be tested."""
    values = (column[~np.isnan(column)] for column in X.T)
    return np.array([len(each) > 0 and np.sum(each != np.median(each)) >= MIN_VALUES for each in values])


def _pairwise_correlations(X: Floats) -> tuple[Floats, Floats]:
    """Return the correlation of each pair of columns on the rows that have both, and those rows' number."""
    seen = (~np.isnan(X) & _varied(X)).astype(np.float64)
    values, pairs = np.nan_to_num(X) * seen, seen.T @ seen
    sums = values.T @ seen
    products = values.T @ values - sums * sums.T / np.maximum(pairs, 1)
    squares = np.maximum((values**2).T @ seen - sums**2 / np.maximum(pairs, 1), 0)
    varies = (squares > 1e-3) & (squares.T > 1e-3)
    return products / np.sqrt(np.where(varies, squares * squares.T, np.inf)), pairs * varies


def _slopes(scores: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return the slope of the errors on each column, per SD of its values, and White's standard error."""
    seen = ~np.isnan(scores) & _varied(scores)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, scores - np.sum(scores, axis=0, where=seen) / counts, 0.0)
    sizes = np.sqrt(counts * np.sum(centred**2, axis=0))
    weights = centred / np.where(sizes > 0, sizes, np.inf)
    return errors @ weights, np.sqrt(errors**2 @ weights**2)
