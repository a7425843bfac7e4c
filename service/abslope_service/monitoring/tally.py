"""Counts and sums of recent inputs, by period. No record is kept."""

import os
import secrets
from pathlib import Path

import numpy as np

from abslope.arrays import Floats
from abslope.files import write_atomically
from abslope.model.document import Profile
from abslope_service.monitoring.logs import log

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
        self._file = shared and shared / f"{os.getpid()}-{secrets.token_hex(4)}.{version}"
        if self._file:
            try:
                write_atomically(self._file, self._ring.tobytes())
                self._ring = np.memmap(self._file, self._entry, "r+")
            except OSError as error:  # predictions matter more than their monitoring
                log("error", "drift_unshared", f"Drift now counts each worker by itself: {error}")
                self._file = None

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

    def total(self, now: float) -> Floats:
        """Over the window, and over all workers, past ones too."""
        rings = [self._ring]
        if self._file:
            rings = [
                ring for path in self._file.parent.glob(f"*{self._file.suffix}") for ring in self._read(path)
            ]
        entries = np.concatenate(rings)
        total: Floats = entries["tally"][entries["period"] > now // self._period - PERIODS].sum(axis=0)
        return total

    def _read(self, path: Path) -> list[np.ndarray]:
        try:
            return [np.fromfile(path, self._entry)]
        except FileNotFoundError:  # its worker has just moved on to another model
            return []

    def discard(self) -> None:
        if self._file:
            self._file.unlink(missing_ok=True)
