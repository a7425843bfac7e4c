"""Predictions against closed forms and brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from abslope import InputError, LimitError
from abslope.normal import generator
from toys import conditional, correlated, model_of, records_of, toeplitz, with_holes

COVARIANCE = toeplitz(5, 0.6)
BETA = np.array([2.0, 0.0, -1.5, 1.0, 0.0])
LINEAR = {(j,): value for j, value in enumerate(BETA) if value}
CURVED = {(0,): 1.0, (3,): -0.5, (0, 2): 1.2, (2, 2): 0.8}
NAN = np.nan


def curved(x):
    return 10 + sum(value * x[..., list(factors)].prod(axis=-1) for factors, value in CURVED.items())


@given(st.lists(st.floats(-3, 3) | st.just(NAN), min_size=5, max_size=5), st.floats(0.01, 0.9999))
def test_exact_answer_is_the_closed_form(values, level):
    row = np.array(values)
    mean, covariance = conditional(COVARIANCE, row)
    truth = stats.norm(10 + mean @ BETA, np.sqrt(1 + BETA @ covariance @ BETA))
    [answer] = model_of(COVARIANCE, LINEAR).predict(records_of(row[None]), method="exact", level=level)
    assert (answer.prediction, answer.mode, answer.mc_error) == pytest.approx((truth.mean(), truth.mean(), 0))
    assert (answer.interval.lower, answer.interval.upper) == pytest.approx(truth.interval(level))
    assert answer.risk_below == pytest.approx({"8": truth.cdf(8), "10": truth.cdf(10)})
    for j, variable in zip(np.flatnonzero(BETA), answer.variables, strict=True):
        assert variable.source == ("imputed" if np.isnan(row[j]) else "observed")
        assert (variable.value, variable.sd**2) == pytest.approx((mean[j], covariance[j, j]), abs=1e-9)
        assert variable.contribution == pytest.approx(mean[j] * BETA[j], abs=1e-9)


@pytest.mark.parametrize("terms", [LINEAR, CURVED])
def test_monte_carlo_is_the_average_over_the_seeded_completions(terms):
    row, used, unknown = np.array([NAN, 0.7, NAN, -1.0, NAN]), [0, 2, 3], [0, 2]
    mean, covariance = conditional(COVARIANCE, row)
    normals = generator(7).standard_normal((len(used), 50))[:2]
    completions = np.tile(mean, (50, 1))
    completions[:, unknown] += (np.linalg.cholesky(covariance[np.ix_(unknown, unknown)]) @ normals).T
    drawn = curved(completions) if terms is CURVED else 10 + completions @ BETA

    [answer] = model_of(COVARIANCE, terms).predict(records_of(row[None]), samples=50, seed=7)
    assert (answer.prediction, answer.mc_error) == pytest.approx((drawn.mean(), stats.sem(drawn)))
    assert answer.variables[0].value == pytest.approx(completions[:, 0].mean())


@pytest.mark.parametrize("terms", [LINEAR, CURVED])
def test_mc_error_is_the_spread_between_seeds(terms):
    model = model_of(COVARIANCE, terms)
    answers = [model.predict([{"b": 1.0}], samples=200, seed=seed)[0] for seed in range(400)]
    spread = np.std([answer.prediction for answer in answers])
    assert np.mean([answer.mc_error for answer in answers]) == pytest.approx(spread, rel=0.12)


def test_products_of_missing_values_skew_the_answer_as_brute_force_says():
    rng, row = np.random.default_rng(0), np.array([NAN, 0.5, NAN, 1.0, NAN])
    completions = rng.multivariate_normal(*conditional(COVARIANCE, row), 400_000)
    y = curved(completions) + 0.5 * rng.standard_normal(400_000)
    [answer] = model_of(COVARIANCE, CURVED, sd=0.5).predict(records_of(row[None]), samples=100_000)

    assert answer.prediction == pytest.approx(y.mean(), abs=0.03)
    assert [answer.interval.lower, answer.interval.upper] == pytest.approx(
        np.quantile(y, [0.05, 0.95]), abs=0.1
    )
    assert answer.risk_below["10"] == pytest.approx((y < 10).mean(), abs=0.01)
    counts, edges = np.histogram(y, np.arange(7, 14, 0.1))
    assert answer.mode == pytest.approx(edges[counts.argmax()], abs=0.25)
    product, drawn = answer.variables[2], completions[:, 0] * completions[:, 2]
    assert product.name == "a × c"
    assert (product.value, product.sd) == pytest.approx((drawn.mean(), drawn.std()), abs=0.02)


@pytest.mark.parametrize("terms", [LINEAR, CURVED, {}])
def test_contributions_add_up_and_the_batch_does_not_matter(terms):
    rng = np.random.default_rng(1)
    records = records_of(with_holes(rng, correlated(rng, 9000, 5), 0.3))
    batch = model_of(COVARIANCE, terms).predict(records, samples=100)
    fresh = model_of(COVARIANCE, terms)
    for row in range(0, len(records), 97):
        answer = batch[row]
        assert fresh.predict([records[row]], samples=100) == [answer]
        assert answer.baseline + sum(v.contribution for v in answer.variables) == pytest.approx(
            answer.prediction
        )


def test_an_unselected_variable_informs_the_imputation():
    low, high = model_of(COVARIANCE, {(0,): 2.0}).predict([{"b": -1}, {"b": 1}], method="exact")
    assert (low.prediction, high.prediction) == pytest.approx((8.8, 11.2))


def test_an_empty_record_gets_the_population_answer_and_a_warning():
    [answer] = model_of(COVARIANCE, LINEAR).predict([{}], method="exact")
    assert answer.prediction == answer.baseline
    assert "population" in answer.warnings[0]


@pytest.mark.parametrize("terms", [LINEAR, CURVED])
def test_a_wild_value_is_held_and_named(terms):
    wild, held = model_of(COVARIANCE, terms).predict([{"a": 1e30, "c": 1}, {"a": 50, "c": 1}])
    assert wild.prediction == held.prediction
    assert wild.warnings == ["a is outside the training range (-20 to 20); the model reads it as 50."]
    assert all(np.isfinite([v.value, v.sd]).all() for v in wild.variables)


@pytest.mark.parametrize("format", [1, 2])
def test_nothing_goes_below_the_floor(format):
    model = model_of(COVARIANCE, LINEAR, floor=0.0, thresholds=(0.0, 1.0), format=format)
    [answer] = model.predict([{"a": -9, "c": 0, "d": 0}], distribution=True)
    assert answer.prediction == answer.mode == answer.interval.lower == 0
    assert answer.risk_below["0"] == pytest.approx(0)
    assert answer.baseline + sum(v.contribution for v in answer.variables) == pytest.approx(0)
    assert min(answer.distribution.values) >= 0
    assert any("lowest level" in warning for warning in answer.warnings) == (format == 1)


def test_the_density_is_the_gaussian_one():
    [answer] = model_of(COVARIANCE, {(0,): 2.0}).predict([{}], method="exact", distribution=True)
    truth = stats.norm(10, np.sqrt(5)).pdf(answer.distribution.values)
    assert answer.distribution.density == pytest.approx(truth, abs=0.03 * truth.max())


def test_no_records_give_no_answers():
    assert model_of(COVARIANCE, LINEAR).predict([]) == model_of(COVARIANCE, CURVED).predict([]) == []


def test_the_pattern_cache_is_bounded(monkeypatch):
    monkeypatch.setattr("abslope.model.marginalisation.moments.CACHE_BYTES", 20_000)
    model = model_of(COVARIANCE, LINEAR)
    for seed in range(200):
        model.predict([{}], seed=seed, samples=10)
    assert model.marginalisation._integrator.pattern.cache_info().currsize < 50


@pytest.mark.parametrize(
    ("option", "error"),
    [
        ({"method": "mean"}, InputError),
        ({"method": "exact"}, InputError),
        ({"samples": 1}, InputError),
        ({"samples": 10**6}, LimitError),
        ({"seed": -1}, InputError),
        ({"seed": True}, InputError),
        ({"level": 90}, InputError),
        ({"level": NAN}, InputError),
    ],
)
def test_a_bad_option_is_named(option, error):
    with pytest.raises(error) as raised:
        model_of(COVARIANCE, CURVED).predict([{}], **option)
    assert [raised.value.field] == list(option)


def test_one_record_gets_one_answer_and_text_is_refused():
    model = model_of(COVARIANCE, LINEAR)
    assert [model.predict({"a": 1})] == model.predict([{"a": 1}])
    with pytest.raises(InputError, match="list of mappings"):
        model.predict("table.csv")
