"""Columns that stay in the model."""

import numpy as np
import pytest

from abslope import ABSLOPE, InputError


@pytest.mark.parametrize(("n", "p"), [(300, 10), (80, 60)])
def test_they_stay_unshrunk_and_do_not_steer_the_selection(method, table, n, p):
    x, y, _ = table(n, p, missing=0)
    fit = ABSLOPE(method=method, random_state=0, always=[5, -1]).fit(x, y, warn=False)
    assert np.flatnonzero(fit.always_).tolist() == [5, p - 1]
    assert fit.support_[[0, 1, 2, 5, -1]].all()
    assert (fit.inclusion_probability_[fit.always_] == 1).all()
    assert (fit.posterior().inclusion_probability[fit.always_] == 1).all()
    assert [found.columns for found in sorted(fit.posterior().credible_sets())][:3] == [(0,), (1,), (2,)]
    assert not {5, p - 1} & {j for found in fit.posterior().credible_sets() for j in found.columns}
    lean = np.linalg.lstsq(np.column_stack((x[:, fit.always_], np.ones(n))), y - fit.predict(x))[0]
    assert lean == pytest.approx(0, abs=1e-9 if method == "slobe" else 0.03)

    moved = ABSLOPE(method=method, random_state=0, always=[5, -1]).fit(x, y + 50 * x[:, 5], warn=False)
    assert moved.coef_ - fit.coef_ == pytest.approx(
        50 * (np.arange(p) == 5), abs=1e-3 if method == "slobe" else 0.15
    )


def test_with_every_column_it_is_least_squares(method, table):
    x, y, _ = table(missing=0)
    fit = ABSLOPE(method=method, random_state=0, always=range(8)).fit(x, y, warn=False)
    expected = np.linalg.lstsq(np.column_stack((x, np.ones(len(y)))), y)[0]
    assert np.append(fit.coef_, fit.intercept_) == pytest.approx(expected, abs=0.03)
    assert fit.posterior().estimate == pytest.approx(expected[:-1], abs=1e-4)
    assert fit.posterior().credible_sets() == []


def test_a_confounder_with_gaps_is_adjusted_for(method):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((8000, 4))
    x[:, 1] += x[:, 0]
    y = x[:, 0] + 0.5 * x[:, 2] + rng.standard_normal(8000)
    x[rng.random(x.shape) < 0.3] = np.nan
    fit = ABSLOPE(method=method, random_state=0, always="age").fit(x, y, ["age", "b", "c", "d"])
    assert fit.coef_ == pytest.approx([1, 0, 0.5, 0], abs=0.1)


def test_they_are_no_discoveries(table):
    """Ten sure columns would pay for a doubtful one, if they counted towards q."""
    x, y, _ = table(400, 12, k=10, rho=0, missing=0)
    fit = ABSLOPE(method="posterior", always=range(10), random_state=0, q=0.1)
    y = y + x[:, 11] * (0.14 - fit.fit(x, y).posterior().estimate[11])
    assert 0.5 < fit.fit(x, y).inclusion_probability_[11] < 0.9
    assert not fit.support_[11]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_collinear_constant_and_copied_columns(method, table):
    x, y, _ = table(missing=0)
    x[:, 4], x[:, 5], x[:, 6], x[:, 7] = x[:, 0] + x[:, 3], x[:, 0] - x[:, 3], 1.0, 2 * x[:, 3]
    fit = ABSLOPE(method=method, random_state=0, always=[0, 4, 6, 7, 3]).fit(x, y, warn=False)
    assert np.std(fit.predict(x) - y) == pytest.approx(1, abs=0.1)
    assert "x6" in fit.notices_[0]
    lower, upper = fit.coef_interval().T
    assert (lower[[1, 2]] > 0.5).all()
    assert (upper - lower)[[0, 4, 5, 6]].min() > 5


@pytest.mark.parametrize("always", [["age"], [8], [1.5], [True], [None]])
def test_an_unknown_column_is_refused(table, always):
    with pytest.raises(InputError, match="always") as refusal:
        ABSLOPE(always=always).fit(*table()[:2])
    assert refusal.value.field == "always"
