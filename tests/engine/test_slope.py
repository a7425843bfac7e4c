import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import Lasso

from abslope import InputError
from abslope.slope import bh_sequence, prox, solve_slope
from support import oracle


def problem(n, p, rho=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sqrt(1 - rho) * rng.standard_normal((n, p)) + np.sqrt(rho) * rng.standard_normal((n, 1))
    x /= np.linalg.norm(x, axis=0)
    return x, x[:, :5] @ rng.normal(0, 10, min(p, 5)) + rng.standard_normal(n), bh_sequence(p, 0.2)


def assert_optimal(x, y, lam, coef, weights=1.0):
    """The gradient lies in the dual ball, and its product with the coefficients is their penalty."""
    pull, scaled = x.T @ (y - x @ coef) / weights, coef * weights
    assert (np.sort(np.abs(pull))[::-1].cumsum() <= lam.cumsum() * (1 + 1e-4)).all()
    assert pull @ scaled == pytest.approx(np.sort(np.abs(scaled))[::-1] @ lam, rel=1e-4)


def test_bh_sequence_is_the_normal_quantiles():
    assert bh_sequence(50, 0.1) == pytest.approx(norm.ppf(1 - np.arange(1, 51) * 0.1 / 100))


@pytest.mark.parametrize(
    ("y", "lam", "expected"),
    [
        ([9, 5, 1], [3, 2, 1.5], [6, 3, 0]),
        ([5, 4.5, 1], [3, 2, 1.5], [2.25, 2.25, 0]),
        ([8, 6, 4, 2], [4, 3, 2, 1], [4, 3, 2, 1]),
        ([1, -5, 4.5], [3, 2, 1.5], [0, -2.25, 2.25]),
        ([0, 0], [1, 0], [0, 0]),
    ],
)
def test_identity_designs_solved_by_hand(y, lam, expected):
    assert prox(y, lam) == pytest.approx(expected)
    assert solve_slope(np.eye(len(y)), y, lam).coef == pytest.approx(expected)


@given(st.lists(st.tuples(st.floats(-50, 50), st.floats(0, 20)), min_size=1, max_size=30))
def test_prox_is_a_clipped_isotonic_regression(pairs):
    v, lam = np.array(pairs).T
    lam, order = np.sort(lam)[::-1], np.argsort(-np.abs(v))
    sizes = isotonic_regression(np.abs(v)[order] - lam, increasing=False, y_min=0)
    assert prox(v, lam)[order] == pytest.approx(np.sign(v[order]) * sizes, abs=1e-9)


@pytest.mark.parametrize(("n", "p", "rho"), [(100, 20, 0.0), (60, 200, 0.5), (100, 100, 0.95)])
def test_agrees_with_sortedl1(n, p, rho):
    x, y, lam = problem(n, p, rho)
    peer = oracle("sortedl1").Slope(lam=lam, alpha=1 / n, fit_intercept=False, tol=1e-10, max_iter=10**6)
    expected = np.ravel(peer.fit(x, y).coef_)
    assert expected.any()
    assert solve_slope(x, y, lam).coef == pytest.approx(expected, abs=1e-3)


def test_equal_penalties_give_the_lasso():
    x, y, _ = problem(80, 40)
    expected = Lasso(alpha=1 / 80, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(x, y).coef_
    assert np.count_nonzero(expected) > 3
    assert solve_slope(x, y, np.ones(40)).coef == pytest.approx(expected, abs=1e-4)


@given(
    st.integers(2, 40),
    st.integers(1, 60),
    st.sampled_from([0, 0.5, 0.999]),
    st.integers(0, 999),
    st.booleans(),
)
def test_meets_the_optimality_conditions_under_uneven_weights(n, p, rho, seed, warm):
    x, y, lam = problem(n, p, rho, seed)
    rng = np.random.default_rng(seed)
    weights = rng.choice([0.01, 0.3, 1.0], p)
    solution = solve_slope(x, y, lam, weights=weights, start=rng.standard_normal(p) if warm else None)
    assert solution.converged
    assert solution.rss == pytest.approx(np.sum((y - x @ solution.coef) ** 2), abs=1e-8)
    assert_optimal(x, y, lam, solution.coef, weights)


def test_zero_and_repeated_columns():
    x, y, lam = problem(50, 10)
    x[:, 9], x[:, 8] = 0, x[:, 0]
    coef = solve_slope(x, y + 20 * x[:, 0], lam, start=np.ones(10)).coef
    assert coef[9] == 0
    assert coef[8] == pytest.approx(coef[0])
    assert_optimal(x, y + 20 * x[:, 0], lam, coef)


def test_a_start_at_the_solution_needs_no_pass_and_a_cap_warns():
    x, y, lam = problem(100, 100, 0.9)
    assert solve_slope(x, y, lam, start=solve_slope(x, y, lam).coef, tol=1e-8).n_passes == 0
    with pytest.warns(ConvergenceWarning, match="relative gap"):
        assert not solve_slope(x, y, lam, max_passes=1).converged


@pytest.mark.parametrize(
    "change",
    [
        {"lam": [1, 2]},
        {"lam": [1, -1]},
        {"lam": [0, 0]},
        {"lam": [1]},
        {"y": [1, 2, 3]},
        {"X": [[1, np.nan], [0, 1]]},
        {"X": "text"},
        {"weights": [1, 0]},
        {"start": [1]},
    ],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(InputError) as refusal:
        solve_slope(**{"X": np.eye(2), "y": [1, 2], "lam": [2, 1]} | change)
    assert refusal.value.field in change
