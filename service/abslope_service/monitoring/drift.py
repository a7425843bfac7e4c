"""Recent inputs against the training data: missing rates, and shifts of the observed values."""

import asyncio
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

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
from abslope_service.settings import Settings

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
REACH = 100
"""Unless a window is set, a quiet service looks further back, until it has this many records."""
RECORDS, OBSERVED, VALUES, TOTAL, ABOVE = range(5)
"""A tally has these rows, and a column for each variable.

`VALUES` counts the values behind the rows after it: their total, and how many lie above each bin edge.
"""


class Block(NamedTuple):
    """The tally of some records, with the times of the first and of the last."""

    first: float
    last: float
    tally: Floats


class Tallies:
    """A ring of blocks, one for each period that had records. In a shared folder, other workers read it."""

    def __init__(self, version: str, profiles: list[Profile], period: float, shared: Path | None) -> None:
        self._period = period
        self._low = np.array([profile.low for profile in profiles])
        self._high = np.array([profile.high for profile in profiles])
        self._edges = np.full((max(len(profile.edges) for profile in profiles), len(profiles)), np.inf)
        for column, profile in enumerate(profiles):
            self._edges[: len(profile.edges), column] = profile.edges
        shape = ABOVE + len(self._edges), len(profiles)
        self._entry = np.dtype([("first", "f8"), ("last", "f8"), ("tally", "f8", shape)])
        self._ring, self._slot = np.zeros(REACH, self._entry), 0
        self._unsaved = self._saved = Block(np.inf, 0, np.zeros(shape))
        self._file = WorkerFile(shared, version, self._ring.nbytes, "drift_unshared") if shared else None
        if self._file:
            self._file.write(b"")

    def add(self, values: Floats, now: float) -> None:
        tally = np.zeros_like(self._unsaved.tally)
        tally[RECORDS] = len(values)
        tally[OBSERVED] = tally[VALUES] = len(values) - np.isnan(values).sum(axis=0)
        # Clipped, so that one wild value can neither move the mean nor be read back from it.
        tally[TOTAL] = np.nansum(np.clip(values, self._low, self._high), axis=0)
        tally[ABOVE:] = (np.ascontiguousarray(values.T) > self._edges[:, :, None]).sum(axis=2)
        self._unsaved = Block(min(self._unsaved.first, now), now, self._unsaved.tally + tally)
        current = Block(*self._ring[self._slot])
        if current.last // self._period == now // self._period:
            self._ring[self._slot] = current.first, now, current.tally + tally
        else:
            self._slot = (self._slot + 1) % REACH
            self._ring[self._slot] = now, now, tally
        if self._file and self._file.failing:
            self._file.write(self._ring.tobytes())
        elif self._file:
            self._file.write(self._ring[self._slot].tobytes(), self._slot * self._entry.itemsize)

    def close_block(self) -> Block | None:
        """Return the period's block for the ledger, if it has grown by `MIN_RECORDS` or more.

        A variable's values likewise wait until there are that many, so that none can be read from a block.
        """
        first, last, waiting = self._unsaved
        if waiting[RECORDS, 0] < MIN_RECORDS:
            return None
        tally = waiting.copy()
        tally[VALUES:, waiting[VALUES] < MIN_RECORDS] = 0
        self._unsaved = Block(np.inf, 0, waiting - tally)
        if self._saved.last // self._period == last // self._period:
            first, tally = min(first, self._saved.first), tally + self._saved.tally
        self._saved = Block(first, last, tally)
        return self._saved

    def window(self, now: float, others: Sequence[Block] = (), reach: int = 0) -> Block:
        """Add up the window's blocks, and older ones until there are `reach` records.

        They are those of all workers, those that have ended included, and `others`.
        """
        rings = [self._ring]
        for path in self._file.others() if self._file else ():
            with suppress(OSError):  # its worker has just moved on to another model
                rings.append(np.fromfile(path, self._entry))
        entries = np.concatenate([*rings, np.array([tuple(block) for block in others], self._entry)])
        entries = entries[np.argsort(-entries["last"])]
        records = entries["tally"][:, RECORDS, 0]
        recent = entries["last"] // self._period > now // self._period - PERIODS
        kept = entries[(recent | (records.cumsum() - records < reach)) & (records > 0)]
        return Block(kept["first"].min(initial=now), now, kept["tally"].sum(axis=0))

    def discard(self) -> None:
        if self._file:
            self._file.discard()


class VariableDrift(Struct):
    """Figures are null while fewer than `minimum_records` values stand behind them.

    `values` were given. Their mean is `shift` above the training mean, in `unit`, or `mean_shift` in training
    standard deviations. A value outside the training range counts as that range's end.
    """

    name: str
    status: Literal["too_few", "stable", "unsent", "drifted"]
    training_missing_rate: float
    missing_rate: float | None = None
    mean_shift: float | None = None
    psi: float | None = None
    values: int = 0
    shift: float | None = None
    unit: str = ""


class DriftReport(Struct):
    """The records that the live model has answered from `since` to `time`, against its training table."""

    model: ModelLabel
    window_hours: float
    records: int
    minimum_records: int
    drifted: list[str]
    """The variables whose values have shifted."""
    unsent: list[str]
    """The other variables that are missing far more often than in the training table."""
    variables: list[VariableDrift]
    since: datetime
    time: datetime
    survives_restart: bool


class DriftMonitor:
    """Used on the event loop only. Rows wait there for `SHARE_SECONDS` at most, then become counts."""

    def __init__(self, settings: Settings, shared: Path | None) -> None:
        self.server = shared.name if shared else secrets.token_hex(8)
        """A name for this run of the server, which all its workers share."""
        self._window_hours = settings.drift_window_hours
        self._reach = 0 if "drift_window_hours" in settings.model_fields_set else REACH
        self._started = time.time()
        self._shared = shared
        self._watched: tuple[Model, Tallies] | None = None
        self._waiting: list[Floats] = []

    def add(self, model: Model, values: Floats) -> None:
        self._tallies(model)
        self._waiting.append(values)
        if len(self._waiting) == 1:
            asyncio.get_running_loop().call_later(SHARE_SECONDS, self._fold)

    def close_block(self) -> tuple[str, Block] | None:
        """Return the model's version and a block that is fit to be stored, if there is a new one."""
        self._fold()
        block = self._watched and self._watched[1].close_block()
        return (self._watched[0].version, block) if self._watched and block else None

    def report(self, model: Model, stored: Sequence[Block] | None = None) -> DriftReport:
        """`stored` are the ledger's blocks from other servers, if there is a ledger."""
        tallies, now = self._tallies(model), time.time()
        self._fold()
        first, _, total = tallies.window(now, stored or (), self._reach)
        since = min(first, max(self._started, now - self._window_hours * 3600))
        variables = [
            compare(column.name, profile, tally, model.summary.rows, column.variable.unit)
            for column, profile, tally in zip(model.schema.columns, model.profiles, total.T, strict=True)
        ]
        drifted, unsent = (
            [v.name for v in variables if v.status == status] for status in ("drifted", "unsent")
        )
        records = int(total[RECORDS, 0])
        times = datetime.fromtimestamp(since, UTC), datetime.fromtimestamp(now, UTC)
        counts = self._window_hours, records, MIN_RECORDS
        return DriftReport(model.label, *counts, drifted, unsent, variables, *times, stored is not None)

    def _tallies(self, model: Model) -> Tallies:
        """Another model has other bins, so counting starts afresh."""
        if self._watched is None or self._watched[0] is not model:
            if self._watched is not None:
                self._watched[1].discard()
                self._started = time.time()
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


def compare(name: str, profile: Profile, tally: Floats, training_rows: int, unit: str = "") -> VariableDrift:
    """Figures are rounded, so that two reports in a row do not give away the record between them."""
    records, observed = float(tally[RECORDS]), float(tally[VALUES])
    drift = VariableDrift(name, "too_few", round(profile.missing_rate, 3), values=int(observed), unit=unit)
    if records < MIN_RECORDS:
        return drift
    missing_rate = 1 - float(tally[OBSERVED]) / records
    drift.missing_rate = round(missing_rate, 2)
    unsent = _is_far_higher(missing_rate, records, profile.missing_rate, training_rows)
    drift.status = "unsent" if unsent else "too_few"
    training_values = training_rows * (1 - profile.missing_rate)
    if observed >= MIN_RECORDS and training_values > 0 and profile.sd > 0:
        drift.mean_shift = round((float(tally[TOTAL]) / observed - profile.mean) / profile.sd, 1) + 0.0
        drift.shift = float(f"{drift.mean_shift * profile.sd:.2g}")
    # An input that the training table hardly had, such as one that only a source knew, cannot be judged.
    if min(observed, training_values) >= MIN_RECORDS:
        drift.status = "unsent" if unsent else "stable"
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
