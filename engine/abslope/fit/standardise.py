"""From the user's table to a standard one, and from estimates on that back to the user's units.

The standard table is the same whatever the units, signs and order of the columns, so every result is too,
random draws included.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.compiled import kernel, subroutine
from abslope.errors import InputError, LimitError
from abslope.fit.gaps import Patterns, find_patterns
from abslope.wording import listed

MIN_ROWS = 5
MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000
MAX_MAGNITUDE = 1e100
MIN_OBSERVED = 3
ROUNDING = 1e-13
COPY_VARIANCE = 1e-4
"""The variance by which the covariate model lets a duplicate differ from its original, as a share."""
NAMES_SHOWN = 50
COPY_TOLERANCE = 1e-6
"""In standard deviations; wide enough for the rounding of float32."""
MIN_OVERLAP = 20
"""Two columns with different missing cells are duplicates only if they share this many rows."""


@dataclass(frozen=True)
class Scaling:
    """How the user's columns map to the standard ones: z[:, source[j]] = (x[:, j] − centre[j]) / scale[j]."""

    centre: Floats
    scale: Floats
    source: Ints
    """This is each column's standard column, which duplicates share. An unusable column has −1."""
    y_centre: float
    y_scale: float

    def spread(self, values: Floats) -> Floats:
        """Map values from the standard columns to the user's, with zero for an unusable column."""
        padded = np.concatenate((values, np.zeros((*values.shape[:-1], 1))), axis=-1)
        return padded[..., self.source]

    @property
    def copies(self) -> Ints:
        """How many of the user's columns have the same source as each."""
        return np.bincount(self.source + 1)[self.source + 1]

    def coef(self, standard: Floats) -> Floats:
        """Convert coefficients to the user's units. Duplicates share their effect evenly."""
        return self.spread(standard) * (self.y_scale / (self.scale * self.copies)) + 0.0

    def standard_rows(self, x: Floats) -> Floats:
        """Convert complete rows from the user's units to the standard table's. Duplicates are averaged."""
        rows = np.zeros((self.source.max() + 2, len(x)))
        np.add.at(rows, self.source, ((x - self.centre) / (self.scale * self.copies)).T)
        return rows[:-1].T

    def mean(self, standard: Floats) -> Floats:
        return self.centre + self.scale * self.spread(standard)

    def intercept(self, standard_intercept: float, coef: Floats) -> float:
        return self.y_centre + self.y_scale * standard_intercept - float(self.centre @ coef)

    def standard_precision(self, precision: Floats) -> Floats:
        """The precision of all the user's columns after (x − centre) / scale; exactly symmetric."""
        usable = np.flatnonzero(self.source >= 0)
        original = usable[np.unique(self.source[usable], return_index=True)[1]]
        rows, columns = np.divmod(np.flatnonzero(precision != 0), max(len(precision), 1))
        full = np.eye(len(self.source))
        full[original[rows], original[columns]] = (precision[rows, columns] + precision[columns, rows]) / 2
        for copy in usable[original[self.source[usable]] != usable]:
            first = original[self.source[copy]]
            full[copy, copy] = 1 / COPY_VARIANCE
            full[first, first] += 1 / COPY_VARIANCE
            full[first, copy] = full[copy, first] = -1 / COPY_VARIANCE
        return full


@dataclass(frozen=True)
class StandardTable:
    """Usable, distinct columns and a target of mean 0 and variance 1, with the rows in order of pattern."""

    filled: Floats
    """The missing cells start at zero, and are overwritten as the fit imputes them."""
    missing: Bools
    y: Floats
    patterns: Patterns
    candidates: int
    """This many leading columns are open to selection. The others are always in the model."""
    scaling: Scaling
    notices: list[str]


def standardise(x: Floats, y: Floats, names: Sequence[str], always: Bools | None = None) -> StandardTable:
    always = np.zeros(len(names), dtype=np.bool_) if always is None else always
    target, y_centre, y_scale = _standard_target(y)
    missing = np.isnan(x)
    z, centre, scale, usable = _standard_columns(x, missing, names)
    # Sign and sort the columns by two statistics that depend on neither their units nor their order.
    association, tie_break = np.stack((target, np.sin(np.arange(1.0, len(y) + 1)))) @ z / len(y)
    signs = np.where(np.where(np.abs(association) > 1e-9, association, tie_break) < 0, -1.0, 1.0)
    ranking = np.lexsort((-signs * tie_break, -np.abs(association).round(9), ~always))
    ranking = ranking[usable[ranking]]

    twin, whole = _find_duplicates(z, missing, ranking)
    kept = ranking[~whole[ranking]]
    candidates = int(np.count_nonzero(~always[kept]))
    kept = np.roll(kept, candidates)
    source = np.full(len(names), -1)
    source[kept] = np.arange(len(kept))
    for copy in np.flatnonzero(whole):
        source[copy] = source[twin[copy]]
        signs[copy] = signs[twin[copy]] * np.sign(z[:, copy] @ z[:, twin[copy]])

    missing = missing.take(kept, axis=1)
    rows, patterns = find_patterns(missing)
    z = z.take(kept, axis=1)
    z *= signs[kept]
    scaling = Scaling(centre, scale * signs, source, y_centre, y_scale)
    return StandardTable(
        z[rows], missing[rows], target[rows], patterns, candidates, scaling, _notices(names, usable, twin)
    )


def check_size(n: int, p: int) -> None:
    if n < MIN_ROWS:
        raise InputError(f"Too few rows: a fit needs at least {MIN_ROWS} and got {n} sample(s)")
    if p > MAX_COLUMNS:
        raise LimitError(f"The table has {p:,} columns and the limit is {MAX_COLUMNS:,}")
    if n * p > MAX_CELLS:
        raise LimitError(f"The table has {n * p:,} cells and the limit is {MAX_CELLS:,}")


def _standard_target(y: Floats) -> tuple[Floats, float, float]:
    size = np.abs(y).max()
    if size > MAX_MAGNITUDE or 0 < size < 1 / MAX_MAGNITUDE:
        raise LimitError(_out_of_range("The target"), field="y")
    if np.ptp(y) <= ROUNDING * size:
        raise InputError("The target is constant, so there is nothing to explain", field="y")
    centre, scale = float(y.mean()), float(y.std())
    if y[np.argmax(np.abs(y - centre) > scale / 7)] < centre:
        scale = -scale
    return (y - centre) / scale, centre, scale


def _standard_columns(
    x: Floats, missing: Bools, names: Sequence[str]
) -> tuple[Floats, Floats, Floats, Bools]:
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    size = np.fmax(np.fmax(-low, high), 0.0)
    for j in np.flatnonzero((size > MAX_MAGNITUDE) | ((size > 0) & (size < 1 / MAX_MAGNITUDE))).tolist():
        raise LimitError(_out_of_range(f"The column {names[j]}"), field=names[j])
    observed = len(x) - np.count_nonzero(missing, axis=0)
    usable = (observed >= MIN_OBSERVED) & (high - low > ROUNDING * size)
    z = np.ascontiguousarray(np.where(missing, 0.0, x))
    centre = np.ones(len(x)) @ z / np.maximum(observed, 1)
    z -= centre
    z[missing] = 0.0
    scale = np.where(usable, np.sqrt(np.einsum("ij,ij->j", z, z) / np.maximum(observed, 1)), 1.0)
    z /= scale
    return z, centre, scale, usable


def _out_of_range(what: str) -> str:
    return (
        f"{what} is out of range: its largest magnitude must lie between 1e-100 and 1e100. Change its unit."
    )


def _notices(names: Sequence[str], usable: Bools, twin: Ints) -> list[str]:
    notices = []
    if not usable.all():
        notices.append(
            f"Columns that are constant or have fewer than {MIN_OBSERVED} observed values get a coefficient "
            f"of zero: {listed((names[j] for j in np.flatnonzero(~usable).tolist()), NAMES_SHOWN)}"
        )
    if pairs := sorted(sorted((j, other)) for j, other in enumerate(twin.tolist()) if other >= 0):
        notices.append(
            "Duplicate columns, whose effects cannot be told apart: "
            + listed((f"{names[first]} and {names[second]}" for first, second in pairs), NAMES_SHOWN)
        )
    return notices


def _find_duplicates(z: Floats, missing: Bools, columns: Ints) -> tuple[Ints, Bools]:
    """For each column, an earlier one of `columns` that it repeats (or −1), and whether their gaps match."""
    twin, whole = np.full(z.shape[1], -1), np.zeros(z.shape[1], dtype=np.bool_)
    _match(z, np.ascontiguousarray(missing), columns, twin, whole)
    return twin, whole


@subroutine
def _compare(z: Floats, missing: Bools, j: int, k: int) -> tuple[bool, bool]:
    """Return whether two columns are linear functions of each other, and whether their gaps match."""
    shared, same_gaps = 0, True
    origin_j = origin_k = run = rise = 0.0
    for i in range(len(z)):
        if missing[i, j] or missing[i, k]:
            same_gaps = same_gaps and missing[i, j] == missing[i, k]
            continue
        if shared == 0:
            origin_j, origin_k = z[i, j], z[i, k]
        shared += 1
        across, up = z[i, j] - origin_j, z[i, k] - origin_k
        if abs(across * rise - up * run) > COPY_TOLERANCE * (abs(across) + abs(up) + abs(run) + abs(rise)):
            return False, False
        if abs(across) + abs(up) > abs(run) + abs(rise):
            run, rise = across, up
    slanted = abs(run) > 100 * COPY_TOLERANCE and abs(rise) > 100 * COPY_TOLERANCE
    return slanted and (same_gaps or shared >= MIN_OVERLAP), same_gaps


@kernel
def _match(z: Floats, missing: Bools, columns: Ints, twin: Ints, whole: Bools) -> None:
    for later in range(len(columns)):
        j = columns[later]
        for earlier in range(later):
            equal, same_gaps = _compare(z, missing, j, columns[earlier])
            if equal and not whole[j] and (same_gaps or twin[j] < 0) and not whole[columns[earlier]]:
                twin[j], whole[j] = columns[earlier], same_gaps
