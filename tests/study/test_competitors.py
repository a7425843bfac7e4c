import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import KFold

from abslope import InputError
from abslope.competitors import METHOD_LABELS, OWN_METHODS, make_method
from abslope.competitors.lasso import project_on_l1_ball
from abslope.competitors.spike_slab import coordinate_mode
from abslope.study.generator import simulate
from abslope.study.settings import Setting
from support import oracle

RIVALS = [name for name in METHOD_LABELS if name not in OWN_METHODS]
LINEAR = [name for name in RIVALS if name not in ("forest", "boosting")]


@pytest.fixture(scope="module")
def sample():
    return simulate(Setting(n=120, p=12, k=4, signal=2.5))


def prepared(sample):
    """Mean imputation and the paper's scale, done by hand."""
    x = np.nan_to_num(sample.X - np.nanmean(sample.X, axis=0))
    norms = np.linalg.norm(x, axis=0)
    return x / norms, sample.y - sample.y.mean(), norms


def lasso_by_bounds(x, y, penalty):
    """Minimise |y - xb|²/2 + penalty · |b| over the positive and negative parts of b."""

    def objective(parts):
        positive, negative = np.split(parts, 2)
        residual = y - x @ (positive - negative)
        pull = x.T @ residual
        value = residual @ residual / 2 + (penalty * (positive + negative)).sum()
        return value, np.r_[penalty - pull, penalty + pull]

    size = 2 * x.shape[1]
    found = optimize.minimize(objective, np.zeros(size), jac=True, bounds=[(0, None)] * size, tol=1e-13)
    return np.subtract(*np.split(found.x, 2))


def test_lasso_is_a_lasso_at_the_penalty_of_least_cross_validated_error(sample):
    x, y, norms = prepared(sample)
    splits = list(KFold(5, shuffle=True, random_state=0).split(x))

    def error(penalty):
        fits = [lasso_by_bounds(x[train], y[train], 0.8 * penalty) for train, _ in splits]
        return sum(((y[test] - x[test] @ b) ** 2).sum() for (_, test), b in zip(splits, fits, strict=True))

    coef = make_method("lasso").fit(sample.X, sample.y).coef_ * norms
    penalty = np.abs(x.T @ (y - x @ coef)).max()
    np.testing.assert_allclose(coef, lasso_by_bounds(x, y, penalty), atol=0.02)
    assert error(penalty) < min(error(penalty / 1.5), error(penalty * 1.5))


def test_adaptive_lasso_penalises_by_the_inverse_of_the_lasso(sample):
    x, y, norms = prepared(sample)
    pilot, coef = (
        make_method(name).fit(sample.X, sample.y).coef_ * norms for name in ("lasso", "adaptive_lasso")
    )
    kept = pilot != 0
    level = np.abs(x.T @ (y - x @ coef) * pilot).max()
    np.testing.assert_allclose(
        coef[kept], lasso_by_bounds(x[:, kept], y, level / abs(pilot[kept])), atol=0.02
    )
    assert not coef[~kept].any()
    assert coef[sample.beta != 0].all()
    assert np.count_nonzero(coef) < kept.sum()


@pytest.mark.parametrize("sigma", [1.0, None])
def test_slope_selects_as_sortedl1_does_and_refits_by_least_squares(sample, sigma):
    x, y, norms = prepared(sample)
    fit = make_method("slope", q=0.2, sigma=sigma).fit(sample.X, sample.y)
    refit, rss = np.linalg.lstsq(x[:, fit.support_], y)[:2]
    sigma = sigma or np.sqrt(rss[0] / (120 - fit.support_.sum() - 1))
    sequence = stats.norm.ppf(1 - np.arange(1, 13) * 0.2 / 24)
    peer = oracle("sortedl1").Slope(lam=sequence, alpha=sigma / 120, fit_intercept=False, tol=1e-9).fit(x, y)
    assert 3 <= fit.support_.sum() < 12
    np.testing.assert_array_equal(fit.support_, np.ravel(peer.coef_) != 0)
    np.testing.assert_allclose((fit.coef_ * norms)[fit.support_], refit)


@pytest.mark.parametrize("replication", range(6))
def test_stepwise_takes_the_steps_that_refitting_every_neighbour_takes(replication):
    sample = simulate(Setting(n=60, p=10, k=5, rho=0.9), replication)
    x, y, _ = prepared(sample)

    def bic(columns):
        part = x[:, sorted(columns)]
        return 60 * np.log(((y - part @ np.linalg.lstsq(part, y)[0]) ** 2).sum()) + len(columns) * np.log(60)

    model = set()
    while bic(best := min((model ^ {column} for column in range(10)), key=bic)) < bic(model):
        model = best
    assert set(np.flatnonzero(make_method("bic").fit(sample.X, sample.y).support_)) == model


def test_stepwise_drops_a_column_that_later_ones_make_useless():
    rng = np.random.default_rng(1)
    a, b, noise, blur = rng.standard_normal((4, 200))
    x, y = np.c_[a + b + 0.5 * blur, a, b], a + b + 0.3 * noise
    assert np.abs(np.corrcoef(x.T, y)[-1, :3]).argmax() == 0
    assert list(make_method("bic").fit(x, y).support_) == [False, True, True]


@given(
    z=st.floats(-12, 12),
    variance=st.floats(0.05, 3),
    theta=st.floats(0.001, 0.5),
    spike=st.floats(0.5, 40),
)
def test_spike_and_slab_finds_the_highest_mode_of_one_coefficient(z, variance, theta, spike):
    def height(b):
        slab_part = np.log(theta) + stats.laplace.logpdf(b, scale=1 / 0.1)
        spike_part = np.log(1 - theta) + stats.laplace.logpdf(b, scale=1 / spike)
        return stats.norm.logpdf(z, b, np.sqrt(variance)) + np.logaddexp(slab_part, spike_part)

    assert (
        height(coordinate_mode.py_func(z, variance, theta, 0.1, spike))
        >= height(np.linspace(0, z, 2001)).max() - 1e-4
    )


def test_spike_and_slab_recovers_a_sparse_model_with_little_shrinkage():
    sample = simulate(Setting(n=100, p=200, k=5, missing=0.0))
    fit = make_method("ssl").fit(sample.X, sample.y)
    real = sample.beta != 0
    np.testing.assert_array_equal(fit.support_, real)
    np.testing.assert_allclose(fit.coef_[real], np.linalg.lstsq(sample.X[:, real], sample.y)[0], rtol=0.02)
    assert fit.sigma_ == pytest.approx(1, abs=0.2)


def test_non_convex_lasso_on_complete_data_is_the_lasso_of_that_norm():
    sample = simulate(Setting(n=60, p=20, k=4, missing=0.0))
    lasso = lasso_by_bounds(sample.X, sample.y - sample.y.mean(), 2.0)
    fit = make_method("nclasso", radius=np.abs(lasso).sum()).fit(sample.X, sample.y)
    np.testing.assert_allclose(fit.coef_, lasso, atol=1e-3)


@pytest.mark.parametrize("knows_radius", [True, False])
def test_non_convex_lasso_removes_the_bias_of_mean_imputation(knows_radius):
    sample = simulate(Setting(n=20_000, p=6, k=2, signal=100.0, rho=0.7, missing=0.3))
    radius = np.abs(sample.beta).sum() if knows_radius else None
    corrected, imputed = (
        np.linalg.norm(make_method(name, radius=radius).fit(sample.X, sample.y).coef_ - sample.beta)
        for name in ("nclasso", "lasso")
    )
    assert corrected < 0.3 * imputed


def test_non_convex_lasso_reaches_a_stationary_point_of_an_indefinite_problem():
    sample = simulate(Setting(n=50, p=80, k=4, missing=0.3))
    x = np.ma.masked_invalid(sample.X - np.nanmean(sample.X, axis=0))
    scale = np.sqrt(50 * np.nanvar(sample.X, axis=0))
    x, y = x / scale, sample.y - sample.y.mean()
    gram, cross = (x[:, :, None] * x[:, None, :]).mean(axis=0).data, (x * y[:, None]).mean(axis=0).data
    coef = make_method("nclasso", radius=30).fit(sample.X, sample.y).coef_ * scale
    pull = cross - gram @ coef
    assert np.linalg.eigvalsh(gram)[0] < 0
    assert np.abs(coef).sum() == pytest.approx(30)
    np.testing.assert_allclose((pull * np.sign(coef))[coef != 0], np.abs(pull).max(), rtol=1e-3)


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=8), st.floats(0, 20))
def test_projection_is_inside_the_ball_and_at_an_obtuse_angle_to_every_corner(values, radius):
    v = np.array(values)
    projection = project_on_l1_ball(v, radius)
    corners = radius * np.r_[np.eye(len(v)), -np.eye(len(v))]
    assert np.abs(projection).sum() <= radius + 1e-9
    assert ((corners - projection) @ (v - projection)).max() <= 1e-9


def test_trees_agree_with_scikit_learn_used_by_hand(sample):
    filled = prepared(sample)[0]
    forest = RandomForestRegressor(max_features=4, min_samples_leaf=5, random_state=3).fit(filled, sample.y)
    boosting = HistGradientBoostingRegressor(random_state=3).fit(sample.X, sample.y)
    for name, expected in (("forest", forest.predict(filled)), ("boosting", boosting.predict(sample.X))):
        predicted = make_method(name, seed=3).fit(sample.X, sample.y).predict(sample.X)
        np.testing.assert_allclose(predicted, expected, atol=0.05)
        assert np.corrcoef(predicted, sample.y)[0, 1] > 0.7


@pytest.mark.parametrize("name", LINEAR)
def test_units_and_order_of_columns_do_not_matter(name, sample):
    units = np.geomspace(1e-6, 1e6, 12)
    plain = make_method(name).fit(sample.X, sample.y)
    other = clone(plain).fit(((sample.X + 5) * units)[:, ::-1], 1000 * sample.y + 7)
    np.testing.assert_allclose(other.coef_[::-1] * units / 1000, plain.coef_, atol=0.03)
    assert plain.predict(np.full((1, 12), np.nan))[0] == pytest.approx(sample.y.mean())


@pytest.mark.parametrize("name", RIVALS)
def test_empty_constant_and_repeated_columns_and_tiny_tables(name, sample):
    X = np.c_[np.full(120, np.nan), np.full(120, 0.1), sample.X, sample.X[:, 0]]
    for rows in (120, 3):
        fit = make_method(name).fit(X[:rows], sample.y[:rows])
        assert np.isfinite(fit.predict(X)).all()
        assert name not in LINEAR or not fit.support_[:2].any()


@pytest.mark.parametrize("name", LINEAR)
def test_an_exact_linear_target_is_fitted(name, sample):
    y = sample.complete @ sample.beta
    assert make_method(name).fit(sample.complete, y).score(sample.complete, y) > 0.99


def test_an_unknown_method_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"'laso'.*adaptive_lasso"):
        make_method("laso")
