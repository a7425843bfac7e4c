"""Intervals, probabilities and the summary, against statsmodels and against simulated truths."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from abslope import ABSLOPE, InputError
from support import ROOT, data_file, oracle


def test_strong_effects_on_a_complete_table_agree_with_statsmodels(method, table):
    sm = oracle("statsmodels.api")
    x, y, _ = table(300, 10, missing=0)
    x = (x + 3) * np.geomspace(0.01, 100, 10)
    fit, ols = ABSLOPE(method=method, random_state=0).fit(x, y), sm.OLS(y, sm.add_constant(x[:, :3])).fit()
    frame = fit.summary().to_frame()[:3]
    assert np.abs((fit.coef_interval()[:3] - ols.conf_int()[1:]) / ols.bse[1:, None]).max() < 0.25
    assert frame["std_error"].to_numpy() == pytest.approx(ols.bse[1:], rel=0.05)
    theirs = ols.get_prediction(sm.add_constant(x[:, :3])).conf_int(obs=True, alpha=0.1)
    assert np.abs(fit.predict_interval(x) - theirs).mean() < 0.06


def test_with_every_column_always_in_it_is_least_squares(table):
    sm = oracle("statsmodels.api")
    x, y, _ = table(25, 4, missing=0)
    fit, ols = ABSLOPE(always=range(4)).fit(x + 2, y), sm.OLS(y, sm.add_constant(x + 2)).fit()
    assert fit.coef_interval(0.9) == pytest.approx(ols.conf_int(0.1)[1:], abs=2e-3)
    assert fit.posterior().intercept() == pytest.approx(
        (ols.params[0], ols.bse[0], *ols.conf_int()[0]), abs=5e-3
    )
    assert fit.posterior().sigma == pytest.approx(ols.scale**0.5, rel=1e-3)
    assert fit.predict_interval(x + 2) == pytest.approx(ols.get_prediction().conf_int(True, 0.1), abs=5e-3)


def test_intervals_cover_with_real_covariates_gaps_and_skewed_noise():
    frame = pd.read_csv(data_file("physionet2012.csv")).drop(columns="Platelet")
    frame = frame.loc[:, frame.isna().mean() < 0.1].dropna()
    real, rng, held = (
        frame.clip(*frame.quantile([0.005, 0.995]).to_numpy(), axis=1),
        np.random.default_rng(0),
        [],
    )
    real = ((real - real.mean()) / real.std()).to_numpy()
    for _ in range(60):
        x, beta = real[rng.choice(len(real), 800, replace=False)], np.zeros(real.shape[1])
        beta[rng.choice(len(beta), 5, replace=False)] = rng.choice([-0.25, 0.25], 5)
        y = x @ beta + rng.gamma(2, 0.5**0.5, len(x))
        lower, upper = ABSLOPE().fit(np.where(rng.random(x.shape) < 0.2, np.nan, x), y).coef_interval().T
        held.extend(((lower <= beta) & (beta <= upper))[beta != 0])
    assert 0.91 <= np.mean(held) <= 0.985


def test_intervals_allow_for_small_effects_that_escape_selection():
    rng, n, held = np.random.default_rng(0), 400, []
    for _ in range(30):
        x = rng.standard_normal((n, 16))
        x[:, 4:] += np.repeat(x[:, :4], 3, axis=1) * 0.7
        beta = np.r_[np.full(4, 0.6), rng.normal(0, 1.5 / n**0.5, 12)]
        lower, upper = ABSLOPE().fit(x, x @ beta + rng.standard_normal(n)).coef_interval().T
        held.extend(((lower <= beta) & (beta <= upper))[:4])
    assert np.mean(held) >= 0.85


def test_predictive_intervals_widen_with_the_gaps_and_cover_either_way(table):
    x, y, _ = table(6000, 12, missing=0.3)
    fit = ABSLOPE().fit(x[:500], y[:500])
    lower, upper = fit.predict_interval(x[500:], level=0.8).T
    held, gaps = (lower < y[500:]) & (y[500:] < upper), np.isnan(x[500:, :3]).sum(axis=1)
    assert (lower + upper) / 2 == pytest.approx(fit.predict(x[500:]))
    assert (upper - lower)[gaps >= 2].mean() > 1.5 * (upper - lower)[gaps == 0].mean()
    assert (held[gaps == 0].mean(), held[gaps >= 2].mean()) == pytest.approx((0.8, 0.8), abs=0.04)


def test_probabilities_are_calibrated_and_sets_cover():
    rng, p, chances, truths, sets = np.random.default_rng(0), 20, [], [], []
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p))))
    for _ in range(120):
        x, real = rng.standard_normal((150, p)) @ root.T, rng.random(p) < 0.12
        y = x @ (real * rng.choice([-1, 1], p) * rng.uniform(0.4, 0.7, p)) + rng.standard_normal(150)
        posterior = ABSLOPE().fit(np.where(rng.random(x.shape) < 0.2, np.nan, x), y, warn=False).posterior()
        chances.extend(posterior.inclusion_probability)
        truths.extend(real)
        sets += [(real[list(found.columns)].any(), len(found.columns)) for found in posterior.credible_sets()]
    chances, truths, (held, sizes) = np.array(chances), np.array(truths), np.transpose(sets)
    for low, high in ((0, 0.1), (0.1, 0.4), (0.4, 0.8), (0.8, 1.01)):
        band = (chances >= low) & (chances < high)
        assert truths[band].mean() == pytest.approx(chances[band].mean(), abs=0.01 + 1.2 / band.sum() ** 0.5)
    assert (sizes > 1).sum() > 40
    assert held[sizes > 1].mean() >= 0.88


@pytest.fixture
def named_fit(table):
    x, y, _ = table(300, 40, rho=0)
    x[:, 3] = x[:, 2] + 0.01 * np.random.default_rng(1).standard_normal(300)
    frame = pd.DataFrame(x).add_prefix("v").rename(columns={"v0": "<b>$a^$\x1b", "v39": "age"})
    frame = frame.assign(v38=1.0, v1=frame["v1"] * 1e9)
    return ABSLOPE(always=["age"]).fit(frame, pd.Series(y, name="count"), warn=False)


def test_the_printed_summary(named_fit):
    text, frame = str(named_fit.summary()), named_fit.summary().to_frame()
    for part in (
        "regression of count",
        "300 rows",
        "[2.5%",
        "At least one of v2, v3 ",
        "Not shown: 3",
        "v38",
    ):
        assert part in text
    assert re.search(r"\nage .* always\n", text)
    assert "\x1b" not in text
    assert max(map(len, text.splitlines())) <= 100
    printed = re.search(r"\nv1 +(\S+) +(\S+) +(\S+) +(\S+) +>0.99 .* selected", text).groups()
    assert list(map(float, printed)) == pytest.approx(frame.loc["v1"].iloc[:4].tolist(), rel=1e-3, abs=0)


def test_the_summary_as_a_frame_a_page_and_a_plot(named_fit, tmp_path):
    summary = named_fit.summary(0.8)
    frame = summary.to_frame()
    assert list(frame.index) == named_fit.term_names_
    assert np.array_equal(frame[["lower", "upper"]], named_fit.coef_interval(0.8))
    assert frame.loc["v2", "credible_set"] == frame.loc["v3", "credible_set"] > 0
    assert frame.loc["age", ["selected", "always"]].tolist() == [False, True]
    assert summary.to_frame("polars")["coef"].to_list() == named_fit.coef_.tolist()
    page = ElementTree.fromstring(summary._repr_html_().replace("<br>", "<br/>"))
    assert [row[0].text for row in page.iter("tr")][1:3] == ["(intercept)", r"<b>$a^$\x1b"]
    drawing = summary.plot(tmp_path / "effects.png")
    drawing.savefig(tmp_path / "again.svg")
    assert (tmp_path / "effects.png").read_bytes().startswith(b"\x89PNG")
    assert drawing.axes[0].collections[1].get_offsets()[:2, 0].tolist() == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize("columns", [np.ones((30, 2)), np.random.default_rng(0).standard_normal((30, 50))])
def test_a_fit_that_finds_nothing_has_a_summary_too(columns, method):
    y = np.random.default_rng(1).standard_normal(30)
    fit = ABSLOPE(method=method, random_state=0).fit(columns, y, warn=False)
    assert f"0 of {columns.shape[1]} terms selected" in str(fit.summary())
    assert fit.summary().plot().axes
    assert np.diff(fit.predict_interval(columns)).mean() == pytest.approx(3.4 * y.std(ddof=1), rel=0.2)


@pytest.mark.parametrize("level", [95, 0, "0.9", None])
def test_a_bad_level_is_refused(table, level):
    x, y, _ = table()
    fit = ABSLOPE().fit(x, y)
    for ask in (fit.coef_interval, fit.summary, lambda level: fit.predict_interval(x, level)):
        with pytest.raises(InputError, match="level must lie"):
            ask(level)


def test_the_worked_example(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "statistician.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page, re.DOTALL):
        words = [re.findall(r"[A-Za-z]{2,}", text) for text in (shown, printed)]
        assert " ".join(words[0]) in " ".join(words[1])
    assert {"effects.png", "effects.csv", "model.json", "report.html"} <= {f.name for f in tmp_path.iterdir()}
