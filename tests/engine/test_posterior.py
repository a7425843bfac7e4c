import itertools

import numpy as np
import pytest
from scipy.special import betaln, logsumexp
from scipy.stats import norm

from abslope import ABSLOPE
from abslope.fit.completion import Completion
from abslope.fit.gaps import find_patterns
from abslope.fit.posterior.gibbs import advance
from abslope.fit.posterior.mixing import effective_draws, indicator_r_hat, split_r_hat
from abslope.fit.posterior.sampler import SignalPrior, compile_sampler, sample_posterior, select
from abslope.fit.result import RegressionParams


def hyperparameters(count, rng):
    """Draws of σ, μ and τ from their prior as docs/method.md states it, with σ cut to [0.4, 2.5]."""
    centre, width = np.exp(rng.uniform(0, 6, 4 * count)), np.exp(rng.uniform(-2, 5, 4 * count))
    density = (
        1 / ((centre / 3) ** -8 + centre / 3) / (1 + (4 * width / centre) ** 6) / (1 + (0.7 / width) ** 6)
    )
    kept, sigma = rng.choice(4 * count, count, p=density / density.sum()), rng.uniform(0.4, 2.5, count)
    return sigma, centre[kept] * sigma, width[kept] * sigma


def enumerate_models(means, covariances, y, a, b, count=150_000):
    """The posterior over every model, each integrated by brute force over draws from the prior."""
    rng, p = np.random.default_rng(0), means.shape[1]
    sigma, centre, width = (draws[:, None] for draws in hyperparameters(count, rng))
    slab = rng.choice([-1, 1], (count, p)) * centre + width * rng.standard_normal((count, p))
    slab = np.where(
        rng.random((count, p)) < 0.05, np.hypot(centre, width) * rng.standard_normal((count, p)), slab
    )
    models, levels, summaries = np.array(list(itertools.product([0, 1], repeat=p))), [], []
    for model in models:
        beta = slab * model
        squares = (beta[:, :, None] * beta[:, None]).reshape(count, -1)
        weight, residual = 1 / (sigma**2 + squares @ covariances.reshape(len(y), -1).T), y - beta @ means.T
        total, lean = weight.sum(axis=1), np.einsum("si,si->s", weight, residual)  # integrates the intercept
        misfit = np.einsum("si,si,si->s", weight, residual, residual) - lean**2 / total
        likelihood = (np.log(weight).sum(axis=1) - np.log(total) - misfit) / 2
        levels.append(logsumexp(likelihood) + betaln(a + model.sum(), b + p - model.sum()))
        summaries.append(np.exp(likelihood - logsumexp(likelihood)) @ np.column_stack((beta, sigma)))
    probability = np.exp(levels - logsumexp(levels))
    return probability @ models, probability @ np.array(summaries)


@pytest.mark.parametrize("missing", [0.0, 0.35])
def test_sampler_agrees_with_full_enumeration(missing):
    rng, n, p = np.random.default_rng(3), 30, 4
    covariance = np.array([[1, 0.85, 0.3, 0], [0.85, 1, 0.3, 0], [0.3, 0.3, 1, 0], [0, 0, 0, 1]])
    x, precision = rng.multivariate_normal(np.zeros(p), covariance, n), np.linalg.inv(covariance)
    y = x @ [0.9, 0, 0, 0.4] + rng.standard_normal(n)
    gaps = rng.random((n, p)) < missing
    gaps[:14] = [missing > 0, False, False, False]  # a pattern with enough rows to be compressed
    order, patterns = find_patterns(gaps)
    x, y, gaps = x[order], y[order] - y.mean(), gaps[order]
    completion = Completion(x, y, patterns, np.zeros(p), precision)
    start = RegressionParams(np.array([0.0, 0.5, 0, 0]), 0.0, 1.0)
    norms, covariances = completion.given(start).norms, np.zeros((n, p, p))
    for row, block in zip(gaps, covariances, strict=True):
        block[np.ix_(row, row)] = np.linalg.inv(precision[np.ix_(row, row)])

    inclusion, summary = enumerate_models(x / norms, covariances / np.outer(norms, norms), y, 1, 2)
    estimate = sample_posterior(completion, start, SignalPrior(1.0, 2.0, p), 15_000, rng, enough=np.inf)
    assert ((inclusion > 0.05) & (inclusion < 0.95)).sum() >= 2
    assert estimate.inclusion == pytest.approx(inclusion, abs=0.02)
    assert estimate.mean.coef == pytest.approx(summary[:p] / norms, abs=0.02)
    assert estimate.mean.sigma == pytest.approx(summary[p], abs=0.01)


def test_selection_spends_no_more_than_q():
    inclusion = np.array([0.6, 1.0, 0.45, 0.95, 0.8])
    assert select(inclusion, 0.1).tolist() == [False, True, False, True, True]
    assert select(inclusion, 0.9).tolist() == [True, True, False, True, True]
    assert select(inclusion, 0.05).tolist() == [False, True, False, True, False]


def test_two_near_copies_share_the_probability_and_neither_is_claimed(table):
    x, y, _ = table(k=1, rho=0, missing=0)
    x[:, 1] = x[:, 0] + 1e-3 * np.random.default_rng(1).standard_normal(len(y))
    fit = ABSLOPE(method="posterior", random_state=0).fit(x, y, warn=False)
    assert ((fit.inclusion_probability_[:2] > 0.3) & (fit.inclusion_probability_[:2] < 0.85)).all()
    assert not fit.support_.any()
    assert fit.coef_[:2].sum() == pytest.approx(1, abs=0.2)


def test_diagnostics_are_reported(table):
    fit = ABSLOPE(method="posterior", random_state=0).fit(*table()[:2])
    assert fit.converged_
    assert 0.98 < fit.diagnostics_.r_hat <= 1.1
    assert fit.diagnostics_.effective_draws >= 50
    assert fit.diagnostics_.inclusion_error.shape == (8,)
    assert 0 < fit.diagnostics_.inclusion_error.max() < 0.1


def test_diagnostics_on_chains_with_known_behaviour():
    draws = norm.rvs(size=(4, 5000), random_state=0)
    assert split_r_hat(draws) == pytest.approx(1, abs=0.01)
    assert split_r_hat(draws + np.array([[0], [0], [0], [3]])) > 1.5
    assert split_r_hat(draws + np.linspace(0, 5, 5000)) > 1.3
    for t in range(1, 5000):
        draws[:, t] += 0.8 * draws[:, t - 1]
    assert effective_draws(draws) == pytest.approx(20_000 * (1 - 0.8) / (1 + 0.8), rel=0.2)
    assert indicator_r_hat(np.array([[0, 1, 0.5], [0, 1, 0.5]])) == 1
    assert indicator_r_hat(np.array([[0.0], [1.0]])) == np.inf


def test_compiling_ahead_serves_every_fit(table):
    compile_sampler()
    x, y, _ = table()
    ABSLOPE().fit(x, y).posterior()
    ABSLOPE(method="posterior", always=[0]).fit(x, y, warn=False)
    assert len(advance.signatures) == 1
