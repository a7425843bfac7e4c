"""Compiled loops for SLOPE on a small Gram matrix.

Coordinate descent moves whole clusters of equal magnitude, and proximal steps split them
(Larsson, Klopfenstein, Massias and Wallin, 2023). Throughout, `pull` is minus the gradient of the loss.
"""

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel, subroutine

PASSES_PER_SPLIT = 4
ROUNDING = 1e-15


@subroutine
def _sort(values: Floats, order: Ints) -> None:
    """Sort by falling magnitude. Insertion sort is quickest, since the order barely changes in a step."""
    for place in range(1, len(order)):
        moving = order[place]
        size = abs(values[moving])
        while place > 0 and abs(values[order[place - 1]]) < size:
            order[place] = order[place - 1]
            place -= 1
        order[place] = moving


@kernel
def shrink_sorted(point: Floats, order: Ints, lam: Floats, step: float, pools: Floats) -> None:
    """Apply the prox of step × λ in place, by pooling adjacent violators. `pools` is 2 × p of scratch."""
    top = -1
    for place in range(len(order)):
        total, count = abs(point[order[place]]) - step * lam[place], 1.0
        while top >= 0 and pools[0, top] * count <= total * pools[1, top]:
            total += pools[0, top]
            count += pools[1, top]
            top -= 1
        top += 1
        pools[0, top], pools[1, top] = total, count
    place = 0
    for pool in range(top + 1):
        size = pools[0, pool] / pools[1, pool]
        for _ in range(int(pools[1, pool])):
            j = order[place]
            point[j] = 0.0 if size <= 0 else size if point[j] > 0 else -size
            place += 1


@subroutine
def _refresh_pull(gram: Floats, cross: Floats, coef: Floats, pull: Floats) -> None:
    for j in range(len(coef)):
        total = cross[j]
        for other in range(len(coef)):
            total -= gram[j, other] * coef[other]
        pull[j] = total


@subroutine
def _best_magnitude(
    coef: Floats, order: Ints, sums: Floats, start: int, stop: int, target: float, curvature: float
) -> float:
    """Minimise over the magnitude of the cluster order[start:stop], walking past its neighbours."""
    count = stop - start
    size = (target - sums[stop] + sums[start]) / curvature
    for place in range(start - 1, -1, -1):
        above = abs(coef[order[place]])
        if size <= above:
            break
        size = (target - sums[place + count] + sums[place]) / curvature
        if size <= above:
            return float(above)
    for place in range(stop, len(order)):
        below = abs(coef[order[place]])
        if size >= below or below == 0:
            break
        size = (target - sums[place + 1] + sums[place + 1 - count]) / curvature
        if size >= below:
            return float(below)
    return float(size) if size > 0 else 0.0


@subroutine
def _cluster_pass(gram: Floats, coef: Floats, pull: Floats, order: Ints, sums: Floats) -> None:
    stop = 0
    while stop < len(order) and coef[order[stop]] != 0:
        start, old = stop, abs(coef[order[stop]])
        while stop < len(order) and abs(coef[order[stop]]) == old:
            stop += 1
        curvature = slope = 0.0
        for place in range(start, stop):
            j = order[place]
            slope += pull[j] * (coef[j] / old)
            for other in range(start, stop):
                curvature += gram[j, order[other]] * (coef[j] / old) * (coef[order[other]] / old)
        if curvature <= 0:
            continue
        target = slope + curvature * old
        new = _best_magnitude(coef, order, sums, start, stop, abs(target), curvature)
        for place in range(start, stop):
            j = order[place]
            value = new if (coef[j] > 0) == (target > 0) else -new
            change, coef[j] = value - coef[j], value
            for other in range(len(pull)):
                pull[other] -= change * gram[j, other]
        _sort(coef, order)


@subroutine
def _relative_gap(
    cross: Floats, energy: float, coef: Floats, pull: Floats, lam: Floats, sums: Floats, orders: Ints
) -> float:
    """The duality gap at the residual, scaled into the dual ball, as a share of the objective."""
    _sort(pull, orders[1])
    scale, running, penalty, aligned, rss = 1.0, 0.0, 0.0, 0.0, energy
    for j in range(len(coef)):
        running += abs(pull[orders[1, j]])
        if running > scale * sums[j + 1]:
            scale = running / sums[j + 1]
        penalty += lam[j] * abs(coef[orders[0, j]])
        aligned += coef[j] * pull[j]
        rss -= coef[j] * (cross[j] + pull[j])
    gap = abs(rss) * (1 - 1 / scale) * (1 - 1 / scale) / 2 + penalty - aligned / scale
    return (gap - ROUNDING * energy) / (abs(rss) / 2 + penalty)


@kernel
def descend(
    gram: Floats,
    cross: Floats,
    energy: float,
    lam: Floats,
    coef: Floats,
    orders: Ints,
    scratch: Floats,
    tol: float,
    max_passes: int,
) -> tuple[float, int]:
    """Improve `coef` in place; return the relative gap and the passes made.

    `orders` holds two permutations, kept as the orders of `coef` and of the gradient;
    `scratch` is 4 × (p + 1).
    """
    size = len(coef)
    pull, sums, order = scratch[0, :size], scratch[1], orders[0]
    sums[0] = bound = 0.0
    for j in range(size):
        sums[j + 1] = sums[j] + lam[j]
        row = 0.0
        for other in range(size):
            row += abs(gram[j, other])
        bound = row if row > bound else bound  # Gershgorin's bound on the largest eigenvalue
    _sort(coef, order)
    passes = 0
    while True:
        _refresh_pull(gram, cross, coef, pull)
        gap = _relative_gap(cross, energy, coef, pull, lam, sums, orders)
        if gap <= tol or passes >= max_passes:
            return gap, passes
        for j in range(size):
            coef[j] += pull[j] / bound
        _sort(coef, order)
        shrink_sorted(coef, order, lam, 1 / bound, scratch[2:])
        _refresh_pull(gram, cross, coef, pull)
        for _ in range(PASSES_PER_SPLIT):
            _cluster_pass(gram, coef, pull, order, sums)
        passes += PASSES_PER_SPLIT
