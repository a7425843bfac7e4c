"""Do the methods find the truth?"""

import csv

import numpy as np
import pytest

from abslope import ABSLOPE
from abslope.study.generator import simulate
from abslope.study.settings import Setting
from support import data_file


def criteria(runs, setting, **options):
    """Mean power, mean false discovery proportion and median σ."""
    rows = []
    for run in range(runs):
        sample = simulate(Setting(n=100, p=100, **setting), run, seed=7)
        fit, real = ABSLOPE(random_state=run, **options).fit(sample.X, sample.y, warn=False), sample.beta != 0
        found = fit.support_
        rows.append((found[real].mean(), found[~real].sum() / max(found.sum(), 1), fit.sigma_))
    power, false, sigma = np.transpose(rows)
    return power.mean(), false.mean(), np.median(sigma)


def test_power_and_false_discoveries_in_the_papers_main_setting(method):
    power, fdr, sigma = criteria(30, {"k": 10, "signal": 3, "rho": 0.5, "missing": 0.1}, method=method)
    assert power >= 0.95
    assert fdr <= 0.1
    assert sigma == pytest.approx(1, abs=0.15)


def test_the_posterior_holds_false_discoveries_where_slobe_does_not():
    setting = {"k": 10, "signal": 2, "rho": 0.9, "missing": 0.1}
    power, fdr, _ = criteria(20, setting, method="posterior")
    assert power > 0.2
    assert fdr <= 0.12
    assert criteria(20, setting)[1] > 0.2


def test_the_plug_in_underestimates_sigma():
    setting = {"k": 10, "signal": 3, "rho": 0.0, "missing": 0.2}
    assert criteria(10, setting, expectation="plug-in")[2] < 0.7 < criteria(10, setting)[2]


@pytest.mark.parametrize("start", ["mean", "pca"])
def test_the_papers_starts(start):
    power, fdr, _ = criteria(8, {"k": 5, "signal": 3, "rho": 0.5, "missing": 0.1}, start=start)
    assert power >= 0.9
    assert fdr <= 0.15


@pytest.mark.parametrize(
    ("n", "p", "share", "tails", "tolerance"),
    [
        (8000, 1, 0.5, False, 0.06),
        (8000, 2, 0.7, False, 0.1),
        (8000, 3, 0.5, True, 0.08),
        (700, 80, 0.4, False, 0.15),
    ],
)
def test_missingness_that_depends_on_the_target(method, n, p, share, tails, tolerance):
    rng = np.random.default_rng(0)
    x = 1 + rng.standard_normal((n, p))
    y = 3 + 2 * x[:, 0] + rng.standard_normal(n)
    score = np.abs(y - 5) if tails else y
    x[score > np.quantile(score, 1 - share), 0] = np.nan
    fit = ABSLOPE(method=method, random_state=0).fit(x, y)
    assert (fit.coef_[0], fit.intercept_, fit.sigma_) == pytest.approx((2, 3, 1), abs=tolerance)
    assert fit.mean_[0] == pytest.approx(1, abs=tolerance)


def test_saem_keeps_its_path_and_selects_by_the_average(table):
    x, y, _ = table()
    fit = ABSLOPE(method="saem", random_state=0).fit(x * 100, y)
    assert fit.trace_.beta.shape == (fit.n_iter_, 8)
    assert fit.trace_.beta[-1, :3] == pytest.approx(fit.coef_[:3], rel=0.1)
    assert fit.trace_.sigma[-1] == pytest.approx(fit.sigma_)
    steps = np.abs(np.diff(fit.trace_.sigma))
    assert steps[-10:].mean() < steps[:19].mean() / 5
    assert np.array_equal(fit.support_, fit.inclusion_probability_ > 0.5)


def test_real_patients_with_entry_errors():
    with data_file("physionet2012.csv").open() as file:
        names, *rows = csv.reader(file)
    values = np.array([[float(cell or "nan") for cell in row] for row in rows])
    x, y, errors = values[:, 1:], values[:, 0], []
    for fold in range(5):
        held = np.arange(len(y)) % 5 == fold
        fit = ABSLOPE().fit(x[~held], y[~held])
        assert fit.converged_
        assert fit.support_[names.index("WBC") - 1]
        errors.extend(fit.predict(x[held]) - y[held])
    assert np.sqrt(np.mean(np.square(errors))) < 0.95 * y.std()
