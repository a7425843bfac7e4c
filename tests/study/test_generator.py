import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from sklearn.linear_model import LogisticRegression

from abslope.study.generator import ampute, simulate
from abslope.study.settings import Setting


def test_the_papers_design():
    sample = simulate(Setting(n=20_000, p=8, k=3, signal=2.0, missing=0.2))
    np.testing.assert_allclose(sample.complete.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(sample.complete, axis=0), 1)
    np.testing.assert_allclose(np.sort(sample.beta), [0] * 5 + [2 * np.sqrt(2 * np.log(8))] * 3)
    assert stats.kstest(sample.y - sample.complete @ sample.beta, "norm").pvalue > 0.001
    hidden = np.isnan(sample.X)
    np.testing.assert_allclose(hidden.mean(axis=0), 0.2, atol=0.012)
    np.testing.assert_array_equal(sample.X[~hidden], sample.complete[~hidden])


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ("toeplitz", linalg.toeplitz(0.7 ** np.arange(20))),
        ("block", linalg.block_diag(*[0.7 + 0.3 * np.eye(10)] * 2)),
    ],
)
def test_columns_have_the_stated_correlation_but_not_in_order(structure, expected):
    x = simulate(Setting(n=40_000, p=20, rho=0.7, structure=structure)).complete
    np.testing.assert_allclose(np.linalg.eigvalsh(x.T @ x), np.linalg.eigvalsh(expected), atol=0.1)
    np.testing.assert_allclose(np.sort(x.T @ x, axis=None), np.sort(expected, axis=None), atol=0.02)
    assert np.abs(x.T @ x - expected).max() > 0.4


def test_heavy_tails_follow_a_t_with_three_degrees_of_freedom():
    column = simulate(Setting(n=40_000, p=2, k=1, tails="heavy")).complete[:, 0]
    spread = np.quantile(np.abs(column), [0.5, 0.99])
    assert spread[1] / spread[0] == pytest.approx(stats.t(3).ppf(0.995) / stats.t(3).ppf(0.75), rel=0.07)


def test_mixed_effects_vary_in_sign_and_size():
    beta = simulate(Setting(k=80, effects="mixed")).beta / np.sqrt(2 * np.log(100))
    sizes = np.abs(beta[beta != 0])
    assert 25 < (beta > 0).sum() < 55
    assert len(sizes) == 80
    assert 1 <= sizes.min() < 1.5
    assert 4.5 < sizes.max() <= 5


def test_a_table_depends_on_its_setting_replication_and_seed_alone():
    first = simulate(Setting(), 3, 7)
    np.testing.assert_array_equal(first.X, simulate(Setting(), 3, 7).X)
    for other in (simulate(Setting(), 4, 7), simulate(Setting(), 3, 8), simulate(Setting(k=5), 3, 7)):
        assert not np.allclose(first.complete, other.complete)


def test_amputation_depends_on_what_stays_observed_and_not_on_what_is_hidden():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60_000, 2))
    hidden = ampute(x, 0.2, rng)
    assert not hidden.all(axis=1).any()
    for column in (0, 1):
        slopes = LogisticRegression().fit(x, hidden[:, column]).coef_[0]
        assert abs(slopes[column]) < 0.04
        assert slopes[1 - column] > 0.4


@given(p=st.integers(3, 120), share=st.floats(0, 0.6), seed=st.integers(0, 99))
def test_amputation_hides_the_stated_share_and_spreads_it_over_the_columns(p, share, seed):
    hidden = np.isnan(simulate(Setting(1500, p, share, k=1, mechanism="mar"), seed=seed).X)
    assert hidden.mean() == pytest.approx(share, abs=0.04)
    assert np.abs(hidden.mean(axis=0) - share).max() < 0.09
