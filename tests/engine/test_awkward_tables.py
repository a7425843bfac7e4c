"""Tables that break comparable tools."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from abslope import ABSLOPE, InputError, LimitError
from abslope.fit import gaps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fitted(method, x, y, **options):
    fit = ABSLOPE(method=method, random_state=0, **options).fit(x, y, warn=False)
    for value in (fit.coef_, fit.intercept_, fit.sigma_, fit.mean_, fit.impute(x), fit.predict(x)):
        assert np.isfinite(value).all()
    assert fit.sigma_ > 0
    assert ((fit.inclusion_probability_ >= 0) & (fit.inclusion_probability_ <= 1)).all()
    np.linalg.cholesky(fit.precision_)
    return fit


def test_few_rows_many_correlated_columns(method, table):
    x, y, _ = table(20, 60, rho=0.95, missing=0.3)
    assert fitted(method, x, y).coef_.shape == (60,)


def test_reaching_the_cap_warns_and_is_recorded(method, table):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations") as caught:
        fit = ABSLOPE(method=method, max_iter=2, random_state=0).fit(
            *table(20, 60, rho=0.95, missing=0.3)[:2]
        )
    assert (fit.converged_, fit.n_iter_) == (False, 2)
    assert fit.notices_ == [str(warning.message) for warning in caught]
    assert np.isfinite(fit.coef_).all()


def test_three_rows_are_too_few(table):
    with pytest.raises(InputError, match="Too few rows"):
        ABSLOPE().fit(*table(n=3)[:2])


@pytest.mark.parametrize("n", [60, 300])
def test_a_duplicate_is_named_and_shares_the_effect(method, table, n):
    x, y, _ = table(n)
    doubled = np.column_stack((x, 32 - 1.8 * x[:, 0]))
    fit, plain = fitted(method, doubled, y), fitted(method, x, y)
    assert "x0 and x8" in fit.notices_[0]
    assert fit.coef_[[0, 8]] == pytest.approx(plain.coef_[0] / 2 * np.array([1, -1 / 1.8]))
    assert fit.predict(doubled) == pytest.approx(plain.predict(x))
    row = np.array([[np.nan] * 8 + [32 - 1.8 * 1.5]])
    assert fit.impute(row)[0, 0] == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("n", [70, 300])
def test_a_duplicate_with_gaps_of_its_own(method, table, n):
    x, y, _ = table(n, missing=0)
    x = np.column_stack((x, x[:, 0]))
    x[np.random.default_rng(1).random(x.shape) < 0.15] = np.nan
    fit = fitted(method, x, y)
    assert "x0 and x8" in fit.notices_[0]
    assert fit.coef_[0] + fit.coef_[8] == pytest.approx(1, abs=0.45)


@pytest.mark.parametrize(("n", "missing"), [(60, 0), (60, 0.2), (2000, 0), (2000, 0.2)])
def test_two_columns_and_their_exact_difference(method, table, n, missing):
    x, y, _ = table(n, missing=0)
    x = np.column_stack((x, x[:, 0] - x[:, 1]))
    gappy = np.where(np.random.default_rng(1).random(x.shape) < missing, np.nan, x)
    assert np.std(y - fitted(method, gappy, y).predict(x)) < 1.3


def test_unusable_columns_and_an_empty_row(method, table):
    x, y, _ = table()
    x[7] = np.nan
    once = np.where(np.arange(len(y)) == 3, 4.0, np.nan)
    padded = np.column_stack(
        (np.full(len(y), np.nan), x[:, :4], once, x[:, 4:], np.where(y > 5, 0.1, np.nan))
    )
    names = ["Empty", *"abcd", "Once", *"efgh", "Constant"]
    with pytest.warns(UserWarning, match="Empty, Once, Constant"):
        fit = ABSLOPE(method=method, random_state=0).fit(padded, y, names)
    unusable = [0, 5, 10]
    assert not fit.coef_[unusable].any()
    assert not fit.inclusion_probability_[unusable].any()
    assert np.count_nonzero(fit.precision_[unusable]) == 3
    assert np.delete(fit.coef_, unusable) == pytest.approx(fitted(method, x, y).coef_)
    assert fit.predict(padded)[7] == pytest.approx(y.mean(), abs=0.1)


def test_no_usable_column_at_all(method, table):
    y = table()[1]
    fit = fitted(method, np.full((len(y), 2), np.nan), y)
    assert (fit.predict([[1, np.nan]])[0], fit.sigma_) == pytest.approx((y.mean(), y.std()))


def test_types_and_layouts_give_the_same_fit(method, table):
    x, y, _ = table(missing=0)
    x, y = np.round(x * 100), np.round(y * 100)
    frozen = x.copy()
    frozen.flags.writeable = False
    expected = fitted(method, x, y).coef_
    for variant in (
        x.astype(np.float32),
        x.astype(np.int64),
        x.astype(">f8"),
        np.repeat(x, 2, axis=1)[:, ::2],
        np.asfortranarray(x),
        frozen,
        x.tolist(),
    ):
        assert fitted(method, variant, y.astype(np.int64)).coef_ == pytest.approx(expected)


@pytest.mark.parametrize(("n", "p"), [(100, 100), (500, 10)])
def test_pure_noise_mostly_selects_nothing_and_predicts_the_mean(method, table, n, p):
    empty = 0
    for seed in range(10):
        x, y, _ = table(n, p, k=0, seed=seed)
        fit = fitted(method, x, y)
        empty += not fit.support_.any() and np.allclose(fit.predict(x), y.mean())
    assert empty >= 8


@pytest.mark.parametrize(("n", "p", "missing"), [(200, 8, 0), (200, 8, 0.1), (60, 80, 0), (60, 80, 0.05)])
def test_an_exact_linear_target(method, table, n, p, missing):
    x, _, beta = table(n, p, missing=0)
    y = x @ beta
    x[np.random.default_rng(1).random(x.shape) < missing] = np.nan
    fit = fitted(method, x, y)
    assert fit.coef_ == pytest.approx(beta, abs=0.01)
    assert fit.sigma_ < 0.01


@pytest.mark.parametrize(
    ("value", "message"),
    [(0.1, "target is constant"), (np.nan, "NaN"), (np.inf, "infinity"), ("high", "high")],
)
def test_a_target_that_cannot_be_fitted(table, value, message):
    with pytest.raises(InputError, match=message):
        ABSLOPE().fit(table()[0], [value] * 200)


def test_limits_are_stated(table, monkeypatch):
    x, y, _ = table()
    with pytest.raises(LimitError, match="10,001 columns and the limit is 10,000"):
        ABSLOPE().fit(np.zeros((5, 10_001)), y[:5])
    with pytest.raises(LimitError, match="column x2 is out of range"):
        ABSLOPE().fit(x * [1, 1, 1e200, 1, 1, 1, 1, 1], y)
    monkeypatch.setattr("abslope.fit.standardise.MAX_CELLS", 1599)
    with pytest.raises(LimitError, match="1,600 cells"):
        ABSLOPE().fit(x, y)
    monkeypatch.setattr(gaps, "MAX_COVARIANCE_ENTRIES", 10)
    with pytest.raises(LimitError, match="conditional covariances"):
        ABSLOPE().fit(x[:100], y[:100])


@given(
    st.sampled_from(["slobe", "saem", "posterior"]),
    st.integers(5, 40),
    st.integers(1, 12),
    st.sampled_from([0, 0.3, 0.7]),
    st.sampled_from(["binary", "cauchy", "rank one"]),
    st.integers(0, 999),
)
def test_any_small_table_gives_a_finite_fit(method, n, p, missing, kind, seed):
    rng = np.random.default_rng(seed)
    x = {
        "binary": rng.integers(0, 2, (n, p)).astype(float),
        "cauchy": rng.standard_cauchy((n, p)) ** 3,
        "rank one": np.outer(rng.standard_normal(n), rng.standard_normal(p)),
    }[kind]
    y = x[:, 0] + rng.standard_normal(n) * rng.choice([1e-9, 1])
    x[rng.random((n, p)) < missing] = np.nan
    assert fitted(method, x, y).coef_.shape == (p,)
