"""The marginal test: is each column of an export distributed as in the live model's table?

Scores cannot tell. On a table in other units the live model looks bad and the candidate good, while callers
go on sending the old units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from abslope.arrays import Floats
from abslope.data.compatibility import counterpart
from abslope.data.dataset import Dataset
from abslope.model.document import Profile
from abslope.model.model import Model
from abslope.retraining import shifts
from abslope.retraining.shifts import MIN_VALUES, STANDARD_ERRORS, DataShift, gravest
from abslope.schema.names import NameIndex
from abslope.schema.variables import Column, Schema
from abslope.scoring.folds import patient_numbers

_IGNORED = "so the values that callers send would be ignored"


def marginal_shifts(
    live: Model, table: Dataset, offered: Schema, target_followed: Callable[[int, Floats], bool]
) -> Iterator[DataShift]:
    """Yield the gravest shift of each column that `offered` has. `table` is in the live model's columns.

    `target_followed` is given a column's position and its cells mapped back to the old distribution. It says
    whether the target has moved with that column, which means other patients and not another coding.
    """
    names, profiles = NameIndex(offered.variables), zip(live.schema.columns, live.profiles, strict=True)
    z = STANDARD_ERRORS / patients_per_row(table) ** 0.5
    marginals = {
        position: _Marginal(column, profile, live.summary.rows, table.X[:, position], z)
        for position, (column, profile) in enumerate(profiles)
        if counterpart(column.variable, names)
        and profile.sd > 0
        and column.variable.name not in live.document.inherited_inputs
    }
    testable = [each for each in marginals.values() if len(each.values) >= MIN_VALUES and len(each.edges)]
    moved = [each for each in testable if each.distance_to(each) > each.chance]
    for position, marginal in marginals.items():
        found = [marginal.exchange(other) for other in moved if marginal in moved and other is not marginal]
        found.append(marginal.lost_values())
        if marginal in testable:
            shift, name = marginal.distribution(), marginal.column.name
            if shift and shift.blocking and target_followed(position, marginal.restored()):
                message = f"{name} has drifted, and the target with it: {marginal.then_and_now()}"
                shift = replace(shift, blocking=False, message=message)
            found += [marginal.filled_gaps(), shift, marginal.out_of_range()]
        if shift := gravest(found):
            yield shift


def patients_per_row(dataset: Dataset) -> float:
    """Return the factor that turns a count of rows into a count of independent observations."""
    return float(patient_numbers(dataset).max() + 1) / len(dataset.y)


def cohens_h(first: ArrayLike, second: ArrayLike) -> Floats:
    """Return the difference of two shares on the scale where its standard error is √(1/n + 1/m)."""
    angles = [2 * np.arcsin(np.sqrt(np.clip(share, 0, 1))) for share in (first, second)]
    difference: Floats = angles[0] - angles[1]
    return difference


def change_point(values: Floats) -> int:
    """Return the position at which the mean of a sequence changes most clearly, by its cumulative sums."""
    sizes = np.arange(1, len(values))
    evidence = np.abs(np.cumsum(values - values.mean())[:-1]) / np.sqrt(sizes * (len(values) - sizes))
    return int(evidence.argmax()) + 1


@dataclass(eq=False)
class _Marginal:
    """One column of the export, beside the live model's profile of it."""

    column: Column
    profile: Profile
    live_rows: int
    cells: Floats
    z: float
    """The number of standard errors to allow, widened where patients have several rows."""

    def __post_init__(self) -> None:
        self.values = np.sort(self.cells[~np.isnan(self.cells)])
        edges, below = np.array(self.profile.edges), np.cumsum(self.profile.shares)[:-1]
        inner = (below > 0) & (below < 1)
        self.edges, self.below = edges[inner], below[inner]
        self.was_recorded, self.recorded = 1 - self.profile.missing_rate, len(self.values) / len(self.cells)
        self.chance_of_rows = self.z * np.sqrt(1 / len(self.cells) + 1 / self.live_rows)
        counts = max(len(self.values), 1), max(self.live_rows * self.was_recorded, 1)
        self.chance = self.z * np.sqrt(1 / counts[0] + 1 / counts[1])

    def distribution(self) -> DataShift | None:
        shift = self._judge(shifts.DISTRIBUTION, self._distance(self.values), self.chance, "")
        if shift and len(self.edges) >= 3:  # A wide, skewed column can be doubled and still overlap its past.
            spread = np.ptp(np.quantile(self.values, self.below)) / np.ptp(self.edges)
            size = abs(np.log(max(spread, 1e-9)))
            shift = gravest([shift, self._judge(shifts.SPREAD, size, self.chance, "")])
        return shift and replace(shift, message=f"{self.column.name} {self._cause(shift)}")

    def out_of_range(self) -> DataShift | None:
        low, high = self.profile.low, self.profile.high
        outside = int(np.sum((self.values < low) | (self.values > high)))
        message = (
            f"has {outside:,} values outside {low:g} to {high:g}, the live model's whole range; "
            "they may be codes, or in another unit"
        )
        size = float(cohens_h(outside / len(self.values), 1 / max(self.live_rows * self.was_recorded, 1)))
        return self._judge(shifts.RANGE, size, self.chance, message)

    def lost_values(self) -> DataShift | None:
        if len(self.cells) * self.was_recorded < MIN_VALUES:
            return None
        # Chance is allowed for on Cohen's scale, by the highest share that the new rows are compatible with.
        highest = np.sin(min(np.arcsin(self.recorded**0.5) + self.chance_of_rows / 2, np.pi / 2)) ** 2
        lost = 1 - self.recorded / self.was_recorded
        chance = (highest - self.recorded) / self.was_recorded if len(self.values) > 1 else 0.0
        return self._judge(shifts.LOST_VALUES, lost, chance, self._loss(lost))

    def filled_gaps(self) -> DataShift | None:
        """Measure the share of rows that have left the gaps for one value. Better recording adds many."""
        values, counts = np.unique(self.values, return_counts=True)
        rows, bins = len(self.cells), self.edges.searchsorted(self.values)
        before = np.diff([0, *self.below, 1]) * self.was_recorded
        gains = np.bincount(bins, minlength=len(before)) / rows - before
        # A bin's gain counts only beyond what filling the gaps with typical values would have given it.
        gained = self.recorded - self.was_recorded
        place = int(np.argmax(gains - gained * before))
        counts = np.where(self.edges.searchsorted(values) == place, counts, 0)
        excess = gains[place] - gained * before[place] / self.was_recorded
        share = counts.max() / rows
        message = (
            f"seems to have {values[counts.argmax()]:g} in the place of its gaps: it was empty in "
            f"{1 - self.was_recorded:.0%} of the rows, and now has that value in {share:.0%}"
        )
        size = min(excess, gained, share) if len(self.edges) >= 3 and len(values) > 1 else 0.0
        return self._judge(shifts.FILLED_GAPS, size, self.chance_of_rows * before[place] ** 0.5, message)

    def exchange(self, other: "_Marginal") -> DataShift | None:
        """Measure how much better two columns fit each other's profiles than their own."""
        own, crossed = (
            min(self.distance_to(self), other.distance_to(other)),
            max(self.distance_to(other), other.distance_to(self)),
        )
        message = f"seems to have changed places with {other.column.name}"
        misfit = max(crossed - self.chance, 0)
        size = own - crossed - misfit if crossed < shifts.DISTRIBUTION.refuse else 0.0
        return self._judge(shifts.EXCHANGE, size, 0, message) if len(self.edges) >= 3 else None

    def distance_to(self, other: "_Marginal") -> float:
        """Return how far the other's cells are from this column's profile, gaps included."""
        return max(abs(float(cohens_h(other.recorded, self.was_recorded))), self._distance(other.values))

    def restored(self) -> Floats:
        """Map each cell to the old quantile of its rank. The profile only reaches the outer deciles."""
        ranks = sum(self.values.searchsorted(self.cells, side) for side in ("left", "right")) / 2
        old = np.interp(ranks / len(self.values), self.below, self.edges)
        return np.where(np.isnan(self.cells), np.nan, old if len(self.edges) > 1 else self.profile.mean)

    def _distance(self, ordered: Floats) -> float:
        """Return Kolmogorov's distance from the profile, on a scale that gives the tails equal weight."""
        below = ordered.searchsorted(self.edges, "right") / len(ordered)
        return float(np.abs(cohens_h(below, self.below)).max())

    def _judge(self, measure: shifts.Measure, size: float, chance: float, words: str) -> DataShift | None:
        return measure.judge(size, chance, f"{self.column.name} {words}", self.column.name)

    # The rest only words the messages.

    def then_and_now(self) -> str:
        if self.column.variable.kind != "number":
            return f"it held for {self.profile.mean:.0%} of the rows, and now for {self.values.mean():.0%}"
        if len(self.edges) < 3:
            return f"its mean was {_figure(self.profile.mean)}, and is now {_figure(self.values.mean())}"
        first, last = np.quantile(self.values, self.below[[0, -1]])
        return (
            f"most values lay from {_figure(self.edges[0])} to {_figure(self.edges[-1])}, "
            f"and now lie from {_figure(first)} to {_figure(last)}"
        )

    def _cause(self, shift: DataShift) -> str:
        values, profile, kind = self.values, self.profile, self.column.variable.kind
        if values[0] == values[-1]:
            return f"is now constant, {_IGNORED}"
        where, distance = self._where(), self._distance(values)
        if kind != "category" and self._distance((kind == "binary") - values[::-1]) < distance / 3:
            cause = f"seems to have its {'sign reversed' if kind == 'number' else 'codes swapped'}"
        elif kind == "number" and (
            abs(np.log(values.std() / profile.sd)) > shifts.TARGET_SCALE.refuse
            or not profile.low <= np.median(values) <= profile.high
        ):
            cause = f"seems to be in another unit{where}"
        elif shift.blocking or where:
            cause = f"{'seems to' if shift.blocking else 'may'} be recoded or in another unit{where}"
        else:
            cause = "has drifted"
        return f"{cause}: {self.then_and_now()}"

    def _where(self) -> str:
        """Name the end of the export that has changed, if the other end is as it was."""
        rows = np.flatnonzero(~np.isnan(self.cells))
        excess = (self.cells[rows, None] <= self.edges) - self.below
        excess = excess[:, np.abs(excess.mean(axis=0)).argmax()]
        split = change_point(excess)
        first, last = abs(excess[:split].mean()), abs(excess[split:].mean())
        if max(first, last) < 3 * min(first, last) or min(split, len(rows) - split) < MIN_VALUES:
            return ""
        end, count = ("first", rows[split]) if first > last else ("last", len(self.cells) - rows[split])
        return f" in the {end} {count:,} rows"

    def _loss(self, lost: float) -> str:
        if len(self.values) < 2:
            return f"is now empty, {_IGNORED}"
        counts = f"it is recorded in {self.recorded:.1%} of the rows, and was in {self.was_recorded:.1%}"
        if lost > shifts.LOST_VALUES.refuse:
            return f"is now almost empty: {counts}"
        run = int(np.argmax(~np.isnan(self.cells[::-1])))
        ending = f"; it is empty in the last {run:,} rows" if run > lost * len(self.cells) / 2 else ""
        return f"has lost values: {counts}{ending}"


def _figure(value: float) -> str:
    """Round to three significant figures, written as 1,520 and not as 1.52e+03."""
    return f"{float(f'{value:.3g}'):,.10g}"
