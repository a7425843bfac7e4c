"""Evidence against brute force, and the next input against quadrature and real outcomes."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import stats

import abslope
from abslope.model import explanation
from abslope.model.document import ColumnCoding
from abslope.model.file import encode_document
from toys import NAMES, model_of, toeplitz

SHOCK = {"Age": 50, "HR": 130, "SBP": 55, "DBP": 35, "Lactate": 6, "Temp": 35, "VE": 1500, "RBC": 1}
SHOCK |= {"Hb": 9, "Hb.amb": 12, "Time.amb": 60, "HR.amb": 120, "SBP.amb": 50, "DBP.amb": 30, "SBP.min": 40}


def effects(answer):
    return {tuple(one.names): one.effect for one in answer.evidence}


def test_evidence_is_the_average_over_every_order_of_the_groups(new_model):
    groups = [("Age",), ("HR", "SBP", "DBP"), ("Lactate",), ("Hb", "Hb.amb")]
    record = SHOCK | {"SBP": 65}

    def worth(some):
        return new_model.predict({name: record[name] for group in some for name in group}).prediction

    orders = list(permutations(groups))
    expected = {
        group: np.mean([worth(o[: o.index(group) + 1]) - worth(o[: o.index(group)]) for o in orders])
        for group in groups
    }
    answer = new_model.predict({name: record[name] for group in groups for name in group}, explain=True)
    assert effects(answer) == pytest.approx(expected)
    sizes = [abs(one.effect) for one in answer.evidence]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize("name", ["demo_model", "linear_model", "released_model", "products_model"])
@settings(max_examples=20)
@given(order=st.permutations(list(SHOCK)), count=st.integers(0, len(SHOCK)), seed=st.integers(0, 3))
def test_evidence_divides_the_change_among_the_values_that_count(request, name, order, count, seed):
    model, record = request.getfixturevalue(name), {each: SHOCK[each] for each in order[:count]}
    answer, backwards = model.predict([record, dict(reversed(record.items()))], explain=True, seed=seed)
    empty, plain = model.predict([{}, record], seed=seed)
    assert sum(effects(answer).values()) == pytest.approx(answer.prediction - empty.prediction, abs=1e-6)
    named = [each for one in answer.evidence for each in one.names]
    assert sorted(named + [unused.name for unused in answer.unused]) == sorted(record)
    assert answer == backwards
    assert (plain.prediction, plain.warnings, plain.evidence) == (answer.prediction, answer.warnings, None)
    gains = [one.gain for one in answer.next]
    assert gains == sorted(gains, reverse=True)
    assert record.keys().isdisjoint(one.name for one in answer.next)


def test_a_racing_pulse_is_not_shown_as_protective(new_model):
    [(names, effect)] = effects(new_model.predict({"HR": 140, "SBP": 80}, explain=True)).items()
    assert names == ("HR", "SBP")
    assert effect < -20


def test_sampled_evidence_is_near_the_exact_one(new_model, monkeypatch):
    record = SHOCK | {"RBC": None}
    sampled = effects(new_model.predict(record, explain=True))
    assert len(sampled) > explanation.MAX_EXACT_GROUPS
    monkeypatch.setattr(explanation, "MAX_EXACT_GROUPS", 9)
    monkeypatch.setattr(explanation, "shapley_design", explanation.shapley_design.__wrapped__)
    exact = effects(new_model.predict(record, explain=True))
    assert sampled != exact
    assert sampled == pytest.approx(exact, abs=0.05 * sum(map(abs, exact.values())))


@pytest.mark.parametrize("players", [2, 7, 8, 32])
def test_effects_of_one_or_two_players_are_divided_exactly(players):
    rng = np.random.default_rng(players)
    alone, together = rng.standard_normal(players), np.triu(rng.standard_normal((players, players)), 1)
    members, weights = explanation.shapley_design(players)
    worths = members @ alone + np.einsum("ci,ij,cj->c", members, together, members)
    assert weights @ worths == pytest.approx(alone + (together + together.T).sum(axis=1) / 2)


def test_groups_past_the_limit_are_pooled_and_the_stated_work_holds(monkeypatch):
    monkeypatch.setattr(explanation, "MAX_GROUPS", 9)
    model, rows = model_of((np.eye(12) + 1) / 2, {(0,): 1.0, (10,): 2.0}), []
    forecast = model.marginalisation.forecast
    monkeypatch.setattr(
        model.marginalisation,
        "forecast",
        lambda e, options: rows.append(len(e.values)) or forecast(e, options),
    )
    answer = model.predict(dict.fromkeys(NAMES[1:12], 1.0), explain=True, method="exact")
    assert sorted(map(len, effects(answer))) == [1] * 8 + [3]
    assert ("k",) in effects(answer)
    assert sum(effects(answer).values()) == pytest.approx(answer.prediction - 10)
    assert 50 < sum(rows) <= model.explanation_rows
    rows.clear()
    model.predict({"b": 1})
    assert rows == [1]


@pytest.mark.parametrize("thresholds", [(8.0, 11.0), ()])
def test_a_gain_is_the_mutual_information(thresholds):
    covariance, beta = toeplitz(3, 0.5), np.array([2.0, 0.0, 0.5])
    document = model_of(covariance, {(0,): 2.0, (2,): 0.5}, thresholds=thresholds).document
    regression = replace(document.regression, codings=(ColumnCoding((-5.0, 5.0), (-5.0, 5.0)),) * 3)
    model = abslope.Model(encode_document(replace(document, regression=regression)))
    gains = {one.name: one.gain for one in model.predict({}, explain=True, method="exact").next}
    scores, whole = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), 1 + beta @ covariance @ beta
    for name, slope in zip("abc", covariance @ beta, strict=True):
        risks = stats.norm.cdf(np.array(thresholds)[:, None], 10 + slope * scores, np.sqrt(whole - slope**2))
        expected = np.log(whole / (whole - slope**2)) / 2
        if thresholds:
            before, after = stats.bernoulli.entropy(risks.mean(axis=1)), stats.bernoulli.entropy(risks)
            expected = before.mean() - after.mean()
        assert gains[name] == pytest.approx(expected, rel=0.15)


def test_every_missing_input_is_ranked_by_what_it_would_fill_in(linear_model):
    gains = {one.name: one.gain for one in linear_model.predict({"Hb.amb": 12}, explain=True).next}
    assert len(gains) == len(linear_model.schema.inputs) - 1
    assert gains["Hb"] == gains["Delta.hemo"] > 0
    assert gains["SBP.amb"] == gains["SBP.min"] > 0
    assert {one.name: one.gain for one in linear_model.predict({}, explain=True).next}["Hb"] == 0


def test_nothing_more_tells_once_every_selected_variable_is_known(linear_model):
    ranked = linear_model.predict(SHOCK | {"Temp": None}, explain=True).next
    assert [(one.name, one.gain) for one in ranked] == [("Temp", 0)]


def test_revealing_the_first_choice_lowers_the_log_loss_more_than_a_random_input(demo_model):
    cohort, rng = abslope.synthetic_cohort(20_000, seed=1), np.random.default_rng(0)
    names, thresholds = [v.name for v in cohort.schema.variables], np.array(cohort.schema.thresholds)

    def advantage(row):
        measured = {name: x for name, x in zip(names, cohort.X[row].tolist(), strict=True) if x == x}
        record = {name: measured[name] for name in measured if rng.random() < 0.2}
        ranked = [one.name for one in demo_model.predict(record, explain=True).next if one.name in measured]
        answers = demo_model.predict([record | {name: measured[name]} for name in ranked])
        risks = np.array([list(answer.risk_below.values()) for answer in answers])
        losses = -np.log(np.where(cohort.y[row] < thresholds, risks, 1 - risks)).mean(axis=1)
        return losses.mean() - losses[0]  # the mean is what a random choice loses

    # Low counts are rare and decide the loss, so each band is sampled apart and weighed by its share.
    bands, mean, variance = thresholds.searchsorted(cohort.y, side="right"), 0.0, 0.0
    for band, size in enumerate((70, 70, 110, 250)):
        found, share = list(map(advantage, np.flatnonzero(bands == band)[:size])), np.mean(bands == band)
        mean, variance = mean + share * np.mean(found), variance + (share * stats.sem(found)) ** 2
    assert mean > np.sqrt(variance)
