"""The flexible form's answers: one distribution, honest errors, and the same in any batch."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from abslope import train_model
from abslope.model.covariates.mixture import Mixture, mixture_of, padded_gaps, with_padding
from abslope.model.marginalisation import flexible
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from toys import NAMES, bent_table, conditional, records_of

PARTLY_KNOWN = [{}, {"a": 1.0}, {"b": -2.0, "e": 0.5}, {"c": 2.5, "f": 1.0}, {"a": 0.0, "b": 0.0, "c": 1.0}]
RECORDS = st.dictionaries(st.sampled_from(NAMES[:6]), st.floats(-4, 4))


@pytest.fixture(scope="module")
def model():
    return train_model(bent_table(2000), form="flexible")


def test_classes_and_gaps_follow_the_textbook_formulas():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((3, 5, 5))
    weights, means, covariances = np.array([0.6, 0.3, 0.1]), roots[:, 0], roots @ roots.mT + np.eye(5)
    mixture, row = Mixture(weights, means, covariances), np.array([0.4, np.nan, -1.0, np.nan, 2.0])
    seen, gaps = ~np.isnan(row), padded_gaps(np.isnan(row)[None], 4)
    [found_roots] = mixture.roots(gaps)
    [found_weights], [found_means] = mixture.condition(with_padding(row[None]), gaps, found_roots[None])

    odds = [
        weight * multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).pdf(row[seen])
        for weight, mean, covariance in zip(weights, means, covariances, strict=True)
    ]
    assert found_weights == pytest.approx(odds / np.sum(odds))
    for k in range(3):
        shift, spread = conditional(covariances[k], row - means[k])
        assert found_means[k, -2:] == pytest.approx((means[k] + shift)[~seen])
        assert (found_roots[k] @ found_roots[k].T)[-2:, -2:] == pytest.approx(spread[np.ix_(~seen, ~seen)])


@pytest.mark.parametrize("known", [{}, {0: 1.0}, {2: 2.0, 5: -1.0}])
def test_the_answer_is_the_mean_over_plainly_drawn_complete_records(model, known):
    form, rng = model.document.flexible, np.random.default_rng(1)
    mixture, row = mixture_of(form), np.array([known.get(j, np.nan) for j in range(6)])
    scores, seen, drawn = model.marginalisation.coder.scores(row), ~np.isnan(row), []
    for run in np.split(np.arange(mixture.classes), np.cumsum(form.runs)[:-1]):
        odds = mixture.weights[run] * [
            multivariate_normal(mixture.means[k, seen], mixture.covariances[k][np.ix_(seen, seen)]).pdf(
                scores[seen]
            )
            if known
            else 1.0
            for k in run
        ]
        for k, count in zip(run, rng.multinomial(20_000, odds / odds.sum()), strict=True):
            shift, spread = conditional(mixture.covariances[k], scores - mixture.means[k])
            drawn.append(rng.multivariate_normal(mixture.means[k] + shift, spread, count))
    values = [np.interp(z, c.scores, c.knots) for z, c in zip(np.vstack(drawn).T, form.codings, strict=True)]
    plain = model.forecast(Encoded(np.column_stack(values)))

    answer = model.forecast(Encoded(row[None]), PredictOptions("exact"))
    assert answer.prediction[0] == pytest.approx(plain.prediction.mean(), abs=0.4)
    assert answer.risks[0] == pytest.approx(plain.risks.mean(axis=0), abs=0.005)


@pytest.mark.parametrize("form", ["demo_model", "linear_model"])
@pytest.mark.parametrize(
    "record", [{}, {"Age": 30}, {"Age": 85, "Lactate": 16, "SI": 2.5, "RBC": 1, "VE": 3000, "Delta.hemo": -6}]
)
def test_every_figure_comes_from_the_one_density(request, form, record):
    answer = request.getfixturevalue(form).predict(record, distribution=True, level=0.8, method="exact")
    values, density = map(np.array, msgspec.structs.astuple(answer.distribution))
    step = values[1] - values[0]
    below = np.cumsum(density) * step

    floored = int(density[0] > density.max() / 2)  # the density spreads those whom the floor holds at 0
    assert below[-1] == pytest.approx(1, abs=0.005)
    assert values @ density / density.sum() == pytest.approx(answer.prediction, abs=2.5 if floored else 1.5)
    assert np.interp(answer.mode, values, density) > 0.9 * density.max()
    cuts = [answer.interval.lower, answer.interval.upper, *map(float, answer.risk_below)]
    expected = [0.1, 0.9, *answer.risk_below.values()]
    found = np.interp(cuts, values + step / 2, below)
    assert found[floored:] == pytest.approx(expected[floored:], abs=0.03 if floored else 0.01)


@given(RECORDS)
def test_contributions_add_up_over_the_selected_variables(model, record):
    answer = model.predict(record)
    assert [variable.name for variable in answer.variables] == model.selected_variables
    total = answer.baseline + sum(variable.contribution for variable in answer.variables)
    assert total == pytest.approx(answer.prediction)
    assert answer.interval.lower < answer.prediction < answer.interval.upper
    assert 0 < answer.risk_below["150"] < answer.risk_below["180"] < 1


@settings(max_examples=25)
@given(st.lists(RECORDS, min_size=2, max_size=12), st.sampled_from([20, 1000, 40_000]))
def test_a_record_gets_the_same_bits_alone_and_in_a_batch(model, records, samples):
    alone = [model.predict(record, samples=samples) for record in records]
    assert model.predict(records, samples=samples) == alone


def test_a_large_batch_and_a_full_cache_change_no_answer(model, monkeypatch):
    records = records_of(bent_table(700, seed=3, missing=0.5).X)
    together = model.predict(records)
    monkeypatch.setattr(flexible, "CACHE_BYTES", 2000)
    assert [model.predict(record) for record in records[::20]] == together[::20]


@pytest.mark.parametrize("samples", [400, 1000, 8000])
def test_mc_error_is_the_spread_over_seeds_around_the_exact_answer(model, samples):
    runs = [model.predict(PARTLY_KNOWN, seed=seed, samples=samples) for seed in range(200)]
    means, errors = (
        np.array([[getattr(a, key) for a in run] for run in runs]) for key in ("prediction", "mc_error")
    )
    spread = means.std(axis=0, ddof=1)
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx(spread, rel=0.25)
    exact = [answer.prediction for answer in model.predict(PARTLY_KNOWN, method="exact")]
    assert np.all(np.abs(means.mean(axis=0) - exact) < 0.5 * spread + 0.02)


def test_more_samples_are_more_precise_and_exact_takes_no_seed(model):
    few, many = (model.predict({}, samples=samples).mc_error for samples in (1000, 64_000))
    assert many < few / 4
    assert model.predict({}, seed=1) != model.predict({}, seed=2)
    assert model.predict({}, method="exact", seed=1) == model.predict({}, method="exact", seed=2)


def test_the_default_draws_are_no_less_precise_than_the_linear_forms(demo_model, linear_model, cohort):
    hidden = np.where(np.random.default_rng(0).random((300, 15)) < 0.4, np.nan, cohort.X[:300])
    ours, line = (model.forecast(Encoded(hidden)).mc_error for model in (demo_model, linear_model))
    assert ours.mean() < line.mean()


def test_an_unselected_variable_acts_only_through_the_gaps(model):
    [other, *_] = (name for name in NAMES[:6] if name not in model.selected_variables)
    complete = dict.fromkeys(model.selected_variables, 0.5)
    low, high = model.predict([complete | {other: -2}, complete | {other: 2}])
    assert (low.prediction, low.mc_error) == (high.prediction, 0)
    assert model.predict({"e": 2.5}).risk_below["150"] > 1.5 * model.predict({"e": -1}).risk_below["150"]


@pytest.mark.parametrize(("name", "far"), [("Lactate", 35.0), ("SI", 7.0), ("VE", 15_000.0)])
def test_past_the_training_range_an_answer_is_held_and_stays_alarming(demo_model, name, far):
    edge = next(entry for entry in demo_model.describe().inputs if entry.name == name).training_range[1]
    empty, at_edge, beyond = demo_model.predict([{}, {name: edge}, {name: far}])
    assert beyond.risk_below["100"] >= 0.99 * at_edge.risk_below["100"] > 3 * empty.risk_below["100"]
    assert any(f"{name} is outside the training range" in warning for warning in beyond.warnings)


def test_the_demonstration_model_warns_of_an_arrest(demo_model):
    empty, arrest = demo_model.predict([{}, {"HR": 0}])
    assert demo_model.describe().form == "flexible"
    assert empty.risk_below["100"] == pytest.approx(demo_model.describe().rates["100"], rel=0.12)
    assert arrest.risk_below["100"] > 0.35
    assert arrest.prediction < 130
