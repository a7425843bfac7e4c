import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from abslope.fit.completion import complete_stats
from abslope.fit.prior import Latent, Prior, draw_c, expected_c, maximise, spike_costs
from abslope.fit.result import RegressionParams
from abslope.slope import bh_sequence, solve_slope

EXTREMES = [
    (1, 0),
    (1, 1e-300),
    (3.5, 2),
    (11, 300),
    (500, 1),
    (5000, 4999),
    (5000, 5001),
    (10001, 9000),
    (2, 1e9),
]


def truncated_gamma(shape, rate):
    """The mean and standard deviation, by quadrature."""
    top = min(1.0, (shape + 50 * np.sqrt(shape)) / max(rate, 1e-9))
    c = (np.arange(400_000) + 0.5) * top / 400_000
    log_density = (shape - 1) * np.log(c) - rate * c
    density = np.exp(log_density - log_density.max())
    mean = np.average(c, weights=density)
    return mean, np.sqrt(np.average((c - mean) ** 2, weights=density))


@pytest.mark.parametrize(("shape", "rate"), EXTREMES)
def test_c_at_extreme_arguments(shape, rate):
    mean, deviation = truncated_gamma(shape, rate)
    assert expected_c(shape, rate) == pytest.approx(mean, rel=1e-6, abs=0)
    rng = np.random.default_rng(0)
    draws = np.array([draw_c(shape, rate, rng) for _ in range(2500)])
    assert 0 < draws.min() <= draws.max() <= 1
    assert abs(draws.mean() - mean) < 4 * deviation / 50
    assert draws.std() == pytest.approx(deviation, rel=0.1, abs=0)


def test_costs_follow_the_rank_of_the_weighted_coefficient_and_ties_share():
    params, latent = (
        RegressionParams(np.array([10.0, 0, -2, 2, 3]), 0.0, 2.0),
        Latent(np.array([1.0, 0, 0, 0, 0]), 0.5, 0.1),
    )
    costs = spike_costs(params, np.ones(5), latent, Prior(np.array([5.0, 4, 3, 2, 1]), 1, 1))
    assert costs == pytest.approx([10 * 2 / 2, 0, 2 * 3.5 / 2, 2 * 3.5 / 2, 3 * 5 / 2])


def test_the_m_step_maximises_the_penalised_likelihood(table):
    x, y, beta = table(missing=0)
    y, centred, lam = y - y.mean(), x - x.mean(axis=0), bh_sequence(8, 0.1)
    latent = Latent(beta, 0.3, 0.2)
    params, solved = maximise(
        complete_stats(x, y), 200, RegressionParams(np.zeros(8), 0.0, 1.3), latent, Prior(lam, 1, 1)
    )
    weights = latent.weights * np.linalg.norm(centred, axis=0)
    assert solved
    assert params.coef == pytest.approx(solve_slope(centred, y, 1.3 * lam, weights=weights).coef, abs=1e-3)
    rss, penalty = (
        np.sum((y - centred @ params.coef) ** 2),
        np.sort(np.abs(weights * params.coef))[::-1] @ lam,
    )
    best = minimize_scalar(lambda s: 200 * np.log(s) + rss / (2 * s**2) + penalty / s, bounds=(0.1, 9))
    assert params.sigma == pytest.approx(best.x, rel=1e-4)
