"""Scores and their confidence intervals against scikit-learn, scipy, closed forms and simulation."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import r2_score, roc_auc_score, root_mean_squared_error

from abslope.scoring.metrics import coverage, relative_error, risk_ratio, rmse
from abslope.scoring.uncertainty import PatientPool

RNG = np.random.default_rng(0)
Y = RNG.normal(200, 60, 300)
PREDICTION = 0.5 * Y + RNG.normal(100, 30, 300)


def one_split(rows):
    return PatientPool(np.arange(rows), np.zeros(rows, dtype=np.int64))


def ten_splits(rows):
    """The rows that each split of two five-fold partitions tests."""
    partitions = [np.random.default_rng([0, 0, run]).permutation(rows) % 5 for run in (0, 1)]
    return np.array([folds == fold for folds in partitions for fold in range(5)])


def test_point_scores():
    assert rmse(Y, PREDICTION) == pytest.approx(root_mean_squared_error(Y, PREDICTION))
    assert relative_error(np.array([3.0, 4.0]), np.array([3.0, 2.0])) == pytest.approx(4 / 25)
    assert relative_error(np.zeros(2), np.ones(2)) is None
    assert coverage(np.arange(4.0), np.full(4, 1.0), np.full(4, 2.0)) == 0.5
    assert risk_ratio(np.array([True, False]), np.array([0.5, 0.25])) == 0.75
    assert risk_ratio(np.zeros(2, dtype=bool), np.ones(2)) is None


def test_skill_against_the_mean_is_r_squared():
    skill = one_split(300).skill((Y - PREDICTION) ** 2, (Y - Y.mean()) ** 2)
    assert skill.value == pytest.approx(r2_score(Y, PREDICTION))
    assert skill.lower < skill.value < skill.upper < 1


def test_one_split_gives_students_interval():
    found = one_split(300).mean(Y)
    assert (found.lower, found.upper) == pytest.approx(stats.ttest_1samp(Y, 0).confidence_interval())


@pytest.mark.parametrize("hits", [0, 7, 1000, 2000])
def test_one_split_gives_wilsons_interval(hits):
    found = one_split(2000).share(np.arange(2000) < hits)
    expected = stats.binomtest(hits, 2000).proportion_ci(method="wilson")
    assert (found.lower, found.upper) == pytest.approx(expected, abs=5e-5)


def test_testing_the_same_patients_again_does_not_narrow_an_interval():
    again = PatientPool(np.tile(np.arange(300), 10), np.repeat(np.arange(10), 300))
    assert again.count() == 300
    assert again.mean(np.tile(Y, 10)).upper == pytest.approx(one_split(300).mean(Y).upper)


def test_splits_that_disagree_give_nadeau_and_bengios_interval():
    by_split = np.arange(10.0)
    pool = PatientPool(np.arange(1000), np.repeat(np.arange(10), 100))
    margin = stats.t.ppf(0.975, 999) * np.sqrt((1 / 10 + 20 / 80) * by_split.var(ddof=1))
    assert pool.mean(np.repeat(by_split, 100)).upper == pytest.approx(4.5 + margin)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5)), min_size=2, max_size=40))
def test_auc_with_ties(pairs):
    events, risks = map(np.array, zip(*pairs, strict=True))
    assume(events.any() and not events.all())
    found = one_split(len(events)).auc(events, risks / 5)
    assert found.value == pytest.approx(roc_auc_score(events, risks))
    assert 0 <= found.lower <= found.value <= found.upper <= 1


def test_auc_compares_patients_within_a_split():
    pool = PatientPool(np.arange(8), np.repeat([0, 1], 4))
    events = np.array([1, 1, 1, 0, 1, 0, 0, 0], dtype=bool)
    assert pool.auc(events, np.repeat([0.25, 0.75], 4)).value == 0.5
    assert pool.auc(np.repeat([True, False], 4), np.arange(8.0)) is None


def test_linearised_intervals_agree_with_the_bootstrap():
    rng = np.random.default_rng(1)
    risks = rng.beta(2, 6, 1000)
    events = rng.random(1000) < risks
    first, second = events - risks, events - risks.mean()
    pool, draws = one_split(1000), rng.integers(1000, size=(500, 1000))

    def auc(i):
        return stats.mannwhitneyu(risks[i][events[i]], risks[i][~events[i]]).statistic / np.prod(
            np.bincount(events[i])
        )

    for found, statistic in [
        (pool.auc(events, risks), auc),
        (pool.root_mean_square(first), lambda i: rmse(first[i], 0)),
        (pool.rmse_difference(first, second), lambda i: rmse(first[i], 0) - rmse(second[i], 0)),
        (pool.ratio(risks, events.astype(float)), lambda i: risks[i].sum() / events[i].sum()),
    ]:
        spread = np.std([statistic(draw) for draw in draws])
        assert found.upper - found.lower == pytest.approx(2 * 1.96 * spread, rel=0.1)


def test_intervals_cover_the_true_error_where_independent_splits_would_not():
    rows, columns, runs = 100, 10, 300
    tests = ten_splits(rows)
    splits, patients = np.nonzero(tests)
    truth = np.sqrt(1 + columns / (80 - columns - 1))  # of least squares on 80 rows of normal data
    rng, ours, naive = np.random.default_rng(2), 0, 0
    for _ in range(runs):
        X, y = rng.normal(size=(rows, columns)), rng.normal(size=rows)
        errors = np.array([X[t] @ np.linalg.lstsq(X[~t], y[~t])[0] - y[t] for t in tests])
        found = PatientPool(patients, splits).root_mean_square(errors.ravel())
        ours += found.lower <= truth <= found.upper
        naive += stats.ttest_1samp((errors**2).mean(axis=1), truth**2).pvalue > 0.05
    assert ours / runs >= 0.93
    assert naive / runs < 0.88


def test_the_interval_of_an_auc_over_ten_splits_is_not_needlessly_wide():
    rng, widths = np.random.default_rng(3), []
    splits, patients = np.nonzero(ten_splits(2000))
    for _ in range(20):
        risks = rng.beta(2, 6, 2000)
        events = rng.random(2000) < risks
        pooled = PatientPool(patients, splits).auc(events[patients], risks[patients])
        single = one_split(2000).auc(events, risks)
        widths.append((pooled.upper - pooled.lower) / (single.upper - single.lower))
    assert min(widths) > 0.95
    assert np.mean(widths) < 1.6
