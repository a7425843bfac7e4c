"""The covariate model and Proposition 1, against plain linear algebra row by row."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ledoit_wolf_shrinkage

from abslope import ABSLOPE
from abslope.fit.completion import Completion
from abslope.fit.covariates import ledoit_wolf_intensity, sparse_precision
from abslope.fit.gaps import LARGE_BLOCK, find_patterns
from abslope.fit.result import RegressionParams
from abslope.fit.start import impute_by_pca, lasso_start


def random_case(n, p, density, seed):
    rng = np.random.default_rng(seed)
    factor = np.eye(p) + np.tril(rng.normal(0, 0.5, (p, p)) * (rng.random((p, p)) < density), -1)
    precision, mean = factor.T @ factor, rng.standard_normal(p)
    x = np.where(rng.random((n, p)) < 0.4, np.nan, rng.standard_normal((n, p)))
    order, patterns = find_patterns(np.isnan(x))
    x, y = x[order], rng.standard_normal(n)
    y -= y.mean()
    params = RegressionParams(rng.standard_normal(p) * (rng.random(p) < 0.7), 0.3, 0.8)
    return x, y, mean, precision, params, Completion(x.copy(), y, patterns, mean, precision)


def proposition_one(row, y, mean, s, params):
    """The mean and covariance of a row given y, from the paper's linear system."""
    gaps, seen, beta, noise = np.isnan(row), ~np.isnan(row), params.coef, params.sigma**2
    tau = np.sqrt(s.diagonal()[gaps] + beta[gaps] ** 2 / noise)
    r = y - params.intercept - row[seen] @ beta[seen]
    b = (np.outer(beta[gaps], beta[gaps]) / noise + s[np.ix_(gaps, gaps)]) / np.outer(tau, tau)
    right = (r * beta[gaps] / noise + s[gaps] @ mean - s[np.ix_(gaps, seen)] @ row[seen]) / tau
    filled, covariance = row.copy(), np.zeros_like(s)
    filled[gaps] = np.linalg.solve(b, right) / tau
    covariance[np.ix_(gaps, gaps)] = np.linalg.inv(b) / np.outer(tau, tau)
    return filled, covariance


@given(st.integers(3, 30), st.integers(1, 20), st.sampled_from([0.05, 0.2, 1.0]), st.integers(0, 999))
def test_rank_one_update_equals_the_propositions_linear_system(n, p, density, seed):
    x, y, mean, precision, params, completion = random_case(n, p, density, seed)
    rows = [proposition_one(x[i], y[i], mean, precision, params) for i in range(n)]
    filled, covariance = np.array([row for row, _ in rows]), sum(covariance for _, covariance in rows)
    centred = filled - filled.mean(axis=0)
    gram = centred.T @ centred + covariance
    stats, some = completion.given(params), np.arange(0, p, 2)

    def close(value):
        return pytest.approx(value, rel=1e-6, abs=1e-6)

    assert stats.mean == close(filled.mean(axis=0))
    assert stats.cross == close(y @ filled)
    assert stats.gram() == close(gram)
    assert stats.block(some) == close(gram[np.ix_(some, some)])
    assert stats.times(params.coef) == close(gram @ params.coef)
    assert stats.norms == close(np.sqrt(gram.diagonal()))
    assert completion.given(params, exact=False).gram() == close(centred.T @ centred)


def test_blocks_large_enough_for_lapack():
    x, y, mean, precision, params, completion = random_case(3, 220, 0.02, 0)
    rows = [proposition_one(x[i], y[i], mean, precision, params) for i in range(3)]
    filled, covariance = np.array([row for row, _ in rows]), sum(covariance for _, covariance in rows)
    assert np.diff(completion.blocks.start).max() > LARGE_BLOCK
    assert completion.given(params).gram() == pytest.approx(
        3 * np.cov(filled.T, bias=True) + covariance, abs=1e-8
    )


@pytest.mark.parametrize("density", [0.2, 1.0])
def test_draws_follow_the_proposition(density):
    x, y, mean, precision, params, completion = random_case(12, 6, density, 1)
    rng = np.random.default_rng(0)
    draws = np.array([completion.draw(params, rng) for _ in range(5000)])
    for i in range(len(x)):
        filled, covariance = proposition_one(x[i], y[i], mean, precision, params)
        assert draws[:, i].mean(axis=0) == pytest.approx(filled, abs=0.07)
        assert np.cov(draws[:, i].T) == pytest.approx(covariance, abs=0.08 * covariance.max() + 1e-12)


def test_ledoit_wolf_intensity_agrees_with_scikit_learn(table):
    x = table(missing=0)[0] * np.arange(1, 9)
    gram = np.cov(x.T, bias=True) * len(x)
    assert ledoit_wolf_intensity(x, gram) == pytest.approx(ledoit_wolf_shrinkage(x / x.std(axis=0)))


def test_sparse_precision_finds_a_shuffled_chain():
    place = np.random.default_rng(0).permutation(40)
    correlation = 0.8 ** np.abs(np.subtract.outer(place, place))
    precision = sparse_precision(correlation, 100)
    assert precision == pytest.approx(np.linalg.inv(correlation), abs=1e-3)
    assert np.count_nonzero(precision) == 40 + 2 * 39


@pytest.mark.parametrize(("rho", "least_found", "most_false"), [(0.5, 55, 30), (0.0, 0, 3)])
def test_gaps_hide_few_links_and_invent_few(table, rho, least_found, most_false):
    links = ABSLOPE().fit(*table(100, 100, rho=rho, missing=0.3)[:2], warn=False).precision_ != 0
    assert links.diagonal(1).sum() >= least_found
    assert np.triu(links, 2).sum() <= most_false


def test_sparse_precision_is_the_inverse_when_every_link_counts():
    correlation = np.corrcoef(np.random.default_rng(0).standard_normal((6, 12)))
    assert sparse_precision(correlation, 10**9) == pytest.approx(np.linalg.inv(correlation), abs=1e-3)


@pytest.mark.parametrize(("n", "p", "tolerance"), [(5000, 6, 0.07), (300, 40, 0.3)])
def test_covariate_model_is_recovered_in_the_users_units(table, n, p, tolerance):
    x, y, _ = table(n, p, rho=0.7, missing=0.25)
    units = np.geomspace(1e-3, 1e3, p)
    fit = ABSLOPE().fit((x + 10) * units, y)
    truth = 0.7 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    assert np.array_equal(fit.precision_, fit.precision_.T)
    assert fit.mean_ / units == pytest.approx(10, abs=tolerance)
    assert np.linalg.inv(fit.precision_ * np.outer(units, units)) == pytest.approx(truth, abs=tolerance)


def test_predictions_use_the_conditional_mean(table):
    x, y, _ = table(missing=0.3)
    fit = ABSLOPE().fit(x, y)
    covariance, expected = np.linalg.inv(fit.precision_), x.copy()
    for row in expected:
        gaps, seen = np.isnan(row), ~np.isnan(row)
        lean = np.linalg.solve(covariance[np.ix_(seen, seen)], (row - fit.mean_)[seen])
        row[gaps] = fit.mean_[gaps] + covariance[np.ix_(gaps, seen)] @ lean
    assert fit.impute(x) == pytest.approx(expected)
    assert fit.predict(x) == pytest.approx(fit.intercept_ + expected @ fit.coef_)
    assert np.isnan(x).any()


def test_pca_restores_a_table_of_low_rank():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 2)) @ rng.standard_normal((2, 15))
    missing = rng.random(x.shape) < 0.1
    filled = np.where(missing, 0.0, x)
    impute_by_pca(filled, missing)
    assert filled == pytest.approx(x, abs=0.05)


def test_the_start_is_a_lasso_solution(table):
    x, y, _ = table(100, 60, missing=0)
    params = lasso_start(x, y - y.mean())
    pull, active = (x - x.mean(axis=0)).T @ (y - x @ params.coef), params.coef != 0
    assert active[:3].all()
    assert pull[active] * np.sign(params.coef[active]) == pytest.approx(np.abs(pull).max(), rel=0.02)
