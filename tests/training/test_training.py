"""From a dataset to a model: transforms, wild values, second-order terms and what the file holds."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from abslope import InputError, LimitError
from abslope.model.covariates.coding import Coder
from abslope.schema.records import Encoded
from abslope.training.columns import SIMPLEST_FIRST, learn_coding, profile
from abslope.training.linear import expected_design, refuse_too_many_pairs
from abslope.training.options import METHODS, TrainOptions
from abslope.training.train import fingerprint, train_model, train_stand_in
from toys import conditional, correlated, dataset_of, toeplitz, with_holes


def linear_table(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    X = correlated(rng, rows, 6)
    y = 3 * X[:, 0] - 2 * X[:, 3] + rng.standard_normal(rows)
    return with_holes(rng, 100 + 10 * X, 0.1), y


def error(model, X, y):
    return np.sqrt(np.mean((model.forecast(Encoded(X)).prediction - y) ** 2))


@pytest.mark.parametrize("method", METHODS)
def test_coefficients_are_in_the_users_units(method):
    card = train_model(dataset_of(*linear_table()), TrainOptions(method=method)).describe()
    assert card.training.transform == "none"
    assert [card.coefficients[name] for name in "ad"] == pytest.approx([0.3, -0.2], abs=0.02)
    assert [card.standardised_effects[name] for name in "ad"] == pytest.approx([3, -2], abs=0.25)
    assert card.training.sigma == pytest.approx(1, abs=0.1)


def test_normal_scores_are_chosen_for_skewed_covariates_and_values_keep_their_units():
    rng = np.random.default_rng(0)
    Z = correlated(rng, 4000, 3, rho=0.8)
    model = train_model(dataset_of(with_holes(rng, np.exp(Z), 0.1), 2 * Z[:, 0] + rng.standard_normal(4000)))
    assert model.summary.transform == "normal"
    known, imputed = (answer.variables[0] for answer in model.predict([{"a": 2.5}, {"b": np.e}]))
    truth = stats.lognorm(s=0.6, scale=np.exp(0.8))
    assert known.value == 2.5
    assert (imputed.value, imputed.sd) == pytest.approx((truth.mean(), truth.std()), rel=0.15)


@pytest.mark.parametrize(("rows", "form"), [(80, "linear"), (2000, "linear"), (300, "flexible")])
def test_one_wild_covariate_does_not_wreck_the_fit(rows, form):
    (X, y), test = linear_table(rows), linear_table(2000, seed=1)
    clean = error(train_stand_in(dataset_of(X, y), TrainOptions(form=form)), *test)
    for X[5, 0] in (0.0, 1e3, -1e9, 1e30):
        assert error(train_stand_in(dataset_of(X, y), TrainOptions(form=form)), *test) < 1.2 * clean


def test_a_wild_target_is_left_out_and_reported_by_row():
    X, y = linear_table()
    y[5] = 1e6
    lines = []
    model = train_model(dataset_of(X, y), progress=lines.append)
    assert (model.summary.rows, model.summary.sigma) == (599, pytest.approx(1, abs=0.1))
    assert "in row 7: left out" in lines[0]
    assert "in 1 of the rows: left out" in model.summary.notices[0]
    lower_in_its_file = replace(dataset_of(X, y), rows=np.arange(600) + 5)
    assert train_model(lower_in_its_file).version == model.version


@pytest.mark.parametrize("transform", SIMPLEST_FIRST)
def test_a_wild_value_to_predict_stays_within_the_targets_range(transform):
    X, y = linear_table()
    [answer] = train_model(dataset_of(X, y), TrainOptions(transform=transform)).predict(
        [{"a": 1e9, "d": 100}]
    )
    assert 0 < answer.prediction < 1.5 * y.max()
    assert "outside the training range" in answer.warnings[0]


@pytest.mark.parametrize("transform", SIMPLEST_FIRST)
def test_units_and_column_order_do_not_change_the_answer(transform):
    (X, y), options = linear_table(), TrainOptions(transform=transform)
    other = (X * [1e-6, 2.54, 1, 1e7, 3, 1] - 17)[:, ::-1].copy()
    complete = ~np.isnan(X).any(axis=1)
    first, second = (
        train_model(dataset_of(Z, y), options).forecast(Encoded(Z[complete])) for Z in (X, other)
    )
    assert second.prediction == pytest.approx(first.prediction, abs=1e-4)
    assert second.upper == pytest.approx(first.upper, abs=1e-3)


def test_the_same_job_gives_the_same_model_on_any_number_of_threads():
    dataset = dataset_of(*linear_table())
    one, two = (train_model(dataset, n_jobs=jobs) for jobs in (1, 2))
    assert one.to_bytes() == two.to_bytes()
    assert one.summary.fingerprint == fingerprint(dataset, TrainOptions())
    assert one.summary.fingerprint != fingerprint(dataset, TrainOptions(q=0.2))


@pytest.mark.parametrize("transform", SIMPLEST_FIRST)
def test_the_file_holds_no_patients_value(transform):
    X, y = linear_table(301)
    X[:, 4:] = np.nan
    X[0, 4], X[:, 5], X[1, 1] = 77.123456, np.where(np.arange(301) % 2, 12.34567, 76.54321), 98765.4321
    content = train_model(dataset_of(X, y), TrainOptions(transform=transform)).to_bytes().decode()
    stored = np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", content), dtype=float)
    for values in (X[:, :5].ravel(), y):
        assert not np.isclose(values[:, None], stored, rtol=1e-12, atol=0).any()
    assert json.loads(content)["format"] == 3


@pytest.mark.parametrize("method", METHODS)
def test_second_order_terms_are_found_and_named(method):
    rng = np.random.default_rng(0)
    X = correlated(rng, 1500, 5)
    y = X[:, 0] + 2 * X[:, 1] * X[:, 3] - X[:, 4] ** 2 + rng.standard_normal(1500)
    options = TrainOptions(method=method, interactions=True)
    card = train_model(dataset_of(with_holes(rng, 2 * X, 0.15), y), options).describe()
    assert [card.coefficients[name] for name in ("a", "b × d", "e²")] == pytest.approx(
        [0.5, 0.5, -0.25], abs=0.06
    )
    assert card.training.sigma == pytest.approx(1, abs=0.15)


def test_the_training_column_of_a_product_is_its_conditional_expectation():
    rng, covariance = np.random.default_rng(0), toeplitz(4, 0.7)
    X, pairs = with_holes(rng, correlated(rng, 60, 4), 0.4), [(0, 1), (2, 2), (1, 3)]
    for row, built in zip(X, expected_design(X, np.linalg.inv(covariance), pairs), strict=True):
        mean, spread = conditional(covariance, row)
        assert built == pytest.approx([*mean, *(mean[j] * mean[k] + spread[j, k] for j, k in pairs)])


def test_normal_scores_follow_the_ranks():
    values = np.random.default_rng(0).gamma(0.5, size=5000)
    scores = Coder([learn_coding(values, "normal")]).scores(values[:, None])[:, 0]
    truth = stats.norm.ppf(stats.rankdata(values) / 5001)
    assert scores[abs(truth) < 2.5] == pytest.approx(truth[abs(truth) < 2.5], abs=0.1)


@given(
    st.lists(
        st.integers(-3, 3) | st.integers(-(10**9), 10**9).map(lambda n: n / 1000) | st.just(np.nan),
        min_size=1,
    ),
    st.sampled_from(SIMPLEST_FIRST),
)
def test_any_column_gets_a_finite_rising_transform_and_a_sound_profile(values, transform):
    column = np.array(values, dtype=float)
    scores = Coder([learn_coding(column, transform)]).scores(np.sort(column[~np.isnan(column)])[:, None])[
        :, 0
    ]
    assert np.isfinite(scores).all()
    assert (np.diff(scores) >= 0).all()
    summary = profile(column)
    assert sum(summary.shares) == pytest.approx(1)
    assert summary.low - 1e-6 <= summary.mean <= summary.high + 1e-6


@pytest.mark.parametrize("interactions", [False, True])
def test_unusable_columns_pure_noise_and_exact_targets_give_finite_models(interactions):
    (X, _), rng = linear_table(300), np.random.default_rng(5)
    X[:, 1], X[:, 2], X[:, 4] = np.nan, 5.0, rng.standard_normal(300)
    options, noise = TrainOptions(interactions=interactions), rng.standard_normal(300)
    empty = train_model(dataset_of(X, noise), options)
    assert empty.selected_variables == []
    assert empty.predict([{"b": 3}])[0].prediction == pytest.approx(noise.mean())
    assert any("b" in notice and "c" in notice for notice in empty.summary.notices)
    exact = train_model(dataset_of(X, 2 * X[:, 4] + 1), options)
    assert exact.predict([{"e": 1}])[0].prediction == pytest.approx(3, abs=0.01)


def test_reaching_the_cap_on_iterations_is_recorded():
    summary = train_model(dataset_of(*linear_table()), TrainOptions(max_iter=1)).summary
    assert not summary.converged
    assert any("converge" in notice for notice in summary.notices)


def test_tables_that_cannot_be_trained_on_are_explained():
    X, y = linear_table()
    with pytest.raises(InputError, match="too few rows"):
        train_model(dataset_of(X[:3], y[:3]))
    with pytest.raises(InputError, match="constant"):
        train_model(dataset_of(X, y * 0))
    for shape in ((100, 101), (10**6, 30)):
        with pytest.raises(LimitError, match="interactions take at most"):
            refuse_too_many_pairs(*shape)


def test_the_options_reach_the_fit_and_not_only_the_summary():
    rng = np.random.default_rng(0)
    X = correlated(rng, 150, 12)
    dataset = dataset_of(with_holes(rng, X, 0.1), X @ np.geomspace(1, 0.02, 12) + rng.standard_normal(150))

    def effects(**options):
        return train_model(dataset, transform="none", **options).describe().coefficients

    assert len(effects(q=0.001)) < len(effects(q=0.6))
    assert effects(method="slobe") != effects(method="saem") != effects(method="saem", seed=1)


def test_the_validation_is_out_of_fold():
    """In sample, a fit to noise at a lax q beats the mean; out of fold it cannot."""
    rng = np.random.default_rng(0)
    dataset = dataset_of(rng.standard_normal((40, 12)), rng.standard_normal(40))
    validation = train_model(dataset, q=0.9, transform="none").summary.validation
    assert validation.rmse > validation.rmse_of_mean


def test_an_empty_record_gets_the_mean_and_no_contribution_despite_correlated_products():
    rng = np.random.default_rng(0)
    X = correlated(rng, 1500, 2, rho=0.7)
    y = 3 * X[:, 0] * X[:, 1] + rng.standard_normal(1500)
    answer = train_model(dataset_of(X, y), interactions=True, transform="none").predict({}, samples=100_000)
    assert (answer.prediction, answer.baseline) == pytest.approx((y.mean(), y.mean()), abs=0.15)


def test_an_imputed_value_stays_within_the_training_range():
    rng = np.random.default_rng(0)
    Z = correlated(rng, 600, 2, rho=0.9)
    X = np.column_stack([np.exp(Z[:, 0]), Z[:, 1]])
    model = train_model(dataset_of(X, X[:, 0] + 0.1 * rng.standard_normal(600)), transform="none")
    assert model.predict({"b": -2.5}).variables[0].value >= 0


def test_a_profile_counts_gaps_and_leaves_out_wild_values():
    summary = profile(np.array([*np.linspace(0, 1, 299), 1e6, *[np.nan] * 100]))
    assert (summary.missing_rate, summary.mean, summary.high) == pytest.approx((0.25, 0.5, 1.0))
