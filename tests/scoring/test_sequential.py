"""The sequential test, against exact distributions and Page's recursion."""

import numpy as np
import pytest
from scipy import stats

from abslope.scoring.sequential import (
    LIMITS,
    current_alarm,
    first_alarm,
    log_likelihood_ratios,
    outcome_scores,
)

LEVEL = np.array([0.9])


@pytest.mark.parametrize(
    ("distribution", "level", "tolerance"),
    [
        (stats.norm(200, 60), 0.9, 1e-3),
        (stats.norm(200, 60), 0.68, 1e-3),
        (stats.gamma(9, scale=25), 0.9, 0.05),
        (stats.gamma(9, scale=25), 0.99, 0.05),
        (stats.lognorm(0.3, scale=200), 0.9, 0.01),
        (stats.lognorm(1, loc=5), 0.9, 0.01),
        (stats.lognorm(0.5), 0.5, 0.01),
        (stats.gumbel_l(95, 3), 0.8, 0.1),
    ],
)
def test_an_answer_s_three_figures_give_the_normal_score(distribution, level, tolerance):
    exact = np.linspace(-2, 2, 41)
    truth = distribution.ppf(stats.norm.cdf(exact))
    scores = outcome_scores(truth, distribution.mean(), *distribution.interval(level), np.array([level]))
    assert scores == pytest.approx(exact, abs=tolerance)


def test_each_chart_adds_a_log_likelihood_ratio():
    scores = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    for terms in log_likelihood_ratios(scores, LEVEL).values():
        assert np.exp(terms).mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_alarm_and_its_start_are_those_of_page_s_recursion(seed):
    rng = np.random.default_rng(seed)
    scores = np.concatenate([rng.normal(size=100), rng.normal(rng.choice([-1, 1]), 1.3, 300)]).clip(-2.5, 2.5)
    found = []
    for code, terms in log_likelihood_ratios(scores, LEVEL).items():
        total, start = 0, 0
        for position, term in enumerate(terms):
            total = max(0, total + term)
            start = start if total else position + 1
            if total >= LIMITS[code]:
                found.append((position, code, start))
                break
    raised = min(found)[0]
    assert first_alarm(scores, LEVEL) == raised and current_alarm(scores[:raised], LEVEL) is None
    alarm = current_alarm(scores[: raised + 1], LEVEL)
    assert (alarm.raised, alarm.code, alarm.start) in found


def test_a_sound_model_seldom_has_an_alarm_and_a_few_wild_values_raise_none():
    years = np.random.default_rng(0).normal(size=(100, 4000)).clip(-2.5, 2.5)
    assert sum(first_alarm(year, LEVEL) is not None for year in years) <= 10
    wild = outcome_scores(np.array([1, 1, 1.0]), 300.0, 290.0, 310.0, LEVEL)
    assert current_alarm(wild, LEVEL) is None


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda z: z - 0.8, "values_lower"),
        (lambda z: z + 0.8, "values_higher"),
        (lambda z: z * 2, "spread_wider"),
    ],
)
def test_an_alarm_names_the_change_and_ends_soon_after_a_repair_however_long_it_lasted(change, code):
    sound = np.random.default_rng(1).normal(size=3200)
    scores = np.concatenate([sound[:500], change(sound[500:3000]), sound[3000:]]).clip(-2.5, 2.5)
    alarm = current_alarm(scores[:3005], LEVEL)
    assert alarm.code == code and abs(alarm.start - 500) <= 20
    assert current_alarm(scores, LEVEL) is None
