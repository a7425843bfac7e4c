"""Training the flexible form, and choosing between the forms."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from abslope import InputError, train_model
from abslope.model.options import PredictOptions
from abslope.model.outcome.flexible import TARGET_SCORES, Bins
from abslope.normal import generator
from abslope.schema.records import Encoded
from abslope.training import forms, hyperparameters, network, selection
from abslope.training.hyperparameters import DEFAULT
from abslope.training.mixture import FEWEST_IN_CLASS, complete, fit_mixture
from abslope.training.options import TrainOptions
from abslope.training.sample import sample_of
from abslope.training.train import train_stand_in
from support import oracle
from toys import bent_mean, bent_table, correlated, dataset_of, schema_of, with_holes

FLEXIBLE = TrainOptions(form="flexible")


@pytest.fixture(scope="module")
def trained():
    lines = []
    return train_model(bent_table(3000), progress=lines.append), lines


@pytest.fixture(scope="module")
def two_kinds():
    rng = np.random.default_rng(0)
    rare = rng.random(4000) < 0.2
    X = np.where(rare[:, None], 3 + 0.7 * correlated(rng, 4000, 3, -0.5), correlated(rng, 4000, 3, 0.6))
    holed = with_holes(rng, X, 0.3)
    return X, holed, fit_mixture(holed, 2, [], replace(DEFAULT, em_starts=1, em_steps=40), generator(0))[0]


def test_em_with_gaps_finds_what_scikit_learn_finds_without(two_kinds):
    X, _, mixture = two_kinds
    peer = GaussianMixture(2, random_state=0, tol=1e-6).fit(X)
    ours, theirs = np.argsort(mixture.weights), np.argsort(peer.weights_)
    assert mixture.weights[ours] == pytest.approx(peer.weights_[theirs], abs=0.01)
    assert mixture.means[ours] == pytest.approx(peer.means_[theirs], abs=0.06)
    assert mixture.covariances[ours] == pytest.approx(peer.covariances_[theirs], abs=0.08)


def test_each_completion_is_a_fair_draw_and_keeps_what_was_seen(two_kinds):
    X, holed, mixture = two_kinds
    completed, seen = complete(mixture, holed, 8, generator(1)), ~np.isnan(holed)
    empty = complete(mixture, holed * np.nan, 8, generator(1))
    for draw in range(8):
        assert completed[:, draw][seen] == pytest.approx(X[seen], abs=1e-5)
        assert np.cov(completed[:, draw].T) == pytest.approx(np.cov(X.T), abs=0.12)
        assert empty[:, draw].mean(axis=0) == pytest.approx(X.mean(axis=0), abs=0.1)


def test_auto_takes_the_flexible_form_where_effects_bend_and_says_why(trained):
    model, lines = trained
    summary = model.summary
    assert (summary.form, model.selected_variables) == ("flexible", list("abcd"))
    assert summary.validation.score_by_form["flexible"] > summary.validation.score_by_form["linear"] + 3
    assert summary.form_reason in lines
    assert summary.form_reason.startswith("Chose the flexible form: out of fold")
    assert "Cross-validating the flexible form" in lines
    assert len(lines) <= 8


def test_new_patients_get_nearly_the_true_mean_and_calibrated_answers(trained):
    model, _ = trained
    X = bent_table(3000, seed=1, missing=0).X
    assert np.sqrt(np.mean((model.forecast(Encoded(X)).prediction - bent_mean(X)) ** 2)) < 3.5

    new = bent_table(8000, seed=2, missing=0.4)
    for level in (0.5, 0.9):
        forecast = model.forecast(Encoded(new.X), PredictOptions(level=level))
        assert np.mean((forecast.lower < new.y) & (new.y < forecast.upper)) == pytest.approx(level, abs=0.025)
    sickest = forecast.prediction < np.quantile(forecast.prediction, 0.05)
    assert forecast.risks[sickest, 0].mean() == pytest.approx(np.mean(new.y[sickest] < 150), abs=0.07)


def test_the_curves_and_slopes_are_the_planted_ones(trained):
    card = trained[0].describe()
    a, b = (np.interp([-2, 0, 2], card.curves[name].values, card.curves[name].effects) for name in "ab")
    assert np.diff(a) == pytest.approx([20, 20], abs=5)
    assert np.diff(b) == pytest.approx([40, -40], abs=7)
    assert card.coefficients["a"] == pytest.approx(10, abs=1.5)
    assert card.coefficients["b"] == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_auto_keeps_the_line_where_the_truth_is_one(seed):
    rng = np.random.default_rng(seed)
    X = correlated(rng, 700, 5)
    y = X[:, 0] - X[:, 3] + rng.standard_normal(700)
    summary = train_stand_in(dataset_of(with_holes(rng, X, 0.2), y), TrainOptions()).summary
    assert summary.form == "linear"
    assert "out of fold" in summary.form_reason


@pytest.mark.parametrize(
    ("rows", "columns", "values", "why"),
    [
        (25, 3, 1000, "25 patients are too few"),
        (600, 3, 4, "different values"),
    ],
)
def test_auto_tries_no_flexible_form_where_it_cannot_be_fitted(rows, columns, values, why):
    rng = np.random.default_rng(0)
    X, lines = rng.standard_normal((rows, columns)), []
    model = train_model(dataset_of(X, rng.integers(values, size=rows) * 1.0), progress=lines.append)
    assert model.summary.form == "linear"
    assert why in model.summary.form_reason
    assert not any("Cross-validating the flexible" in line for line in lines)


def test_options_of_the_line_mean_the_line():
    table = bent_table(600)
    assert train_model(table, transform="clip").summary.form == "linear"
    with pytest.raises(InputError, match="neither interactions nor a transform"):
        train_model(table, form="flexible", interactions=True)
    with pytest.raises(InputError, match="flexible form needs 30"):
        train_model(bent_table(29), form="flexible")


def test_training_warns_where_a_lone_reading_is_misjudged(trained):
    line = train_model(bent_table(3000), transform="none")
    [warning] = (notice for notice in line.summary.notices if "one reading alone" in notice)
    assert "the lowest values of b" in warning
    assert not any("one reading alone" in notice for notice in trained[0].summary.notices)


def test_noise_selects_nothing_and_gives_everyone_the_rate():
    table = bent_table(800)
    table = replace(table, y=np.random.default_rng(0).permutation(table.y))
    model = train_stand_in(table, FLEXIBLE)
    assert model.selected_variables == []
    assert model.predict({"b": 3}).risk_below["180"] == pytest.approx(np.mean(table.y < 180), abs=0.02)
    assert train_stand_in(table, replace(FLEXIBLE, always=("e",))).selected_variables == ["e"]


def test_q_reaches_the_selection():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 10))
    table = dataset_of(X, X @ np.linspace(0.03, 0.2, 10) + rng.standard_normal(600))
    strict, loose = (train_stand_in(table, replace(FLEXIBLE, q=q)).selected_variables for q in (0.002, 0.3))
    assert set(strict) < set(loose)


def test_the_file_describes_no_single_patient():
    table = bent_table(1500)
    table.X[:3], table.y[:3] = 7.123456, 31.654321
    model = train_stand_in(table, FLEXIBLE)
    assert min(each.weight for each in model.document.flexible.classes) * 1500 >= FEWEST_IN_CLASS - 0.01
    table.X[1:3], table.y[1:3] = 0, 200
    content = train_stand_in(table, FLEXIBLE).to_bytes()
    assert b"7.1234" not in content
    assert b"31.654" not in content


def test_the_model_does_not_depend_on_the_threads():
    one, two = (train_model(bent_table(300), FLEXIBLE, n_jobs=jobs) for jobs in (1, 2))
    assert one.version == two.version


def test_awkward_columns_and_a_count_that_reaches_zero():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(500)
    X = np.column_stack(
        [x, x > 1, np.full(500, 3.0), np.where(x > 2.4, x, np.nan), 1e9 + rng.random(500), -x]
    )
    y = rng.poisson(np.exp(2 + 0.6 * x)) * 1.0
    model = train_stand_in(replace(dataset_of(X, y), schema=schema_of(6, (3.0,), minimum=0)), FLEXIBLE)
    low, empty, high = model.predict([{"a": -2}, {}, {"a": 2}], level=0.99)
    assert 0 <= low.interval.lower <= low.prediction < empty.prediction < high.prediction
    assert empty.prediction == pytest.approx(y.mean(), rel=0.08)


def test_the_gradient_of_the_network_is_that_of_its_loss():
    rng, bins = np.random.default_rng(0), Bins(200 + 50 * TARGET_SCORES, np.linspace(-2.6, 2.6, 12))
    objective = network.Objective(bins, rng.normal(size=(4, 12)), rng.random((6, 7)), 0.3, 50, DEFAULT)
    batch = rng.normal(size=(40, 6)), rng.random((12, 40)), 1.25 * (rng.random((40, 3)) > 0.2)
    weights = network.Weights(*(rng.normal(size=shape) for shape in ((6, 7), (3, 4), 3, 12, 3)))
    for part, gradient in zip(weights, objective(weights, *batch)[1], strict=True):
        for place in np.ndindex(part.shape):
            losses = []
            for step in (1e-6, -2e-6):
                part[place] += step
                losses.append(objective(weights, *batch)[0])
            part[place] += 1e-6
            assert gradient[place] == pytest.approx((losses[0] - losses[1]) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    "starved", [{"em_steps": 1, "em_tolerance": 0.002}, {"epochs": 1, "warm_up": 200, "loss_tolerance": 1e-4}]
)
def test_a_mixture_or_a_network_that_stops_early_has_not_converged(starved, monkeypatch, trained):
    monkeypatch.setattr(hyperparameters, "DEFAULT", replace(DEFAULT, **starved))
    summary = train_stand_in(bent_table(800), FLEXIBLE).summary
    assert trained[0].summary.converged
    assert not summary.converged
    assert "not_converged" in [detail.code for detail in summary.notice_details]


def test_a_model_whose_folds_are_miscalibrated_says_so(monkeypatch, trained):
    fit = forms.fit_flexible
    monkeypatch.setattr(
        forms, "fit_flexible", lambda table, *rest, **more: fit(replace(table, y=table.y + 30), *rest, **more)
    )
    summary = train_model(bent_table(300), FLEXIBLE).summary
    assert trained[0].summary.calibrated
    assert not summary.calibrated
    assert any("were expected below 180" in notice for notice in summary.notices)


@pytest.mark.parametrize("noisier", ["ends", "middle"])
def test_a_variable_is_tested_with_the_larger_of_the_usual_and_the_sandwich_variance(noisier):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(400)
    y = 0.15 * x + rng.standard_normal(400) * (np.abs(x) if noisier == "ends" else np.exp(-np.abs(x)) * 2)
    x, y = x - x.mean(), y - y.mean()
    fits = [
        oracle("statsmodels.api").OLS(y, x).fit(cov_type=kind, use_t=True) for kind in ("nonrobust", "HC1")
    ]
    [found] = selection._p_values(x[:, None, None], np.ones((1, 1), bool), y, np.arange(400))
    least, most = sorted(fit.pvalues[0] for fit in fits)
    assert least < most / 3
    assert found == pytest.approx(most / selection._TREND_SHARE, rel=0.05)


def test_trainings_folds_keep_each_patient_whole():
    patients = np.arange(50).repeat(4)
    folds = sample_of(replace(bent_table(200), patients=patients), FLEXIBLE).folds
    assert [len(set(folds[patients == patient])) for patient in range(50)] == [1] * 50
    assert np.bincount(folds).tolist() == [40] * 5


def test_a_class_that_shrinks_to_a_few_patients_is_dropped():
    X = np.random.default_rng(0).standard_normal((500, 3))
    X[:3] += 12
    mixture = fit_mixture(X, 1, [np.arange(500) < 12], DEFAULT, generator(0))[0]
    assert mixture.weights.min() * 500 >= FEWEST_IN_CLASS


def test_a_kept_variable_is_not_screened_out_of_a_wide_table():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(300)
    X = y[:, None] + 3 * rng.standard_normal((300, 70))
    X[:, 0] = rng.standard_normal(300)
    table = dataset_of(X, y)
    kept = table.schema.variables[0].name
    assert kept in train_stand_in(table, replace(FLEXIBLE, always=(kept,))).selected_variables


def test_a_patients_repeated_rows_make_no_discovery():
    rng = np.random.default_rng(0)
    patients = np.arange(120).repeat(8)
    X, y = rng.standard_normal((120, 10))[patients], rng.standard_normal(120)[patients]
    table = dataset_of(X + 0.05 * rng.standard_normal(X.shape), y + 0.05 * rng.standard_normal(len(y)))
    assert train_stand_in(table, FLEXIBLE).selected_variables
    assert not train_stand_in(replace(table, patients=patients), FLEXIBLE).selected_variables
