"""Fitting the flexible form's outcome to completed rows: the posterior mode of its curves, by Adam.

Every parameter has a normal prior around "no effect", narrower for a bend than for a trend. An index that
acts only above zero costs something both in its curves and in its loadings, so those that the data do not
call for shrink to nothing and are left out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from abslope.arrays import Floats
from abslope.model.document import Coding
from abslope.model.outcome.flexible import Bands, Singles, tabulate
from abslope.training.selection import steps_of

_GATED = 24
# Standard deviations of the priors.
_PLAIN_SDS = np.array([0.03, 0.03, 0.015, 0.015])
_GATED_SD = 0.17
_LOADING_SD = 0.14
_VALUE_SD, _BEND_SD = 0.7, 0.4  # relative to a trend's
_EPOCHS = 30
_RATE = 0.05
_BENDS = np.array([-2.0, -1.3, -0.6, 0.0, 0.6, 1.3, 2.0])
_BATCH = 256
_FEWEST_STEPS, _MOST_STEPS = 500, 3000
_IDLE = 0.01


class FittedIndices(NamedTuple):
    curves: list[Floats]
    """For each variable, knots × indices."""
    offsets: Floats
    plain: int
    loadings: Floats
    log_weights: Floats


def fit_indices(
    codings: Sequence[Coding],
    completed: Singles,
    likelihoods: Floats,
    centres: Floats,
    bands: Bands,
    strength: float,
    rng: np.random.RandomState,
) -> FittedIndices:
    """`likelihoods` are those of each row's target under each band. `strength` is the size of the effects
    that a regression found, in the units of the indices, and widens the prior where they are large."""
    rows, draws, count = completed.shape
    bases = [_basis(coding, completed[:, 0, j]) for j, coding in enumerate(codings)]
    table = np.concatenate([tabulate(c, basis)[1] for c, basis in zip(codings, bases, strict=True)])
    directions = _directions(centres, bands)
    plain, gated = len(directions), _GATED
    scales = np.array([*_PLAIN_SDS * max(1, strength), *[_GATED_SD] * gated])
    load = _LOADING_SD * max(1, strength) ** 0.5

    weights = np.zeros((count, table.shape[1], plain + gated))
    weights[:, 0, plain:] = 0.5 * rng.standard_normal((count, gated))
    start = (
        weights.reshape(-1, plain + gated),
        0.2 * rng.standard_normal((gated, plain)),
        np.zeros(gated),
        np.log(bands.population),
    )
    steps = np.ascontiguousarray(steps_of(codings, completed).reshape(-1, count))
    table32, scales32, directions32, likelihoods32 = (
        np.ascontiguousarray(part, np.float32) for part in (table, scales, directions, likelihoods)
    )

    def gradients(parameters: list[Singles]) -> list[Singles]:
        weights, loadings, offsets, log_weights = parameters
        batch = rng.randint(len(steps), size=_BATCH)
        terms = table32.take(steps.take(batch, axis=0), axis=0).reshape(_BATCH, -1)
        indices = terms @ (weights * scales32)
        above = np.maximum(indices[:, plain:] + offsets, 0)
        log = directions32.T @ (indices[:, :plain] + above @ (loadings * load)).T + log_weights[:, None]
        before = np.exp(np.maximum(log - log.max(axis=0), -40))
        after = before * likelihoods32.take(batch // draws, axis=0).T
        by_band = (before / before.sum(axis=0) - after / after.sum(axis=0)) / _BATCH
        by_plain = (directions32 @ by_band).T
        by_gated = by_plain @ (loadings.T * load) * (above > 0)
        return [
            terms.T @ np.hstack([by_plain, by_gated]) * scales32 + weights / rows,
            above.T @ by_plain * load + loadings / rows,
            by_gated.sum(axis=0),
            by_band.sum(axis=1),
        ]

    rates = np.array([1, 1, 0.2, 0.2]) * _RATE
    total = int(np.clip(_EPOCHS * rows // _BATCH, _FEWEST_STEPS, _MOST_STEPS))
    weights, loadings, offsets, log_weights = _adam(gradients, start, rates, total)

    weights = (weights * scales).reshape(count, table.shape[1], -1)
    loadings = np.vstack([directions, (loadings * load) @ directions])
    offsets = np.concatenate([np.zeros(plain), offsets])
    sample = table[steps[:: max(1, len(steps) // 4000)]].reshape(-1, weights[..., 0].size)
    above = np.maximum(sample @ weights.reshape(sample.shape[1], -1) + offsets, 0)
    idle = above.std(axis=0) * np.sqrt(loadings**2 @ bands.population) < _IDLE
    idle[:plain] = False
    log_weights = log_weights + above.mean(axis=0)[idle] @ loadings[idle]
    curves = [basis @ part[:, ~idle] for basis, part in zip(bases, weights, strict=True)]
    return FittedIndices(curves, offsets[~idle], plain, loadings[~idle], log_weights)


def _basis(coding: Coding, column: Singles) -> Floats:
    """Knots × terms: the score, the value and outward bends, centred, each as wide as its prior."""
    z, value = np.array(coding.scores), np.array(coding.knots) - coding.knots[0]
    value /= np.interp(column, z, value).std() or value[-1]
    bends = np.maximum((z[:, None] - _BENDS) * np.where(_BENDS < 0, -1, 1), 0)
    basis = np.column_stack([z, _VALUE_SD * value, _BEND_SD * bends * (len(z) > 2)])
    centred: Floats = basis - [np.interp(column, z, term).mean() for term in basis.T]
    return centred


def _directions(centres: Floats, bands: Bands) -> Floats:
    """The ways in which an index can shift weight: up in rank, up in value, outwards, and to the low tail."""
    ways = np.array([centres, bands.means, centres**2, np.minimum(centres + 0.7, 0)])
    ways -= (ways @ bands.population)[:, None]
    standardised: Floats = ways / np.sqrt(ways**2 @ bands.population)[:, None]
    return standardised


def _adam(
    gradients: Callable[[list[Singles]], list[Singles]], start: Sequence[Floats], rates: Floats, steps: int
) -> list[Floats]:
    """The mean of the second half of the path, which is steadier than its end (Kingma and Ba, 2015)."""
    ends = np.cumsum([part.size for part in start])
    position = np.concatenate([part.ravel() for part in start]).astype(np.float32)
    rate = np.repeat(rates, [part.size for part in start]).astype(np.float32)

    def parts(flat: Any) -> list[Any]:
        return [each.reshape(part.shape) for each, part in zip(np.split(flat, ends[:-1]), start, strict=True)]

    views, mean = parts(position), np.zeros(len(position))
    first, second = np.zeros_like(position), np.zeros_like(position)
    for step in range(1, steps + 1):
        gradient = np.concatenate([part.ravel() for part in gradients(views)])
        first += 0.1 * (gradient - first)
        second += 0.01 * (gradient * gradient - second) + 1e-18
        position -= min(1, step / 20) * (1 - 0.99**step) ** 0.5 * rate * first / (np.sqrt(second) + 1e-7)
        if step > steps // 2:
            mean += position
    return parts(mean / (steps - steps // 2))
