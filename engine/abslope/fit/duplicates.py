"""Columns that are one measurement twice, possibly in different units."""

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.compiled import kernel, subroutine

TOLERANCE = 1e-6
"""In standard deviations; wide enough for the rounding of float32."""
MIN_OVERLAP = 20
"""The shared rows that it takes to call two columns with different gaps duplicates."""


def find_duplicates(z: Floats, missing: Bools, columns: Ints) -> tuple[Ints, Bools]:
    """For each column, an earlier one of `columns` that it repeats (or −1), and whether their gaps match."""
    twin, whole = np.full(z.shape[1], -1), np.zeros(z.shape[1], dtype=np.bool_)
    _match(z, np.ascontiguousarray(missing), columns, twin, whole)
    return twin, whole


@subroutine
def _compare(z: Floats, missing: Bools, j: int, k: int) -> tuple[bool, bool]:
    """Whether the rows that hold both columns lie on one slanted line; most pairs fail by the third row."""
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
        if abs(across * rise - up * run) > TOLERANCE * (abs(across) + abs(up) + abs(run) + abs(rise)):
            return False, False
        if abs(across) + abs(up) > abs(run) + abs(rise):
            run, rise = across, up
    slanted = abs(run) > 100 * TOLERANCE and abs(rise) > 100 * TOLERANCE
    return slanted and (same_gaps or shared >= MIN_OVERLAP), same_gaps


@kernel
def _match(z: Floats, missing: Bools, columns: Ints, twin: Ints, whole: Bools) -> None:
    for later in range(len(columns)):
        j = columns[later]
        for earlier in range(later):
            equal, same_gaps = _compare(z, missing, j, columns[earlier])
            if equal and not whole[j] and (same_gaps or twin[j] < 0) and not whole[columns[earlier]]:
                twin[j], whole[j] = columns[earlier], same_gaps
