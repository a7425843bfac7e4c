"""SAEM (the paper's Algorithm 1): the latent variables are drawn, and the estimates averaged over draws."""

import math

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel
from abslope.fit.covariates import Covariates
from abslope.fit.moments import Completion, Line, complete_moments
from abslope.fit.prior import Latent, Prior, draw_c, first_latent, maximise, signal_probability, spike_costs
from abslope.fit.result import Estimate, Trace

MAX_ITER = 500
BURN_IN = 20
"""Iterations with a step of 1; after them the step is 1 / (t − 20)."""
FEWEST_AVERAGED = 40
TOLERANCE = 0.05
"""On the largest change of a coefficient, in standard errors."""
CALM_ITERATIONS = 3


def saem(
    covariates: Covariates, line: Line, prior: Prior, max_iter: int, rng: np.random.Generator
) -> Estimate:
    first = covariates.completion.given(line)
    mean, gram, norms = first.mean, first.gram(), first.norms
    latent, latest = first_latent(line, norms, prior), line
    inclusion, path, calm = latent.gamma, list[Line](), 0
    while len(path) < max_iter and calm < CALM_ITERATIONS:
        step = 1 / max(len(path) + 1 - BURN_IN, 1)
        latent = _draw_latent(line, norms, latent, prior, rng)
        moments = first
        if covariates.has_gaps:
            moments = complete_moments(draw_missing(covariates.completion, line, rng), covariates.y)
            mean = _towards(mean, moments.mean, step)
            gram += step * (moments.gram() - gram)
            covariates.estimate(mean, gram.copy())
        norms = moments.norms
        latest, _ = maximise(moments, covariates.n, Line(latest.coef, 0.0, line.sigma), latent, prior)
        previous, coef = line, _towards(line.coef, latest.coef, step)
        line = Line(coef, -float(mean @ coef), line.sigma + step * (latest.sigma - line.sigma))
        inclusion = _towards(inclusion, latent.gamma, step)
        path.append(line)
        still = np.abs((line.coef - previous.coef) * norms).max() < TOLERANCE * line.sigma
        calm = calm + 1 if still and len(path) > BURN_IN + FEWEST_AVERAGED - CALM_ITERATIONS else 0
    trace = Trace(np.array([past.coef for past in path]), np.array([past.sigma for past in path]))
    support = (inclusion > 0.5 + 1e-9) & (line.coef != 0)
    return Estimate(line, support, inclusion.clip(0, 1), len(path), calm == CALM_ITERATIONS, trace)


def draw_missing(completion: Completion, line: Line, rng: np.random.Generator) -> Floats:
    """The table with its missing cells drawn given the observed cells and y (Proposition 1).

    A draw that ignores y is moved along Cβ by its own prediction error, which gives it the right law.
    """
    drawn, patterns, blocks = completion.filled.copy(), completion.patterns, completion.blocks
    counts, sizes = np.diff(patterns.row_start), np.diff(patterns.slot_start)
    roots = np.empty_like(blocks.values)
    _cholesky(blocks.first, blocks.start, blocks.values, roots)
    _scatter(
        drawn,
        patterns.row_start,
        patterns.slot_start,
        *blocks[:3],
        roots,
        rng.standard_normal(counts @ sizes),
    )
    loadings = completion.loadings(line.coef)
    error = completion.y - line.intercept - drawn @ line.coef - line.sigma * rng.standard_normal(len(drawn))
    _shift(
        drawn, patterns.row_start, loadings, error / np.repeat(line.sigma**2 + loadings @ line.coef, counts)
    )
    return drawn


def _draw_latent(line: Line, norms: Floats, latent: Latent, prior: Prior, rng: np.random.Generator) -> Latent:
    costs = spike_costs(line, norms, latent, prior)
    gamma = (rng.random(len(costs)) < signal_probability(costs, latent)).astype(np.float64)
    signals = float(gamma.sum())
    theta = rng.beta(prior.a + signals, prior.b + (len(gamma) - signals))
    return Latent(gamma, theta, draw_c(1 + signals, float(gamma @ costs), rng))


def _towards(old: Floats, new: Floats, step: float) -> Floats:
    return (1 - step) * old + step * new


@kernel
def _cholesky(first: Ints, start: Ints, values: Floats, roots: Floats) -> None:
    """The lower triangular root of each block, in the layout of the blocks."""
    for slot in range(len(first)):
        row, place = roots[start[slot] :], slot - first[slot]
        for b in range(place + 1):
            above, total = roots[start[first[slot] + b] :], values[start[slot] + b]
            for k in range(b):
                total -= row[k] * above[k]
            row[b] = total / above[b] if b < place else math.sqrt(abs(total))


@kernel
def _scatter(
    drawn: Floats,
    row_start: Ints,
    slot_start: Ints,
    column: Ints,
    first: Ints,
    start: Ints,
    roots: Floats,
    noise: Floats,
) -> None:
    used = 0
    for pattern in range(len(row_start) - 1):
        low, high = slot_start[pattern], slot_start[pattern + 1]
        for i in range(row_start[pattern], row_start[pattern + 1]):
            for slot in range(low, high):
                total = 0.0
                for b in range(slot - first[slot] + 1):
                    total += roots[start[slot] + b] * noise[used + first[slot] - low + b]
                drawn[i, column[slot]] += total
            used += high - low


@kernel
def _shift(drawn: Floats, row_start: Ints, loadings: Floats, distance: Floats) -> None:
    for pattern in range(len(row_start) - 1):
        for i in range(row_start[pattern], row_start[pattern + 1]):
            for j in range(drawn.shape[1]):
                drawn[i, j] += distance[i] * loadings[pattern, j]
