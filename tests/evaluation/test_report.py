"""What the report says, what it must never hold, and how it stands in a browser."""

import base64
import re
from xml.etree import ElementTree

import msgspec
import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from abslope.evaluation.notation import after_number, number
from abslope.evaluation.report.page import render_report, write_report
from abslope.evaluation.run import evaluate
from abslope.evaluation.verdict import judge
from abslope.scoring.uncertainty import IntervalEstimate


@pytest.fixture(scope="module")
def page(ward):
    return render_report(ward.result, ward.dataset.schema, "<em>ward</em>.csv")


def figure_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return ["|".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


def test_users_text_stays_text_in_the_figures(page):
    texts = figure_texts(page)
    assert sum("|<b>x</b>|" in text for text in texts) == 2
    assert any("|<i>$a$</i>|" in text and "$\\nosuch$ <u>|" in text for text in texts)


def test_no_cell_reaches_the_report_or_the_json(ward, page):
    assert any("987654" in notice for notice in ward.dataset.notices)
    prose = re.sub(r'src="[^"]*"', "", page) + "".join(figure_texts(page))
    document = msgspec.json.encode(ward.result).decode()
    for text in (prose, document):
        assert not re.search(r"\b987,?654", text)
        assert "PATIENT-" not in text
        written = set(re.findall(r"\d+\.\d+", text))
        assert not written & {str(cell) for column in ward.columns.values() for cell in column}
    assert "4.82" not in prose
    assert "1 row without" in prose


def test_the_synthetic_mark_is_on_screen_on_paper_and_on_every_figure(ward, page):
    marked = render_report(replace(ward.result, synthetic=True), ward.dataset.schema, "cohort.csv")
    for place in ("<title>SYNTHETIC", '@top-center { content: "SYNTHETIC', "<strong>SYNTHETIC"):
        assert place in marked
    assert all("SYNTHETIC" in text for text in figure_texts(marked))
    assert "SYNTHETIC" not in page + "".join(figure_texts(page))


def test_in_a_browser(page, tab, audit, tmp_path):
    path, requests = tmp_path / "report.html", []
    path.write_text(page, encoding="utf-8")
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert tab.locator("script, b, i, u, em").count() == 0
    assert (
        tab.locator("h2")
        .first.inner_text()
        .startswith("The model explains much of the variation in <i>$a$</i>")
    )
    assert "age × <b>x</b>" in tab.locator("#stability").inner_text()
    assert set(tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)")) == {True}
    assert tab.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    items = " ".join(tab.locator("#tripod th strong").all_inner_texts())
    assert set(map(int, re.findall(r"\d+", items))) == set(range(1, 28))
    tab.set_viewport_size({"width": 390, "height": 800})
    audit()


@pytest.mark.parametrize(
    ("explained", "words"),
    [
        (None, "no better than the mean"),
        (IntervalEstimate(-0.02, -0.1, 0.05), "no better than the mean"),
        (IntervalEstimate(0.3, -0.1, 0.5), "has not been shown"),
        (IntervalEstimate(0.12, 0.09, 0.15), "explains little"),
        (IntervalEstimate(0.4, 0.3, 0.5), "a modest part"),
    ],
)
def test_the_headline_claims_no_more_than_the_interval_allows(ward, explained, words):
    assert words in judge(replace(ward.result, explained=explained, risks=[])).headline


def test_risks_that_rank_lead_the_headline_though_little_is_explained(ward):
    def headline(auc):
        risks = [replace(risk, auc=risk.auc and auc) for risk in ward.result.risks]
        return judge(replace(ward.result, risks=risks, explained=IntervalEstimate(0.05, -0.1, 0.2))).headline

    assert headline(IntervalEstimate(0.8, 0.7, 0.9)).startswith(
        "The model’s risks rank patients well (AUC 0.80"
    )
    assert "rank patients weakly" in headline(IntervalEstimate(0.65, 0.6, 0.7))
    assert "has not been shown" in headline(IntervalEstimate(0.65, 0.45, 0.8))


def test_figures_keep_the_precision_of_their_scale():
    assert [number(1234.56), number(0.001234), number(-0.01, 65, "+")] == ["1,235", "0.00123", "+0.0"]
    assert [after_number(""), after_number("mL")] == ["", " mL"]
    assert after_number("10^9/L").split() == ["×", "10⁹/L"]


def test_python_evaluates_a_file_and_writes_the_same_page(ward, tmp_path):
    said = []
    options = {"splits": 2, "competitors": "bic", "compare_interactions": False, "subgroups": "site"}
    result = evaluate(
        ward.table, schema=ward.schema, transform="none", q=0.2, progress=said.append, n_jobs=1, **options
    )
    assert [each.name for each in result.methods] == ["slobe", "bic", "mean"]
    assert (result.model.training.q, result.subgroups[0].by) == (0.2, "site")
    assert said[0].startswith("note: ")
    assert said[-1] == "7 of 7 fits done"
    assert len(repr(result)) < 110
    write_report(result, tmp_path / "report.html", source="ward.csv")
    assert (tmp_path / "report.html").read_text("utf-8") == render_report(
        result, ward.dataset.schema, "ward.csv"
    )


def test_columns_that_cannot_be_told_apart_share_a_credible_set():
    rng = np.random.default_rng(0)
    cause, first, second, noise = rng.normal(size=(4, 300))
    frame = pd.DataFrame(
        {"left": cause + 0.02 * first, "right": cause + 0.02 * second, "y": cause + 2 * noise}
    )
    result = evaluate(frame, target="y", transform="none", splits=1, competitors=(), n_jobs=1, progress=print)
    page, chances = render_report(result, result.schema, "twins.csv"), result.model.posterior.probabilities
    assert re.search(r"<li>(left, right|right, left): (1\.00|0\.9)", page)
    for name, chance in chances.items():
        assert 0.2 < chance < 0.9
        assert f">{chance:.2f}</td>" in page or f"{name} ({chance:.2f})" in page
