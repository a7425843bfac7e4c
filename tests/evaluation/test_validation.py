"""A saved model on another table: `abslope.validate` and `abslope validate`."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from sklearn import metrics

import abslope
from abslope.evaluation.results import LEVELS
from evaluation.hospital import QUIET, SCHEMA, patients
from support import ROOT


@pytest.fixture
def files(model, tmp_path):
    model.save(tmp_path / "model.json")
    patients(1).to_csv(tmp_path / "other.csv", index=False)
    return SimpleNamespace(model=tmp_path / "model.json", table=tmp_path / "other.csv", folder=tmp_path)


def findings(result):
    return {finding.topic: finding for finding in result.verdict.findings}


def test_the_figures_are_scikit_learns_of_the_answers_that_callers_get(model):
    frame = patients(1)
    found, truth = abslope.validate(model, frame, **QUIET), frame["count"].to_numpy()
    records = [row.dropna().to_dict() for _, row in frame.drop(columns="count").iterrows()]
    for level in LEVELS:
        answers = model.predict(records, level=level)
        inside = [a.interval.lower <= y <= a.interval.upper for a, y in zip(answers, truth, strict=True)]
        assert found.coverage[f"{level:g}"] == np.mean(inside)
    prediction, risks = np.array([(each.prediction, each.risk_below["150"]) for each in answers]).T
    assert found.rmse == pytest.approx(metrics.root_mean_squared_error(truth, prediction))
    assert found.bias == pytest.approx(np.mean(prediction - truth))
    below, events = found.thresholds["150"], truth < 150
    assert (below.expected, below.observed) == (pytest.approx(risks.sum()), events.sum())
    assert below.auc == pytest.approx(metrics.roc_auc_score(events, risks))
    assert below.brier == pytest.approx(metrics.brier_score_loss(events, risks))
    assert below.skill == pytest.approx(100 * metrics.d2_log_loss_score(events, risks), abs=1e-3)
    assert found.verdict.headline.startswith("The model explains much")
    assert not findings(found)["Bias"].caution
    assert "Reservations" not in findings(found)


def test_too_few_events_are_not_judged(model):
    found = abslope.validate(model, patients(1), **QUIET)
    assert (found.thresholds["20"].too_few_events, found.thresholds["20"].auc) == (True, None)
    assert findings(found)["Risk below 20"].text.startswith("Too few events to judge: 0 of 900")
    assert not found.thresholds["150"].too_few_events


def test_a_shifted_target_leads_the_verdict(model):
    frame = patients(1)
    found = abslope.validate(model, frame.assign(count=frame["count"] - 40), **QUIET)
    assert found.bias_ci[0] < 40 < found.bias_ci[1]
    assert re.search(r"predictions ran [34]\d\.\d too high", found.verdict.headline)
    assert "150 ran too low" in findings(found)["Risk below 150"].text
    assert "90% interval was too narrow" in findings(found)["Intervals"].text
    assert "Told nothing, the 90% interval was too narrow" in findings(found)["Little known"].text


def test_a_miss_that_a_large_table_detects_but_that_does_not_matter_is_no_fault(model):
    frame = patients(1, 6000)
    found = abslope.validate(model, frame.assign(count=frame["count"] - 2.5), **QUIET)
    assert found.bias_ci[0] > 0
    assert not any(findings(found)[topic].caution for topic in ("Bias", "Intervals", "Risk below 150"))


def test_a_subgroup_with_poor_coverage_is_named(model):
    frame = patients(1)
    frame["count"] += (frame["site"] == "south") * np.random.default_rng(5).normal(0, 35, 900)
    text = findings(abslope.validate(model, frame, subgroups=["site"], **QUIET))["Subgroups"].text
    assert re.findall(r"Where site is (\w+), the 90% interval was too narrow", text) == ["south"]


def test_a_group_is_scored_as_its_rows_alone_and_named_when_it_is_off(model):
    frame = patients(1)
    frame.loc[frame["site"] == "south", "count"] -= 40
    found = abslope.validate(model, frame, by="SITE", **QUIET)
    assert list(found.groups) == ["north", "south", "<b>west</b>"]
    alone = abslope.validate(model, frame[frame["site"] == "south"], **QUIET)
    assert found.groups["south"].rmse_ci == pytest.approx(alone.rmse_ci)
    assert found.groups["south"].thresholds["150"].slope == pytest.approx(alone.thresholds["150"].slope)
    assert re.findall(r"Where SITE is (\w+), predictions ran", findings(found)["By SITE"].text) == ["south"]


def test_columns_are_found_by_name_and_an_absent_one_is_told(model):
    frame, said = patients(1), []
    usual = abslope.validate(model, frame, **QUIET)
    renamed = frame[["count", "site", "lactate", "age"]].rename(columns={"lactate": "LAC"})
    assert abslope.validate(model, renamed, **QUIET).rmse == usual.rmse
    without = abslope.validate(model, frame.drop(columns="lactate"), progress=said.append)
    assert without.rmse > 1.1 * usual.rmse
    assert "lactate" in " ".join(said)
    assert "uses lactate, of which the table has no value" in findings(without)["Reservations"].text


def test_the_models_own_table_is_recognised(model):
    assert "trained on" in findings(abslope.validate(model, patients(0, 2000), **QUIET))["Reservations"].text


def test_a_patients_rows_count_once(model):
    once = abslope.load_dataset(patients(1, 300), schema=SCHEMA)
    thrice = replace(once.take(np.arange(900) % 300), patients=np.arange(900) % 300)
    found = abslope.validate(model, thrice, **QUIET)
    assert (found.rows, found.patients) == (900, 300)
    assert found.rmse_ci == pytest.approx(abslope.validate(model, once, **QUIET).rmse_ci)


@pytest.mark.parametrize("rows", [1, 2, 12])
def test_a_handful_of_rows_gives_finite_figures_and_a_page(model, rows, tmp_path):
    table = abslope.load_dataset(patients(1), schema=SCHEMA).take(np.arange(rows))
    found = abslope.validate(model, table, by="site", **QUIET)
    assert msgspec.json.decode(msgspec.json.encode(found), type=type(found)) == found
    assert all(group.rmse is None for group in found.groups.values())
    abslope.write_report(found, tmp_path / "page.html")
    assert "every figure is uncertain" in (tmp_path / "page.html").read_text("utf-8")


def test_a_flexible_model_holds_on_a_fresh_cohort(demo_model):
    found = abslope.validate(demo_model, abslope.synthetic_cohort(2000, seed=7))
    assert (demo_model.summary.form, found.synthetic) == ("flexible", True)
    assert found.coverage == pytest.approx({f"{level:g}": level for level in LEVELS}, abs=0.04)
    skills = [view.skill for view in found.details.few_known]
    assert skills[0] < 1 < skills[-1] < found.details.skill


def test_a_model_of_format_1(tmp_path):
    old = abslope.load_model(ROOT / "tests/fixtures/model-format-1.json")
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(each.low, each.high, 200) for each in old.profiles])
    X[:, [column.variable.kind != "number" for column in old.schema.columns]] = np.nan
    found = abslope.validate(
        old, abslope.Dataset(old.schema, X, rng.normal(200, 50, 200), np.arange(200)), **QUIET
    )
    abslope.write_report(found, tmp_path / "page.html")
    assert (found.rows, found.model.version) == (200, old.version)


def test_the_command_gives_the_same_figures_from_a_file_or_a_store(abslope_command, model, files):
    found = json.loads(abslope_command("validate", files.model, files.table, "--by", "site", "--json").out)
    assert found["rmse"] == abslope.validate(model, patients(1), **QUIET).rmse
    assert {"rows", "bias", "coverage"} <= found.keys() & found["groups"]["north"].keys()
    assert {"expected", "observed", "auc", "brier"} <= found["thresholds"]["150"].keys()
    abslope.Store(files.folder / "store").publish(model)
    text = abslope_command("validate", files.folder / "store", files.table, "--by", "site").out
    for words in (f"was {found['rmse']:.1f}", "Calibration slope", "Expected below", "south"):
        assert words in text


def test_the_command_takes_reading_options_and_groups_by_each_column(abslope_command, model, files):
    frame = patients(1).assign(Sex=np.resize(["F", "M", "M"], 900), year=np.resize([2024, 2025], 900))
    frame.rename(columns={"age": "years_old"}).to_csv(files.table, index=False)
    options = ("--by", "Sex", "--by", "age", "--rename", "years_old=age", "--where", "year=2025", "--json")
    found = json.loads(abslope_command("validate", files.model, files.table, *options).out)
    women = abslope.validate(model, frame.query("year == 2025 and Sex == 'F'"), **QUIET)
    assert found["groups_by"]["Sex"]["F"]["rmse"] == pytest.approx(women.rmse)
    assert sum(each["rows"] for each in found["groups_by"]["age"].values()) == 450
    assert found["groups"] == found["groups_by"]["Sex"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("other.csv", "other.csv"), "model file"),
        ((".", "other.csv"), "no store with a live model"),
        (("model.json", "absent.csv"), "absent.csv"),
        (("model.json", "other.csv", "--report", "model.json"), "would replace the input"),
        (("model.json", "other.csv", "--by", "centre"), '"centre"'),
        (("model.json", "other.csv", "--known", "lactat"), '"lactate"'),
        (("model.json", "untold.csv"), "count"),
        (("model.json", "foreign.csv"), "no column"),
    ],
)
def test_bad_input_is_named(abslope_command, files, monkeypatch, arguments, message):
    monkeypatch.chdir(files.folder)
    patients(1, 50).drop(columns="count").to_csv("untold.csv", index=False)
    patients(1, 50).set_axis(["a", "b", "c", "count"], axis=1).to_csv("foreign.csv", index=False)
    assert message in abslope_command("validate", *arguments, status=2).err


def test_the_page_in_a_browser(abslope_command, files, tab, audit):
    page = files.folder / "page.html"
    abslope_command("validate", files.model, files.table, "--by", "site", "--report", page)
    tab.goto(page.as_uri())
    assert tab.locator("script, b").count() == 0
    assert "<b>west</b>" in tab.locator("#groups").inner_text()
    assert "Sensitivity" in tab.locator("#risks").inner_text()
    assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert tab.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    tab.set_viewport_size({"width": 390, "height": 800})
    audit()
