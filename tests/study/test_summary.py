from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from abslope.study.generator import Sample
from abslope.study.settings import Run, Setting
from abslope.study.summary import overall, summarise
from abslope.study.trial import FinishedRun, Score, score_fit


def scored(beta, coef, support):
    x = np.diag([1.0, 1, 1, 1, 2])
    fit = SimpleNamespace(coef_=np.array(coef), support_=np.array(support, dtype=bool))
    return score_fit(fit, Sample(x, x, x @ beta, np.array(beta), 0))


def test_the_four_criteria_by_hand():
    score = scored([3.0, 4, 0, 0, 0], [3.0, 0, 2, 0, 1], [1, 0, 1, 0, 1])
    assert (score.power, score.fdr, score.selected) == (0.5, pytest.approx(2 / 3), 3)
    assert score.beta_error == pytest.approx(np.sqrt(16 + 4 + 1) / 5)
    assert score.prediction_error == pytest.approx(np.sqrt(16 + 4 + 4) / 5)


def test_selection_is_the_support_even_where_other_coefficients_are_not_zero():
    score = scored([3.0, 4, 0, 0, 0], [3.0, 0.1, 0.1, 0, 0], [1, 0, 0, 0, 0])
    assert (score.power, score.fdr) == (0.5, 0)


def test_pure_noise_has_a_false_discovery_rate_and_nothing_else():
    assert scored([0.0] * 5, [0.0] * 5, [0] * 5) == Score(fdr=0.0, selected=0)
    assert scored([0.0] * 5, [1.0, 0, 0, 0, 0], [1, 0, 0, 0, 0]) == Score(fdr=1.0, selected=1)


def test_means_and_standard_errors_within_and_across_settings():
    rates = {0.0: [0.0, 0.5, 0.1, 0.2], 0.5: [0.3, 0.31, 0.29, 0.3], 0.9: [0.0, 0.0, 0.1, 0.0]}
    summaries = summarise(
        FinishedRun(Run("lasso", Setting(rho=rho), replication), Score(fdr=rate, converged=rate < 0.4), 0)
        for rho, values in rates.items()
        for replication, rate in enumerate(values)
    )
    table = np.array(list(rates.values()))
    np.testing.assert_allclose([row.criteria["fdr"].mean for row in summaries], table.mean(axis=1))
    np.testing.assert_allclose([row.criteria["fdr"].se for row in summaries], stats.sem(table, axis=1))
    assert [row.unconverged for row in summaries] == [1, 0, 0]

    (pooled,) = overall(summaries, q=0.1)
    assert pooled.criteria.keys() == {"fdr"}
    assert pooled.criteria["fdr"].mean == pytest.approx(table.mean())
    assert pooled.criteria["fdr"].se == pytest.approx(np.linalg.norm(stats.sem(table, axis=1)) / 3)
    assert (pooled.worst_fdr, pooled.above_q) == (pytest.approx(0.3), 1)
    assert [(row.rho, row.above_q) for row in overall(summaries, 0.1, by_rho=True)] == [
        (0, 0),
        (0.5, 1),
        (0.9, 0),
    ]
