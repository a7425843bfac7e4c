"""Each step of the paper's algorithms, against its equation written out afresh."""

import numpy as np
import pytest
from scipy import stats

from abslope import ABSLOPE
from abslope.fit import saem, slobe
from abslope.fit.covariates import CovariateFit
from abslope.fit.posterior import sampler
from abslope.fit.prior import Latent, Prior
from abslope.fit.result import RegressionParams
from abslope.fit.standardise import standardise
from abslope.slope import bh_sequence, solve_slope
from abslope.study.generator import simulate
from abslope.study.settings import Setting


@pytest.mark.parametrize(
    ("n", "q", "prior", "a", "b"),
    [(120, 0.02, None, 1, 30), (120, 0.4, None, 1, 30), (300, 0.1, None, 1, 1), (120, 0.1, (9, 4), 9, 4)],
)
def test_slobe_ends_at_a_fixed_point_of_algorithm_2(table, n, q, prior, a, b):
    x, y, _ = table(n, 30, k=5, missing=0)
    x[:, :5] *= [1, 2, 3, 5, 8]
    fit = ABSLOPE(q=q, prior=prior).fit(x, y)
    x, y = x - x.mean(axis=0), y - y.mean()
    norms = np.linalg.norm(x, axis=0)
    beta, gamma, sigma = fit.coef_ * norms, fit.inclusion_probability_, fit.sigma_
    lam = stats.norm.isf(np.arange(1, 31) * q / 60)

    theta, c = (a + gamma.sum()) / (a + b + 30), 0.1
    for _ in range(5):  # the ranks depend on c
        weights = 1 - (1 - c) * gamma
        costs = np.abs(beta) * lam[stats.rankdata(-np.abs(weights * beta), "ordinal") - 1] / sigma
        c = stats.gamma(1 + gamma.sum(), scale=1 / (gamma @ costs)).expect(ub=1, conditional=True)
    signal, noise = theta * c * np.exp(-c * costs), (1 - theta) * np.exp(-costs)
    assert gamma[beta == 0] == pytest.approx((signal / (signal + noise))[beta == 0], rel=0.03)
    assert gamma == pytest.approx(signal / (signal + noise), abs=0.02)
    assert beta == pytest.approx(solve_slope(x / norms, y, sigma * lam, weights=weights).coef, abs=0.03)
    penalty, rss = np.sort(np.abs(weights * beta))[::-1] @ lam, np.sum((y - x @ fit.coef_) ** 2)
    assert sigma == pytest.approx((penalty + np.sqrt(penalty**2 + 4 * n * rss)) / (2 * n), rel=1e-3)


def test_a_larger_q_lets_more_columns_in(method):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 60))
    y = x[:, :20] @ np.linspace(0.08, 0.25, 20) + rng.standard_normal(400)
    fits = (ABSLOPE(q, method, 0).fit(x, y, warn=False) for q in (0.005, 0.4))
    strict, lax = (np.count_nonzero(fit.trace_.beta[19] if fit.trace_ else fit.support_) for fit in fits)
    assert strict + 3 <= lax


def test_saem_draws_theta_and_c_from_their_conditional_laws(table, monkeypatch):
    draws, costs = [], []

    def record(function, log):
        monkeypatch.setattr(saem, function.__name__, lambda *a: log.append(function(*a)) or log[-1])

    record(Latent, draws)
    record(saem.spike_costs, costs)
    monkeypatch.setattr(saem, "FEWEST_AVERAGED", 400)
    ABSLOPE(method="saem", prior=(2, 5), random_state=0).fit(*table(missing=0)[:2])
    gamma, theta, c = map(np.array, zip(*((d.gamma, d.theta, d.c) for d in draws), strict=True))
    signals = gamma.sum(axis=1)
    law = stats.gamma(1 + signals, scale=1 / (gamma * costs).sum(axis=1))
    for ranks in (stats.beta.cdf(theta, 2 + signals, 5 + 8 - signals), law.cdf(c) / law.cdf(1)):
        assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_saem_moves_the_covariate_model_to_what_the_target_shows():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 1))
    y = 2 * x[:, 0] + rng.standard_normal(3000)
    x[y > 0.5] = np.nan
    table = standardise(x, y, ["x"])
    covariates, scaling = CovariateFit(table.filled, table.y, table.patterns), table.scaling
    assert scaling.mean(covariates.mean) < -0.5
    start = RegressionParams(np.array([0.5]), 0.0, 0.7)
    saem.saem(covariates, start, Prior(bh_sequence(1, 0.1), 1, 1), 100, rng)
    assert scaling.mean(covariates.mean) == pytest.approx(0, abs=0.08)
    assert covariates.precision / scaling.scale**2 == pytest.approx(1, abs=0.15)


def test_the_sampler_expects_wide_gaps_in_rows_that_lie_far_out(monkeypatch):
    rng, seen, sample = np.random.default_rng(0), [], sampler.sample_posterior
    x = rng.standard_normal((200, 60)) * rng.choice([1, 3], (200, 1))
    y = x[:, 0] + rng.standard_normal(200)
    x[rng.random(x.shape) < 0.3] = np.nan
    monkeypatch.setattr(sampler, "sample_posterior", lambda *a: seen.append(a[0]) or sample(*a))
    ABSLOPE(method="posterior", random_state=0).fit(x, y, warn=False)
    (completion,) = seen
    per_gap = completion.gap_variance(np.ones(60)) / np.diff(completion.patterns.slot_start)
    far = completion.filled.var(axis=1) > 0.5
    assert per_gap[far].mean() / per_gap[~far].mean() == pytest.approx(9, rel=0.3)


def test_damping_ends_the_cycles_of_slobe(monkeypatch):
    samples = [simulate(Setting(k=20, signal=2, rho=0.9), run) for run in range(12)]

    def converged():
        return [ABSLOPE(max_iter=400).fit(s.X, s.y, warn=False).converged_ for s in samples]

    assert all(converged())
    monkeypatch.setattr(slobe, "UNDAMPED", 400)
    assert not all(converged())


@pytest.mark.parametrize(
    ("p", "prior", "used"), [(40, None, (1, 15)), (8, None, (1, 8)), (8, (2, 3), (2, 3))]
)
def test_the_prior_of_the_posterior(table, monkeypatch, p, prior, used):
    seen, sample = [], sampler.sample_posterior
    monkeypatch.setattr(sampler, "sample_posterior", lambda *a: seen.append(a[2]) or sample(*a))
    ABSLOPE(method="posterior", prior=prior).fit(*table(100, p)[:2], warn=False)
    assert (seen[0].a, seen[0].b) == used


def test_each_start_fills_the_gaps_in_its_own_way(table):
    x, y, _ = table(60, 20, rho=0.9, missing=0.3)
    starts = ("conditional", "mean", "pca")
    assert len({ABSLOPE(start=start, max_iter=1).fit(x, y, warn=False).sigma_ for start in starts}) == 3


def test_the_first_sweeps_are_discarded(table, monkeypatch):
    calls, advance = [], sampler.advance

    def spoil_the_first_stretch(*arguments):
        advance(*arguments)
        calls.append(None)
        if len(calls) <= 2 * sampler.CHAINS:
            arguments[-2][:, 0] = 1e3

    monkeypatch.setattr(sampler, "advance", spoil_the_first_stretch)
    assert ABSLOPE(method="posterior", random_state=0).fit(*table()[:2]).sigma_ == pytest.approx(1, abs=0.2)
