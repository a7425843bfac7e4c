"""The figures of `validate` and of the ledger, against scikit-learn, statsmodels and dcurves."""

import subprocess
import sys

import msgspec
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit
from sklearn import metrics

from abslope.evaluation.performance import Performance, measure_performance
from abslope.scoring.metrics import DECISION_RISKS, _risk_curve, decision_curve, score_cut_off
from abslope.scoring.uncertainty import PatientPool, student_quantile


def answers(rows=3000, seed=0, shift=0.0, sd=50.0):
    """The truth has an SD of 50 about the prediction; the model believes `sd`."""
    rng = np.random.default_rng(seed)
    prediction = rng.normal(200, 40, rows)
    return {
        "truth": rng.normal(prediction + shift, 50),
        "prediction": prediction,
        "lower": prediction - 1.645 * sd,
        "upper": prediction + 1.645 * sd,
        "level": 0.9,
        "risks": {"120": stats.norm.cdf(120, prediction, sd).round(3).clip(0.001, 0.999)},
    }


def test_the_figures_equal_scikit_learns():
    given = answers(shift=-10)
    found, truth, risks = measure_performance(**given), given["truth"], given["risks"]["120"]
    below, events = found.thresholds["120"], truth < 120
    assert found.rmse == pytest.approx(metrics.root_mean_squared_error(truth, given["prediction"]))
    assert found.bias == pytest.approx(10, abs=2)
    assert found.bias_ci == pytest.approx(stats.ttest_rel(given["prediction"], truth).confidence_interval())
    assert found.explained == pytest.approx(metrics.r2_score(truth, given["prediction"]))
    assert found.coverage == {"0.9": np.mean(abs(truth - given["prediction"]) <= 1.645 * 50)}
    assert (below.expected, below.observed) == (pytest.approx(risks.sum()), events.sum())
    assert below.auc == pytest.approx(metrics.roc_auc_score(events, risks))
    assert below.brier == pytest.approx(metrics.brier_score_loss(events, risks))
    assert below.skill == pytest.approx(100 * metrics.d2_log_loss_score(events, risks))


@pytest.mark.parametrize(("shift", "sd"), [(0, 50), (-40, 15), (30, 200), (-130, 50)])
@pytest.mark.parametrize("repeats", [1, 3])
def test_slope_and_intercept_equal_statsmodels(shift, sd, repeats):
    given, patients = answers(shift=shift, sd=sd), np.arange(3000) // repeats
    found = measure_performance(**given, patients=patients).thresholds["120"]
    events, log_odds = 1.0 * (given["truth"] < 120), logit(given["risks"]["120"])
    for design, offset, value, ends in [
        (sm.add_constant(log_odds), None, found.slope, found.slope_ci),
        (np.ones((3000, 1)), log_odds, found.intercept, found.intercept_ci),
    ]:
        model = sm.GLM(events, design, sm.families.Binomial(), offset=offset)
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": patients})
        assert value == pytest.approx(fit.params[-1], abs=1e-6)
        assert ends[1] - value == pytest.approx(1.96 * fit.bse[-1], rel=0.003)


def test_the_risk_curve_gives_the_sickest_points_of_their_own():
    rng = np.random.default_rng(0)
    risks = np.r_[rng.uniform(0, 0.02, 4850), rng.uniform(0.2, 0.8, 150)]
    curve = _risk_curve(PatientPool.of(5000), rng.random(5000) < risks, risks)
    sickest = [point for point in curve if point.predicted > 0.3]
    assert len(sickest) >= 3
    assert all(abs(point.observed.value - point.predicted) < 0.2 for point in sickest)


def test_the_decision_curve_equals_dcurves():
    from dcurves import dca

    given = answers()
    frame = pd.DataFrame({"low": given["truth"] < 120, "risk": given["risks"]["120"]})
    theirs = dca(data=frame, outcome="low", modelnames=["risk"], thresholds=DECISION_RISKS.tolist())
    ours = decision_curve(frame["low"].to_numpy(), frame["risk"].to_numpy())
    for name, field in [("risk", "model"), ("all", "flag_all")]:
        expected = theirs[theirs["model"] == name]["net_benefit"].tolist()
        assert [getattr(point, field) for point in ours] == pytest.approx(expected, abs=1e-12)


def test_a_cut_off_equals_the_confusion_matrix():
    given = answers()
    events, risks = given["truth"] < 120, given["risks"]["120"]
    found, flagged = score_cut_off(PatientPool.of(3000), events, risks, 0.1), risks >= 0.1
    precision, recall, _, _ = metrics.precision_recall_fscore_support(events, flagged)
    assert [found.specificity.value, found.sensitivity.value] == pytest.approx(recall)
    assert [found.negative_predictive_value.value, found.positive_predictive_value.value] == pytest.approx(
        precision
    )
    assert score_cut_off(PatientPool.of(3000), events, risks, 0.9999).positive_predictive_value is None


def test_the_intervals_hold_what_a_large_sample_gives():
    large = measure_performance(**answers(300_000, seed=999, sd=45)).thresholds["120"]
    small = [measure_performance(**answers(800, seed, sd=45)).thresholds["120"] for seed in range(200)]
    for name in ("ratio", "auc", "brier", "skill", "slope", "intercept"):
        lower, upper = np.array([getattr(each, f"{name}_ci") for each in small]).T
        assert 0.9 <= np.mean((lower <= getattr(large, name)) & (getattr(large, name) <= upper)) <= 0.99, name


def test_copies_of_a_patient_do_not_narrow_an_interval():
    given, rows = answers(500), np.arange(2000) % 500
    copied = {key: value[rows] for key, value in given.items() if key not in ("level", "risks")}
    once = measure_performance(**given)
    again = measure_performance(
        **copied, level=0.9, risks={"120": given["risks"]["120"][rows]}, patients=7 * rows
    )
    assert (again.rows, again.patients) == (2000, 500)
    assert again.rmse_ci == pytest.approx(once.rmse_ci)
    assert again.thresholds["120"].auc_ci == pytest.approx(once.thresholds["120"].auc_ci)
    assert again.thresholds["120"].too_few_events


def test_levels_and_risks_may_differ_from_row_to_row():
    given, odd = answers(), np.arange(3000) % 2 == 1
    given["upper"][odd], given["risks"]["120"][odd] = -np.finfo(np.float32).max, np.nan
    given["risks"]["50"] = np.full(3000, np.nan)
    found = measure_performance(**given | {"level": np.where(odd, 0.5, 0.9)})
    assert found.coverage == {"0.5": 0, "0.9": pytest.approx(0.9, abs=0.02)}
    assert list(found.thresholds) == ["120"]
    assert found.thresholds["120"].observed == np.sum(given["truth"][~odd] < 120)


def test_cautions_name_what_is_off_and_nothing_else():
    assert measure_performance(**answers()).cautions == []
    cautions = " ".join(measure_performance(**answers(shift=-40, sd=25)).cautions)
    for words in ("too high.", "90% interval was too narrow", "ran too low", "too extreme"):
        assert words in cautions
    few = measure_performance(**answers(20))
    assert (few.thresholds["120"].auc, few.thresholds["120"].too_few_events) == (None, True)
    assert "Too few events to judge" in " ".join(few.cautions)


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([-800, -9, -1, 0, 3, 800])), max_size=40))
def test_any_answers_give_finite_figures(pairs):
    truth, log_odds = np.array(pairs, dtype=np.float64).reshape(-1, 2).T
    found = measure_performance(truth, log_odds, truth - 1, log_odds, 0.9, {"0.5": expit(log_odds)})
    # NaN and infinity are encoded as null, which would not come back equal.
    assert msgspec.json.decode(msgspec.json.encode(found), type=Performance) == found


def test_students_quantile():
    freedom = [*range(1, 40), 10**3, 10**7]
    assert list(map(student_quantile, freedom)) == pytest.approx(stats.t.ppf(0.975, freedom), rel=5e-4)


def test_a_server_can_score_without_the_heavy_libraries():
    heavy = {"scipy", "sklearn", "numba", "matplotlib", "jinja2", "pandas"}
    program = f"import sys, abslope.evaluation.performance; sys.exit(len({heavy} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_one_patient_gives_figures_without_intervals_of_no_width():
    found = measure_performance(**answers(1))
    assert found.rmse > 0
    assert (found.rmse_ci, found.bias_ci, found.thresholds["120"].brier_ci) == (None, None, None)
