"""Whether a new table is whole, and its columns hold what the live model's did.

Scores cannot tell: on a table in other units the live model looks bad and the candidate good, while callers
go on sending the old units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset, distinct_rows
from abslope.evaluation.answering import patient_numbers
from abslope.evaluation.compatibility import counterpart
from abslope.model.document import Profile
from abslope.model.model import Model
from abslope.normal import generator
from abslope.schema.names import NameIndex
from abslope.schema.variables import Column, Schema
from abslope.wording import counted

MIN_VALUES = 20
SCALE_FACTOR = 3.0
"""Populations drift by less than this; units nearly always differ by more."""
SHIFT_IN_SPREADS = 2.0
MOVED, DRIFTED = 0.25, 0.12
"""The largest gap between two cumulative distributions: a normal one's, moved by 0.65 and by 0.3 SD."""
CUT, SHRUNK = 0.6, 0.9
"""Of the live model's rows."""
DOUBLED, REPEATED = 0.1, 0.02
"""The share of rows that are copies."""
EMPTIED, THINNED = 0.1, 0.8
"""Of the share of a column that used to be recorded."""
FILLED = 0.03
"""The share of rows whose gaps have become one value."""
_MOST_COMPARED = 16
_GAP_NOISE = 2.5
"""Times √(1/n + 1/m): Kolmogorov and Smirnov's two-sample test, at about 1 in 100,000."""


class Change(NamedTuple):
    message: str
    refused: bool = True
    """False for one that is only warned of."""
    column: int | None = None
    """The live model's column that can no longer be trusted."""
    restored: Floats | None = None
    """Where new patients could explain the change: the column as it would be with its old distribution."""


def patients_per_row(dataset: Dataset) -> float:
    """Counts of rows are scaled by this before chance is allowed for."""
    return float(patient_numbers(dataset).max() + 1) / len(dataset.y)


def doubled_rows(dataset: Dataset) -> Iterator[Change]:
    rows, found = len(dataset.y), []
    counters = {"are exact copies": _exact_copies}
    if dataset.patients is None:  # a known patient's rows may be alike, and count once
        counters["repeat another's target and most of its measurements"] = _near_copies
    for words, count in counters.items():
        if (copies := count(dataset)) >= max(MIN_VALUES, REPEATED * rows):
            # A few coarse columns repeat by chance: about as often as they do with the target shuffled.
            by_chance = count(replace(dataset, y=generator(0).permutation(dataset.y)))
            if (excess := (copies - 2 * by_chance) / rows) > REPEATED:
                message = f"the export seems to hold rows twice: {copies:,} of its {rows:,} rows {words}"
                found.append(Change(message, excess > DOUBLED))
    if found:
        yield max(found, key=lambda change: change.refused)


def _exact_copies(dataset: Dataset) -> int:
    return len(dataset.y) - 1 - int(distinct_rows(dataset).max())


def _near_copies(dataset: Dataset) -> int:
    """As a join or a merge of exports leaves them. Sorting by a column that they share makes them meet."""
    variety = np.array([len(np.unique(column)) for column in dataset.X.T])
    finest = np.argsort(-variety)[: min(_MOST_COMPARED, np.sum(variety >= MIN_VALUES))]
    X, y, counts = dataset.X[:, finest], dataset.y, [0]
    for key in range(len(finest)):
        order = np.lexsort((X[:, key - 1], X[:, key], y))
        ordered = X[order]
        same = np.sum(ordered[1:] == ordered[:-1], axis=1)
        alike = (same >= 3) & (2 * same > np.sum(~np.isnan(ordered[1:]), axis=1))
        counts.append(int(np.sum(alike & (np.diff(y[order]) == 0))))
    return max(counts)


def lost_rows(live: Model, dataset: Dataset) -> Iterator[Change]:
    rows, before = len(dataset.y), live.summary.rows
    if rows < SHRUNK * before:
        message = f"it has {counted(rows, 'row')}, and the live model was trained on {before:,}"
        yield Change(f"the export seems to be cut short: {message}", rows < CUT * before)


def column_changes(live: Model, table: Dataset, offered: Schema) -> Iterator[Change]:
    """`table` is in the live model's columns. One that `offered` lacks is a change of the interface."""
    names, weight = NameIndex(offered.variables), patients_per_row(table)
    histories = {
        position: _ColumnHistory(column, profile, live.summary.rows, table.X[:, position], weight)
        for position, (column, profile) in enumerate(zip(live.schema.columns, live.profiles, strict=True))
        if counterpart(column.variable, names) and profile.sd > 0
    }
    moved = [history for history in histories.values() if history.has_moved()]
    for position, history in histories.items():
        others = (each for each in moved if history.fits_better(each) and each.fits_better(history))
        if history in moved and (other := next(others, None)):
            change: Change | None = Change(f"seems to have changed places with {other.column.name}")
        else:
            change = history.change()
        if change:
            blamed = position if change.refused else None
            yield change._replace(message=f"{history.column.name} {change.message}", column=blamed)


def break_point(values: Floats) -> tuple[int, float]:
    """Where the mean of values in order changes most, and by how many standard errors if their SD is 1."""
    count = len(values)
    sizes = np.arange(1, count)
    evidence = np.abs(np.cumsum(values - values.mean())[:-1]) / np.sqrt(sizes * (count - sizes) / count)
    return int(evidence.argmax()) + 1, float(evidence.max())


def rescaled(old: float, new: float) -> bool:
    return bool(new > SCALE_FACTOR * old or old > SCALE_FACTOR * new)


def _figure(value: float) -> str:
    """To three figures: 1,520 and not 1.52e+03."""
    return f"{float(f'{value:.3g}'):,.10g}"


@dataclass(eq=False)
class _ColumnHistory:
    """One column, as the live model's profile remembers it and as the new table has it."""

    column: Column
    profile: Profile
    live_rows: int
    cells: Floats
    weight: float

    def __post_init__(self) -> None:
        self.values = self.cells[~np.isnan(self.cells)]
        self.ordered = np.sort(self.values)
        edges, below = np.array(self.profile.edges), np.cumsum(self.profile.shares)[:-1]
        inner = (below > 0) & (below < 1)
        self.edges, self.below = edges[inner], below[inner]
        self.recorded = 1 - self.profile.missing_rate

    def change(self) -> Change | None:
        """The gravest one."""
        found = [self._lost_values()]
        if len(self.values) >= MIN_VALUES and len(self.edges):
            found += [self._filled_gaps(), self._other_values(), self._values_out_of_range()]
        return max(filter(None, found), key=lambda change: change.refused, default=None)

    def has_moved(self) -> bool:
        if len(self.values) < MIN_VALUES or len(self.edges) < 3:
            return False
        return self._distance(self) > _GAP_NOISE * self._noise(
            len(self.values), self.live_rows * self.recorded
        )

    def fits_better(self, other: "_ColumnHistory") -> bool:
        """Whether the other's cells are far more like this column's past than its own are."""
        return self._distance(other) < min(DRIFTED, self._distance(self) / 2)

    def _distance(self, other: "_ColumnHistory") -> float:
        recorded = len(other.values) / len(other.cells)
        return max(abs(recorded - self.recorded), float(self._gaps(other.ordered).max()))

    def _noise(self, count: float, live_count: float) -> float:
        return float(np.sqrt((1 / count + 1 / max(live_count, 1)) / self.weight))

    def _lost_values(self) -> Change | None:
        rows, ignored = len(self.cells), "so the values that callers send would be ignored"
        if rows * self.recorded < MIN_VALUES:
            return None
        if len(self.values) < 2:
            return Change(f"is now empty, {ignored}")
        now = len(self.values) / rows
        noise = 4.5 * np.sqrt(self.recorded * (1 - now)) * self._noise(rows, self.live_rows)
        if now > THINNED * self.recorded or self.recorded - now < noise:
            return self._ceased(self.recorded - now)
        counts = f"it is recorded in {now:.1%} of the rows, and was in {self.recorded:.1%}"
        if now < EMPTIED * self.recorded:
            return Change(f"is now almost empty: {counts}")
        return Change(f"has lost values: {counts}", refused=False)

    def _ceased(self, lost: float) -> Change | None:
        """A table sorted by this column also ends in its gaps, but has no more of them."""
        run = int(np.argmax(~np.isnan(self.cells[::-1])))
        expected = run * self.recorded
        if expected * self.weight < MIN_VALUES or lost * len(self.cells) < expected / 2:
            return None
        return Change(f"is empty in the last {run:,} rows", refused=False)

    def _filled_gaps(self) -> Change | None:
        """Better recording adds values of all sizes, and a default adds one."""
        rows, before = len(self.cells), np.diff([0, *self.below, 1]) * self.recorded
        gained = len(self.values) / rows - self.recorded
        if len(self.edges) < 3 or gained < FILLED or np.ptp(self.values) == 0:
            return None
        bins = self.edges.searchsorted(self.values)
        excess = np.bincount(bins, minlength=len(before)) / rows - before
        place = int(excess.argmax())
        noise = 4.5 * np.sqrt(before[place]) * self._noise(rows, self.live_rows)
        values, counts = np.unique(self.values[bins == place], return_counts=True)
        if excess[place] < max(noise, 0.7 * gained) or counts.max() / rows < 0.7 * excess[place]:
            return None
        return Change(
            f"seems to have {values[counts.argmax()]:g} in the place of its gaps: it was empty in "
            f"{1 - self.recorded:.0%} of the rows, and now has that value in {counts.max() / rows:.0%}"
        )

    def _gaps(self, ordered: Floats) -> Floats:
        gaps: Floats = np.abs(np.searchsorted(ordered, self.edges, "right") / len(ordered) - self.below)
        return gaps

    def _other_values(self) -> Change | None:
        gaps, values = self._gaps(self.ordered), self.ordered
        gap, noise = float(gaps.max()), self._noise(len(values), self.live_rows * self.recorded)
        if gap < _GAP_NOISE * noise:
            return None
        if np.ptp(values) == 0:
            return Change("is now constant, so the values that callers send would be ignored")
        measured, figures = self.column.variable.kind == "number", self._then_and_now()
        mirrored = (-values if measured else 1 - values)[::-1]
        if (
            gap > DRIFTED + noise
            and self.column.variable.kind != "category"
            and self._gaps(mirrored).max() < gap / 3
        ):
            return Change(f"seems to have its {'sign reversed' if measured else 'codes swapped'}: {figures}")
        if len(self.edges) >= 3:
            now = np.quantile(values, self.below)
            spread, middle = np.ptp(self.edges), len(self.edges) // 2
            if (
                rescaled(spread, np.ptp(now))
                or abs(now[middle] - self.edges[middle]) > SHIFT_IN_SPREADS * spread
            ):
                return Change(f"seems to be in another unit{self._where(int(gaps.argmax()))}: {figures}")
        where = self._where(int(gaps.argmax()))
        if gap > MOVED + noise or (gap > DRIFTED + noise and measured and self._multiplied(gap)):
            restored = self._restored() if measured and not where else None
            return Change(f"seems to be recoded or in another unit{where}: {figures}", restored=restored)
        if where:
            return Change(f"may be recoded or in another unit{where}: {figures}", refused=False)
        return Change(f"has drifted: {figures}", refused=False) if gap > DRIFTED + noise else None

    def _multiplied(self, gap: float) -> bool:
        """A wide, skewed column can be doubled and still overlap its old self."""
        factor = self.values.std() / self.profile.sd
        return bool(max(factor, 1 / factor) > 1.5 and self._gaps(self.ordered / factor).max() < gap / 2)

    def _values_out_of_range(self) -> Change | None:
        low, high = self.profile.low, self.profile.high
        outside = int(np.sum((self.values < low) | (self.values > high)))
        # A new patient lies outside the range of m others twice in m + 1 times.
        share = max(0.02, 12 / (self.live_rows * self.recorded * self.weight))
        if outside * self.weight < 10 or outside < share * len(self.values):
            return None
        return Change(
            f"has {outside:,} values outside {low:g} to {high:g}, the live model's whole range; "
            "they may be codes, or in another unit",
            refused=False,
        )

    def _then_and_now(self) -> str:
        if self.column.variable.kind != "number":
            return f"it held for {self.profile.mean:.0%} of the rows, and now for {self.values.mean():.0%}"
        if len(self.edges) < 3:
            return f"its mean was {_figure(self.profile.mean)}, and is now {_figure(self.values.mean())}"
        first, last = np.quantile(self.values, self.below[[0, -1]])
        return (
            f"most values lay from {_figure(self.edges[0])} to {_figure(self.edges[-1])}, "
            f"and now lie from {_figure(first)} to {_figure(last)}"
        )

    def _where(self, edge: int) -> str:
        """A change made on some date shows in one end of an export, while the other end is as it was."""
        excess = (self.values <= self.edges[edge]) - self.below[edge]
        split, evidence = break_point(excess)
        first, last = abs(excess[:split].mean()), abs(excess[split:].mean())
        if evidence * self.weight**0.5 < _GAP_NOISE or max(first, last) < max(MOVED, 3 * min(first, last)):
            return ""
        row = int(np.flatnonzero(~np.isnan(self.cells))[split])
        return (
            f" in the first {row:,} rows" if first > last else f" in the last {len(self.cells) - row:,} rows"
        )

    def _restored(self) -> Floats:
        ordered, profile = self.ordered, self.profile
        ranks = (ordered.searchsorted(self.cells, "left") + ordered.searchsorted(self.cells, "right")) / 2
        # Beyond the outer deciles, the live model remembers too little to do more than hold the values.
        old = np.interp(ranks / len(ordered), self.below, self.edges) if len(self.edges) > 1 else profile.mean
        return np.where(np.isnan(self.cells), np.nan, old)
