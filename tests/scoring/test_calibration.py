"""The test of calibration and the paired difference in skill, against closed forms and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import d2_log_loss_score

from abslope.scoring.calibration import Tolerance, calibration_problems, check_calibration
from abslope.scoring.metrics import AnsweredRows
from abslope.scoring.uncertainty import PatientPool

ALL = Tolerance(bias=0.1, coverage=0.03, risk=0.2, slope=0.2)
EXACT = Tolerance(bias=0, coverage=0, risk=0, slope=0, standard_errors=1.96)


def answers(rows=2000, seed=0, shift=0.0, sd=50.0, blur=0.0):
    """The truth has an SD of 50 about its mean. The model is off by `shift` and `blur`, and believes `sd`."""
    rng = np.random.default_rng(seed)
    mean = rng.normal(200, 40, rows)
    y, prediction = rng.normal(mean, 50), mean + shift + blur * rng.normal(size=rows)
    ends = prediction[:, None] + 1.645 * sd * np.array([-1, 1])
    risks = stats.norm.cdf([120, 160], prediction[:, None], sd)
    return AnsweredRows.of(PatientPool.of(rows), y, prediction, {0.9: ends}, (120, 160), risks)


@pytest.mark.parametrize(
    ("fault", "signs"),
    [
        ({}, {}),
        ({"shift": 20}, {"bias": -1, "risk": 1}),
        ({"sd": 35}, {"coverage": -1, "risk": 1, "slope": -1}),
        ({"sd": 90}, {"coverage": 1, "risk": -1, "slope": 1}),
    ],
)
def test_each_fault_is_found_with_its_direction(fault, signs):
    found = calibration_problems(answers(6000, **fault), ALL)
    assert {check.kind: np.sign(check.gap) for check in found} == signs


def test_without_tolerances_each_check_fails_a_calibrated_model_about_once_in_twenty():
    off = np.mean(
        [[c.off for c in check_calibration(answers(500, seed), EXACT)] for seed in range(300)], axis=0
    )
    assert len(off) == 6
    assert np.all((off > 0.015) & (off < 0.085))


def test_the_tolerances_decide():
    rows = answers(shift=12)
    [check] = check_calibration(rows, Tolerance(bias=0.2))
    assert check.standard_error == pytest.approx(stats.sem(rows.y - rows.prediction))
    assert not check.off
    assert calibration_problems(rows, Tolerance(bias=0.2, additive=False))
    assert not calibration_problems(answers(sd=90), Tolerance(coverage=0.03, over_coverage=0.1))
    assert calibration_problems(answers(sd=35), Tolerance(coverage=0.03, over_coverage=0.5))


def test_no_event_where_few_were_expected_is_no_evidence_and_copies_add_none():
    rows = replace(answers(300), risks=np.full((300, 2), 0.005), thresholds=(-100, -200))
    copies = rows.take(np.tile(np.arange(300), 20))
    once, again = (check_calibration(each, Tolerance(risk=0))[0] for each in (rows, copies))
    assert once.standard_error == pytest.approx(stats.binom.std(300, 0.005))
    assert again.standard_error == pytest.approx(20 * once.standard_error)
    assert not once.off
    assert not again.off


def test_rows_without_an_interval_or_a_risk_are_left_out_of_that_check():
    rows = answers()
    rows.intervals[0.9][:500], rows.risks[:1500, 0], rows.risks[:, 1] = np.nan, np.nan, np.nan
    assert [(c.kind, c.rows, c.off) for c in check_calibration(rows, ALL)] == [
        ("bias", 2000, False),
        ("coverage", 1500, False),
        ("risk", 500, False),
        ("slope", 500, False),
    ]
    assert check_calibration(rows.take(np.zeros(2000, bool)), ALL) == []


def test_the_paired_difference_in_skill_equals_scikit_learns_with_the_bootstraps_interval():
    sharp, blurred = answers(1000), answers(1000, blur=25)
    skills = [
        np.mean([100 * d2_log_loss_score(*pair) for pair in zip(each.events.T, each.risks.T, strict=True)])
        for each in (sharp, blurred)
    ]
    found = sharp.skill_difference(blurred)
    assert (sharp.mean_skill(), found.value) == pytest.approx((skills[0], skills[0] - skills[1]))
    draws = np.random.default_rng(1).integers(1000, size=(400, 1000))
    spread = np.std([sharp.take(rows).mean_skill() - blurred.take(rows).mean_skill() for rows in draws])
    assert found.upper - found.value == pytest.approx(1.96 * spread, rel=0.1)
    assert sharp.skill_difference(blurred.at(())) is None
    with pytest.raises(ValueError, match="same rows"):
        sharp.skill_difference(answers(1000, seed=1))
