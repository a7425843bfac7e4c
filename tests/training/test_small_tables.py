"""Small tables, awkward targets, and several rows for a patient."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from abslope import train_model
from abslope.model.document import ColumnCoding
from abslope.scoring.answering import answer_rows
from abslope.training.additive import AdditiveDesign, marginal_loss
from abslope.training.forms import Trainer
from abslope.training.hyperparameters import DEFAULT, for_table
from abslope.training.options import TrainOptions
from abslope.training.selection import slope_errors
from abslope.training.target import detection_limits, rounding_step, target_quantiles
from abslope.training.train import fingerprint, train_stand_in
from support import oracle
from toys import bent_table, dataset_of

FORMS = ["linear", "flexible"]


def weak_table(rows, seed):
    """Twenty columns matter a little each."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, 20))
    return dataset_of(X, 220 + 6 * X.sum(axis=1) + 45 * rng.standard_normal(rows), thresholds=(150.0,))


def codes(model):
    return {detail.code: detail for detail in model.summary.notice_details}


def test_weak_effects_count_together_without_being_called_discoveries():
    model, new = train_model(weak_table(150, 0)), weak_table(5000, 1)
    card, answers = model.describe(), answer_rows(model, new)
    assert card.form == "flexible"
    assert len(card.selected_variables) < 6 < 14 < len(card.minor_variables)
    assert not set(card.minor_variables) & {*card.selected_variables, *card.coefficients}
    assert answers.mean_skill() > 6
    assert answers.coverage(0.9).observed.value == pytest.approx(0.9, abs=0.04)
    assert codes(model)["small_table"].values["needed"] > 1000
    assert any("--from" in text for text in model.summary.notices)


def test_the_seed_changes_neither_the_form_nor_its_scores():
    one, other = (train_stand_in(bent_table(120), TrainOptions(seed=seed)).summary for seed in (0, 1))
    assert one.form_reason == other.form_reason != ""


@pytest.mark.parametrize("form", FORMS)
def test_the_order_of_the_rows_changes_nothing(form):
    table, options = replace(bent_table(150), patients=np.arange(150) // 2), TrainOptions(form=form)
    shuffled = table.take(np.random.default_rng(0).permutation(150))
    shuffled = replace(shuffled, patients=74 - shuffled.patients)
    assert fingerprint(shuffled, options) == fingerprint(table, options)
    assert train_stand_in(shuffled, options).version == train_stand_in(table, options).version


def test_the_gradient_of_the_marginal_likelihood_is_that_of_its_value():
    rng = np.random.default_rng(0)
    logits, rest = rng.normal(size=(5, 12)), (np.full(5, 0.01), rng.random((5, 4)))
    gradient = marginal_loss(logits, *rest)[1]
    for place in np.ndindex(logits.shape):
        step = np.zeros(logits.shape)
        step[place] = 1e-6
        slope = (marginal_loss(logits + step, *rest)[0] - marginal_loss(logits - step, *rest)[0]) / 2e-6
        assert gradient[place] == pytest.approx(slope, abs=1e-7)


def test_a_bayes_factor_is_the_ratio_of_two_marginal_likelihoods():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(80, 2)) * 2.0 - 1
    y = 0.3 * x[:, 0] + rng.standard_normal(80)
    codings, hyper = [ColumnCoding((0.0, 1.0), (-1.0, 1.0))] * 2, replace(DEFAULT, prior_firmness=1e9)
    found = AdditiveDesign(codings, x[:, None].astype(np.float32), 80, hyper).shrinkage(y, np.full(2, 0.05))
    x, y = x - x.mean(axis=0), y - y.mean()

    def evidence(columns):
        return multivariate_normal(cov=0.05 * columns @ columns.T + found.noise**2 * np.eye(80)).logpdf(y)

    expected = [evidence(x) - evidence(np.delete(x, j, axis=1)) for j in range(2)]
    assert found.log_bayes_factors == pytest.approx(expected, abs=0.03)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(24, 300), st.sampled_from([-50.0, 0.0, 1e4]), st.floats(0.05, 1.5))
def test_a_small_tables_quantiles_rise_and_reach_past_every_patient(seed, rows, origin, skew):
    y = origin + np.random.default_rng(seed).lognormal(0, skew, rows)
    quantiles = target_quantiles(y, for_table(rows, 1))
    assert (np.diff(quantiles) > 0).all()
    assert quantiles[0] < y.min() and y.max() < quantiles[-1]
    assert np.mean(y < quantiles[80]) == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("form", FORMS)
def test_a_detection_limit_is_named_and_covered(form):
    table, new = bent_table(480), bent_table(4000, seed=1)
    model = train_model(replace(table, y=np.maximum(table.y, 170)), form=form)
    answers = answer_rows(model, replace(new, y=np.maximum(new.y, 170)), samples=50)
    assert codes(model)["target_limit"].values["limit"] == 170
    assert "risk_off" not in codes(model)
    assert 0.88 < answers.coverage(0.9).observed.value < 0.95
    assert answers.risks[:, 0].max() == 0  # as the table records it
    assert answer_rows(model, new, samples=50).risks.mean(axis=0) == pytest.approx(
        [np.mean(new.y < 150), np.mean(new.y < 180)], abs=0.025
    )
    assert model.document.events[0] == 0


@pytest.mark.parametrize("form", FORMS)
def test_a_coarsely_rounded_target_is_named_and_calibrated(form):
    table, new = (replace(t, y=np.round(t.y / 30) * 30) for t in (bent_table(1200), bent_table(5000, seed=1)))
    model = train_stand_in(table, TrainOptions(form=form))
    answers = answer_rows(model, new, samples=50)
    assert codes(model)["target_rounded"].values["step"] == 30
    assert answers.risks.sum(axis=0) / answers.events.sum(axis=0) == pytest.approx([1, 1], abs=0.25)


def test_an_ordinary_count_has_neither_limit_nor_rounding():
    y = np.random.default_rng(0).gamma(9, 25, 5000).round()
    assert (detection_limits(y), rounding_step(y)) == ([], 0)
    assert detection_limits(np.where(y < 130, 0, y)) == []
    assert [limit[:2] for limit in detection_limits(y.clip(None, 350))] == [(350, 1)]


@pytest.mark.parametrize("form", FORMS)
def test_an_effect_within_patients_is_found(form):
    rng, patients = np.random.default_rng(0), np.arange(60).repeat(5)
    X = np.column_stack([np.tile(np.arange(5.0) * 6, 60), rng.standard_normal((60, 4))[patients]])
    y = 240 - 1.5 * X[:, 0] + 45 * rng.standard_normal(60)[patients] + 8 * rng.standard_normal(300)
    model = train_model(replace(dataset_of(X, y), patients=patients), form=form)
    card = model.describe()
    assert card.selected_variables == ["a"]
    assert card.inclusion_probabilities["a"] > 0.95
    assert card.posterior.intervals["a"][1] < 0
    assert card.coefficients["a"] == pytest.approx(-1.5, abs=0.15 if form == "linear" else 0.5)


@pytest.mark.parametrize("form", FORMS)
def test_q_holds_when_rows_merely_repeat(form, monkeypatch):
    monkeypatch.setattr(Trainer, "can_validate", False)  # the folds play no part in the selection
    shares, patients = [], np.arange(60).repeat(4)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((60, 8))
        table = dataset_of(X[patients], (X[:, 0] + rng.standard_normal(60))[patients])
        selected = train_stand_in(
            replace(table, patients=patients), TrainOptions(form=form)
        ).selected_variables
        assert "a" in selected
        shares.append(1 - 1 / len(selected))
    assert np.mean(shares) <= 0.15


def test_standard_errors_by_patient_are_those_of_statsmodels():
    rng, patients = np.random.default_rng(0), np.arange(50).repeat(3)
    X, y = rng.standard_normal((150, 2)), rng.standard_normal(50)[patients] + rng.standard_normal(150)
    api, by_patient = oracle("statsmodels.api"), {"groups": patients, "use_correction": False}
    peer = api.OLS(y, api.add_constant(X)).fit(cov_type="cluster", cov_kwds=by_patient)
    assert slope_errors(X, y, patients) == pytest.approx(peer.bse[1:])
