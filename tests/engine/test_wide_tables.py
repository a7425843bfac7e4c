"""Conjugate gradients in place of inverted blocks, against those blocks and against the truth."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abslope import ABSLOPE
from abslope.fit import covariates, iterative
from abslope.fit.completion import Completion
from abslope.fit.gaps import find_patterns
from abslope.fit.iterative import IterativeCompletion, too_costly_to_invert
from abslope.fit.result import RegressionParams


def factor_table(n, p, seed, strength=0.5):
    """Complete columns of variance 1, their covariance, y with five effects of 0.4, and 40% of gaps."""
    rng = np.random.default_rng(seed)
    loadings = strength * rng.standard_normal((4, p))
    covariance = loadings.T @ loadings + np.eye(p)
    covariance /= np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance).T
    return x, covariance, 0.4 * x[:, :5].sum(axis=1) + rng.standard_normal(n), rng.random((n, p)) < 0.4


def both_completions(n, p, seed, strength=0.5):
    x, covariance, y, gaps = factor_table(n, p, seed, strength)
    gaps[:3], gaps[3], gaps[4] = gaps[0], True, False
    order, patterns = find_patterns(gaps)
    filled, rest = np.where(gaps, 0.0, x)[order], (y[order] - y.mean(), patterns, np.full(p, 0.1))
    precision = np.linalg.inv(covariance)
    params = RegressionParams(0.4 * (np.arange(p) < 5), 0.05, 0.9)
    return (
        Completion(filled.copy(), *rest, precision),
        IterativeCompletion(filled, *rest, precision, 0),
        params,
    )


def solve_iteratively(monkeypatch, *, wanted):
    monkeypatch.setattr(covariates, "too_costly_to_invert", lambda *_: wanted)


@settings(max_examples=25)
@given(st.integers(6, 300), st.integers(6, 60), st.integers(0, 999), st.sampled_from([0.1, 0.5, 3, 100]))
def test_means_and_loadings_are_those_of_the_inverted_blocks(n, p, seed, strength):
    exact, solved, params = both_completions(n, p, seed, strength)
    assert np.sqrt(np.mean((solved.filled - exact.filled) ** 2)) < 2 * iterative.TOLERANCE
    assert solved.gap_variance(params.coef) == pytest.approx(
        exact.gap_variance(params.coef), rel=0.05, abs=0.01
    )


def test_drawn_covariances_and_the_loss_match_the_exact_ones():
    exact, solved, params = both_completions(4000, 30, 0)
    assert solved.expected.gram() / 4000 == pytest.approx(exact.expected.gram() / 4000, abs=0.06)

    def value_and_gradient(loss):
        pull = loss.cross - loss.times(params.coef)
        return np.append(loss.energy - params.coef @ (loss.cross + pull), pull) / 4000

    assert value_and_gradient(solved.loss(params)) == pytest.approx(
        value_and_gradient(exact.loss(params)), abs=1e-3
    )


def test_draws_have_the_conditional_covariance():
    exact, solved, _ = both_completions(3000, 20, 1)
    errors = solved.draw_without_y(np.random.default_rng(0)) - exact.filled
    summed = exact.expected.base - exact.imputed.base
    assert errors.T @ errors / 3000 == pytest.approx(summed / 3000, abs=0.05)
    assert summed.diagonal().min() / 3000 > 0.1


def test_the_choice_follows_the_cost_of_the_gaps():
    rng, dense = np.random.default_rng(0), np.eye(300) + 0.01
    scattered = find_patterns(rng.random((2000, 300)) < 0.4)[1]
    in_panels = find_patterns(np.repeat(rng.random((2000, 3)) < 0.4, 100, axis=1))[1]
    assert too_costly_to_invert(scattered, dense)
    assert not too_costly_to_invert(scattered, np.eye(300))
    assert not too_costly_to_invert(in_panels, dense)


@pytest.mark.parametrize("n", [400, 1500])
def test_either_way_gives_the_same_fit(monkeypatch, method, n):
    x, _, y, gaps = factor_table(n, 50, 2)
    fits = []
    for wanted in (False, True):
        solve_iteratively(monkeypatch, wanted=wanted)
        monkeypatch.setattr(covariates, "MOST_STORED", 0)
        fits.append(ABSLOPE(method=method, random_state=0).fit(np.where(gaps, np.nan, x), y, warn=False))
    exact, solved = fits
    assert solved.support_[:5].sum() >= exact.support_[:5].sum() - (n < 1000) >= 2
    assert solved.support_[5:].sum() <= 2
    assert solved.coef_ == pytest.approx(exact.coef_, abs=8 / n**0.5 if method == "saem" else 4 / n**0.5)
    assert solved.sigma_ == pytest.approx(exact.sigma_, abs=0.06)
    assert pickle.loads(pickle.dumps(solved)).coef_interval() == pytest.approx(
        exact.coef_interval(), abs=0.15
    )


@pytest.mark.parametrize("wanted", [False, True])
def test_gaps_that_depend_on_the_target_leave_no_bias(monkeypatch, wanted):
    x, _, y, gaps = factor_table(4000, 45, 3)
    gaps[:, :2] = (y > 0.3)[:, None] & (np.random.default_rng(0).random((4000, 2)) < 0.9)
    solve_iteratively(monkeypatch, wanted=wanted)
    fit = ABSLOPE().fit(np.where(gaps, np.nan, x), y)
    assert np.nanmean(np.where(gaps, np.nan, x)[:, :2], axis=0).min() < -0.1
    assert fit.mean_[:2] == pytest.approx(0, abs=0.07)
    assert fit.coef_[:5] == pytest.approx(0.4, abs=0.09)
    assert fit.sigma_ == pytest.approx(1, abs=0.05)


def test_a_wide_table_is_imputed_nearly_as_well_as_by_the_true_model():
    x, covariance, y, gaps = factor_table(2600, 160, 4)
    seen = np.where(gaps, np.nan, x)
    fit = ABSLOPE().fit(seen[:2500], y[:2500])
    order, patterns = find_patterns(gaps[2500:])
    best = Completion(seen[2500:][order], y[2500:], patterns, np.zeros(160), np.linalg.inv(covariance)).filled
    assert np.std(fit.impute(seen[2500:]) - x[2500:]) < 1.06 * np.std(best - x[2500:][order])
    assert fit.support_[:5].all()
    assert fit.support_[5:].sum() <= 2
