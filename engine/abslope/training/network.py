"""Fitting the flexible form's outcome to completed rows: the posterior mode of its curves, by Adam.

Every parameter has a normal prior around "no effect". An index that acts only above zero costs something
both in its curves and in its loadings, so those that the data do not call for shrink to nothing and are left
out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from abslope.arrays import Floats
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import Bins, Singles, bin_shares, tabulate
from abslope.training.selection import rank_and_value, steps_of

_GATED = 24
_DROPPED = 0.2
"""The share of the gated indices that each row of a step goes without, so that none leans on another."""
# Standard deviations of the priors.
_PLAIN_SDS = np.array([0.06, 0.04, 0.02, 0.03])
_GATED_SD = 0.17
_LOADING_SD = 0.14
_BACKGROUND_SDS = np.array([1.0, 0.5, 0.5])
_USUAL_BACKGROUND = np.array([-4.0, 1.1, 0.4])
"""Its log odds in the middle of the target, and their rise towards either end."""
_BENDS = np.array([-2.0, -1.3, -0.6, 0.0, 0.6, 1.3, 2.0])
_BEND_SDS = 0.5 * (1 + np.abs(_BENDS))
"""Relative to a trend's. Far out, a curve may turn sharply and still move few patients."""
_RATES = np.array([0.045, 0.045, 0.016, 0.016, 0.045])
_BATCH = 512
_SAMPLED_DRAWS = 12_000
_IDLE = 0.01
_TRENDS = 2
_DOUBT = 1.0
"""The usual width of a prior counts as much as this many well-determined weights."""
_EVIDENCE_STEPS = 6


class FittedNetwork(NamedTuple):
    curves: list[Floats]
    """For each variable, knots × indices."""
    offsets: Floats
    plain: int
    loadings: Floats
    log_weights: Floats
    background: Floats


def fit_network(
    codings: Sequence[ColumnCoding],
    completed: Singles,
    z: Floats,
    noise: float,
    bands: Bins,
    steps: int,
    rng: np.random.RandomState,
) -> FittedNetwork:
    """`z` is the target's normal score, and `noise` the SD that a regression leaves of it."""
    rows, draws, count = completed.shape
    bases = [_basis(coding, completed[:, 0, j]) for j, coding in enumerate(codings)]
    parts = [tabulate(c, basis)[1] for c, basis in zip(codings, bases, strict=True)]
    table = np.ascontiguousarray(np.concatenate(parts), np.float32)
    shares = bin_shares(z, bands.centres) / bands.population
    likelihoods = np.ascontiguousarray(np.maximum(shares, 1e-12), np.float32)
    directions = np.ascontiguousarray(_directions(bands), np.float32)
    plain = len(directions)
    # The log weights of a sharp distribution are steep, so the priors widen with the signal.
    strength = max(np.sqrt(max(1 - noise**2, 0)) / noise**2, 1)
    scales = np.array([*_PLAIN_SDS * strength, *[_GATED_SD] * _GATED], np.float32)
    load = float(_LOADING_SD * strength**0.5)
    places = np.ascontiguousarray(steps_of(codings, completed).reshape(-1, count))
    sampled = (draws * rng.permutation(rows) + np.arange(draws)[:, None]).ravel()[:_SAMPLED_DRAWS]
    sampled_terms = table.take(places[sampled], axis=0).reshape(len(sampled), -1)
    line, widths = _additive_fit(sampled_terms, z[sampled // draws], rows, noise, float(scales[0]))
    # What the first index learns of a variable's strength tells something of the others, but not all.
    scales = (scales * widths[:, None] ** np.where(np.arange(len(scales)), 0.5, 1)).astype(np.float32)

    def gradients(parameters: list[Singles]) -> list[Singles]:
        weights, loadings, offsets, log_weights, tilt = parameters
        batch = rng.randint(len(places), size=_BATCH)
        terms = table.take(places.take(batch, axis=0), axis=0).reshape(_BATCH, -1)
        indices = terms @ (weights * scales)
        gated = indices[:, plain:] + offsets
        passing = (gated > 0) * (rng.random_sample(gated.shape) > _DROPPED) * np.float32(1 / (1 - _DROPPED))
        gated *= passing
        log = directions.T @ (indices[:, :plain] + gated @ (loadings * load)).T + log_weights[:, None]
        _, by_band, by_tilt = _loss(log, tilt, likelihoods.take(batch // draws, axis=0).T, bands)
        by_plain = (directions @ by_band).T
        by_gated = by_plain @ (loadings.T * load) * passing
        return [
            terms.T @ np.hstack([by_plain, by_gated]) * scales + weights / rows,
            gated.T @ by_plain * load + loadings / rows,
            by_gated.sum(axis=0),
            by_band.sum(axis=1),
            (by_tilt + tilt / _BACKGROUND_SDS**2 / rows).astype(np.float32),
        ]

    weights = np.zeros(scales.shape)
    weights[:, 0] = line / scales[:, 0]
    weights[:: len(table[0]), plain:] = 0.5 * rng.standard_normal((count, _GATED))
    log_weights = np.log(bands.population) - (1 / noise**2 - 1) * bands.centres**2 / 2
    start = (weights, 0.2 * rng.standard_normal((_GATED, plain)), np.zeros(_GATED), log_weights, np.zeros(3))
    weights, loadings, offsets, log_weights, tilt = _adam(gradients, start, _RATES, steps)

    weights, offsets = weights * scales, np.concatenate([np.zeros(plain), offsets])
    loadings = np.vstack([directions, (loadings * load) @ directions])
    acting = sampled_terms @ weights.astype(np.float32) + offsets
    acting[:, plain:] = np.maximum(acting[:, plain:], 0)
    idle = acting.std(axis=0) * np.sqrt(loadings**2 @ bands.population) < _IDLE
    idle[:plain] = False
    sharpness, shift = 1.0, 0.0
    if strength > 1:
        log = (acting @ loadings + log_weights).T
        sharpness, shift, tilt = _sharpen(log, tilt, likelihoods[sampled // draws].T, bands, rows, strength)
    log_weights = (
        sharpness * (log_weights + acting.mean(axis=0)[idle] @ loadings[idle]) + shift * bands.centres
    )
    curves = [basis @ part[:, ~idle] for basis, part in zip(bases, np.split(weights, count), strict=True)]
    odds = _background(tilt, bands)
    return FittedNetwork(
        curves, offsets[~idle], plain, sharpness * loadings[~idle], log_weights, odds / (1 + odds.sum())
    )


def _additive_fit(terms: Singles, z: Floats, rows: int, noise: float, sd: float) -> tuple[Floats, Floats]:
    """A ridge regression with normal noise, from which the first index starts, and the width of each term's
    prior relative to `sd`. Each variable's trend and its bends get the width that the evidence favours
    (MacKay, 1992), so that a strong bend is not flattened to keep the weak ones quiet."""
    variables, places = np.divmod(np.arange(terms.shape[1]), _TRENDS + len(_BENDS))
    groups = 2 * variables + (places >= _TRENDS)
    scaled = terms.astype(np.float64) * sd
    gram, pull = noise**2 * scaled.T @ scaled * rows / len(z), scaled.T @ z * rows / len(z)
    variances = np.ones(len(groups))
    for _ in range(_EVIDENCE_STEPS):
        covariance = np.linalg.inv(gram + np.diag(1 / variances))
        weights, determined = covariance @ pull, 1 - covariance.diagonal() / variances
        squares, counts = (np.bincount(groups, part) + _DOUBT for part in (weights**2, determined))
        variances = (squares / counts)[groups]
    return weights * sd, np.sqrt(variances)


def _background(tilt: Any, bands: Bins) -> Floats:
    """By band, the odds of the patients who fare as they do for reasons that no record shows."""
    return np.asarray(bands.population * np.exp((_USUAL_BACKGROUND + tilt) @ _tilts(bands.centres)))


def _tilts(centres: Floats) -> Floats:
    return np.array([np.ones(len(centres)), np.maximum(-centres, 0), np.maximum(centres, 0)])


def _loss(log: Any, tilt: Any, likelihoods: Any, bands: Bins) -> tuple[float, Any, Floats]:
    """The mean negative log likelihood of bands × rows of log weights, and its gradients."""
    weights = np.exp(np.maximum(log - log.max(axis=0), -40))
    weights /= weights.sum(axis=0)
    background = _background(tilt, bands).astype(log.dtype)
    explained = np.einsum("br,br->r", weights, likelihoods)
    total = explained + background @ likelihoods
    shares = 1 / (total * len(total))
    by_background = background * (1 / (1 + background.sum()) - likelihoods @ shares)
    return (
        float(np.log1p(background.sum()) - np.log(total).mean()),
        weights * (explained - likelihoods) * shares,
        _tilts(bands.centres) @ by_background,
    )


def _sharpen(
    log: Floats, tilt: Floats, likelihoods: Any, bands: Bins, rows: int, most: float
) -> tuple[float, float, Floats]:
    """Of a strong signal the priors flatten the log weights, which widens every interval. One factor on all
    of them undoes that, and leaves the mean as it is. A weak signal would only be flattered by it."""

    def objective(point: Floats) -> tuple[float, Floats]:
        sharpness, shift, tilt = point[0], point[1], point[2:]
        loss, by_band, by_tilt = _loss(
            sharpness * log + shift * bands.centres[:, None], tilt, likelihoods, bands
        )
        pull = tilt / _BACKGROUND_SDS**2 / rows
        slopes = [np.vdot(by_band, log), bands.centres @ by_band.sum(axis=1), *(by_tilt + pull)]
        return loss + float(pull @ tilt) / 2, np.array(slopes)

    log = np.ascontiguousarray(log)
    bounds = [(0.5, most), *[(-10.0, 10.0)] * 4]
    best = minimize(objective, [1.0, 0.0, *tilt], jac=True, bounds=bounds, options={"maxiter": 20}).x
    return float(best[0]), float(best[1]), best[2:]


def _basis(coding: ColumnCoding, column: Singles) -> Floats:
    """Knots × terms: the score, the value and outward bends, centred, each as wide as its prior."""
    z, value = rank_and_value(coding, column)
    bends = np.maximum((z[:, None] - _BENDS) * np.where(_BENDS < 0, -1, 1), 0)
    basis = np.column_stack([z, value, _BEND_SDS * bends * (len(z) > 2)])
    centred: Floats = basis - [np.interp(column, coding.scores, term).mean() for term in basis.T]
    return centred


def _directions(bands: Bins) -> Floats:
    """The ways in which an index can shift weight: up in rank, up in value, outwards, and to the low tail."""
    centres = bands.centres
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
