"""Recent inputs against the training data: missing rates, and shifts of the observed values."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from msgspec import Struct
from prometheus_client.core import Metric

from abslope.arrays import Bools, Floats
from abslope.model.document import Profile
from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope.schema.records import Encoded
from abslope_service.monitoring.metrics import gauge, gauges_by
from abslope_service.monitoring.shared import SHARE_SECONDS, WorkerFile

MIN_RECORDS = 20
"""A figure that rests on fewer values is withheld: it would say too much about each of them."""
FOLD_CELLS = 100_000
MISSING_ALERT = 0.2
PSI_ALERT = 0.25
NOISE = 3.5
"""Standard errors that a difference must exceed as well, so that a quiet week raises no alarm by chance."""
MAX_SERIES = 200
"""If a model has more variables, the metrics hold those that have shifted most."""
PERIODS = 24
RECORDS, OBSERVED, TOTAL, ABOVE = range(4)
"""The rows of a tally, which has a column per variable. From `ABOVE` on: the values above each bin edge."""


class Tallies:
    """One tally per period of the window, in a ring. In a shared folder, other workers can read it."""

    def __init__(self, version: str, profiles: list[Profile], period: float, shared: Path | None) -> None:
        self._period = period
        self._low = np.array([profile.low for profile in profiles])
        self._high = np.array([profile.high for profile in profiles])
        self._edges = np.full((max(len(profile.edges) for profile in profiles), len(profiles)), np.inf)
        for column, profile in enumerate(profiles):
            self._edges[: len(profile.edges), column] = profile.edges
        self._entry = np.dtype([("period", "i8"), ("tally", "f8", (ABOVE + len(self._edges), len(profiles)))])
        self._ring = np.zeros(PERIODS, self._entry)
        self._file = WorkerFile(shared, version, self._ring.nbytes, "drift_unshared") if shared else None
        if self._file:
            self._file.write(b"")

    def add(self, values: Floats, now: float) -> None:
        period = int(now // self._period)
        slot = period % PERIODS
        tally = np.zeros_like(self._ring["tally"][slot])
        tally[RECORDS] = len(values)
        tally[OBSERVED] = len(values) - np.isnan(values).sum(axis=0)
        # Clipped, so that one wild value can neither move the mean nor be read back from it.
        tally[TOTAL] = np.nansum(np.clip(values, self._low, self._high), axis=0)
        tally[ABOVE:] = (np.ascontiguousarray(values.T) > self._edges[:, :, None]).sum(axis=2)
        if self._ring["period"][slot] == period:
            tally += self._ring["tally"][slot]
        self._ring["tally"][slot] = tally
        self._ring["period"][slot] = period
        if self._file and self._file.failing:
            self._file.write(self._ring.tobytes())
        elif self._file:
            self._file.write(self._ring[slot].tobytes(), slot * self._entry.itemsize)

    def total(self, now: float) -> Floats:
        """Add up the window's counts over all workers, those that have ended included."""
        rings = [self._ring]
        for path in self._file.others() if self._file else ():
            with suppress(OSError):  # its worker has just moved on to another model
                rings.append(np.fromfile(path, self._entry))
        entries = np.concatenate(rings)
        total: Floats = entries["tally"][entries["period"] > now // self._period - PERIODS].sum(axis=0)
        return total

    def discard(self) -> None:
        if self._file:
            self._file.discard()


class VariableDrift(Struct):
    """Figures are null while fewer than `minimum_records` values stand behind them."""

    name: str
    status: Literal["too_few", "stable", "unsent", "drifted"]
    training_missing_rate: float
    missing_rate: float | None = None
    mean_shift: float | None = None
    psi: float | None = None


class DriftReport(Struct):
    """The records that the live model has answered within the window, against its training table."""

    model: ModelLabel
    window_hours: float
    records: int
    minimum_records: int
    drifted: list[str]
    """The variables whose values have shifted."""
    unsent: list[str]
    """The other variables that are missing far more often than in the training table."""
    variables: list[VariableDrift]


class DriftMonitor:
    """Used on the event loop only. Rows wait there for `SHARE_SECONDS` at most, then become counts."""

    def __init__(self, window_hours: float, shared: Path | None) -> None:
        self._window_hours = window_hours
        self._shared = shared
        self._watched: tuple[Model, Tallies] | None = None
        self._waiting: list[Floats] = []

    def add(self, model: Model, values: Floats) -> None:
        self._tallies(model)
        self._waiting.append(values)
        if len(self._waiting) == 1:
            asyncio.get_running_loop().call_later(SHARE_SECONDS, self._fold)

    def report(self, model: Model) -> DriftReport:
        tallies = self._tallies(model)
        self._fold()
        total = tallies.total(time.time())
        variables = [
            compare(column.name, profile, tally, model.summary.rows)
            for column, profile, tally in zip(model.schema.columns, model.profiles, total.T, strict=True)
        ]
        drifted, unsent = (
            [v.name for v in variables if v.status == status] for status in ("drifted", "unsent")
        )
        records = int(total[RECORDS, 0])
        return DriftReport(model.label, self._window_hours, records, MIN_RECORDS, drifted, unsent, variables)

    def _tallies(self, model: Model) -> Tallies:
        """Another model has other bins, so counting starts afresh."""
        if self._watched is None or self._watched[0] is not model:
            if self._watched is not None:
                self._watched[1].discard()
            period = self._window_hours * 3600 / PERIODS
            self._watched = model, Tallies(model.version, list(model.profiles), period, self._shared)
            self._waiting = []
        return self._watched[1]

    def _fold(self) -> None:
        if self._waiting and self._watched:
            values, self._waiting = np.concatenate(self._waiting), []
            step = max(1, FOLD_CELLS // values.shape[1])
            for start in range(0, len(values), step):
                self._watched[1].add(values[start : start + step], time.time())


def watched_values(model: Model, encoded: Encoded) -> Floats:
    """Return the answered records' values, without extremes that were filled in from a single reading."""
    values = encoded.values
    if encoded.derived is not None:
        values = np.where(encoded.derived & _extremes(model), np.nan, values)
    return np.delete(values, list(encoded.errors), axis=0) if encoded.errors else values


@lru_cache(maxsize=1)
def _extremes(model: Model) -> Bools:
    names = {extreme.name for extreme in model.schema.extremes}
    return np.array([column.name in names for column in model.schema.columns])


def compare(name: str, profile: Profile, tally: Floats, training_rows: int) -> VariableDrift:
    """Figures are rounded, so that two reports in a row do not give away the record between them."""
    records, observed = float(tally[RECORDS]), float(tally[OBSERVED])
    drift = VariableDrift(name, "too_few", round(profile.missing_rate, 3))
    if records < MIN_RECORDS:
        return drift
    missing_rate = 1 - observed / records
    drift.missing_rate = round(missing_rate, 2)
    unsent = _is_far_higher(missing_rate, records, profile.missing_rate, training_rows)
    drift.status = "unsent" if unsent else "stable"
    training_values = training_rows * (1 - profile.missing_rate)
    if observed >= MIN_RECORDS and training_values >= 1:
        if profile.sd > 0:
            drift.mean_shift = round((float(tally[TOTAL]) / observed - profile.mean) / profile.sd, 1) + 0.0
        counts = -np.diff(np.concatenate(([observed], tally[ABOVE : ABOVE + len(profile.edges)], [0])))
        psi = _stability_index(np.maximum(counts, 0), np.array(profile.shares) * training_values)
        drift.psi = round(psi, 2)
        by_chance = _chi_square_bound(len(counts) - 1) * (1 / observed + 1 / training_values)
        if psi > max(PSI_ALERT, by_chance):
            drift.status = "drifted"
    return drift


def drift_gauges(report: DriftReport) -> Iterator[Metric]:
    yield gauge("drift_records", "Records in the window of the drift.", report.records)
    variables = report.variables
    if len(variables) > MAX_SERIES:
        variables = sorted(variables, key=lambda v: (v.status != "drifted", -(v.psi or 0)))[:MAX_SERIES]
    for name, help_text, values in (
        ("drifted", "1 if its values have shifted.", [v.status == "drifted" for v in variables]),
        (
            "unsent",
            "1 if it is missing far more than in training.",
            [v.status == "unsent" for v in variables],
        ),
        ("psi", "The population stability index.", [v.psi for v in variables]),
        ("missing_rate", "The share of records without it.", [v.missing_rate for v in variables]),
    ):
        named = zip((variable.name for variable in variables), values, strict=True)
        yield gauges_by("variable", f"drift_{name}", help_text, named)


def _is_far_higher(rate: float, count: float, other_rate: float, other_count: float) -> bool:
    # The arcsine scale has the same standard error at every rate, including 0 and 1.
    gap = 2 * (np.arcsin(np.sqrt(np.clip(rate, 0, 1))) - np.arcsin(np.sqrt(other_rate)))
    return bool(rate - other_rate > MISSING_ALERT and gap > NOISE * np.sqrt(1 / count + 1 / other_count))


def _stability_index(counts: Floats, reference: Floats) -> float:
    """The population stability index, with half a count added to each bin so that none is empty."""
    recent, usual = ((bins + 0.5) / (bins + 0.5).sum() for bins in (counts, reference))
    return float((recent - usual) @ np.log(recent / usual))


def _chi_square_bound(degrees: int) -> float:
    """Without drift the index is chi-square times (1/n + 1/m); this is Wilson and Hilferty's quantile."""
    spread = 2 / (9 * max(degrees, 1))
    return float(degrees * (1 - spread + NOISE * spread**0.5) ** 3)
