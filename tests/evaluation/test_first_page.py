"""The page that a committee decides from: its headline, its next step, and that it can be read."""

import re

import numpy as np
import pytest
from msgspec.structs import replace

import abslope
from abslope.evaluation.report.page import render_report
from abslope.evaluation.verdict import judge
from abslope.model.document import Borrowing, NoticeDetail, Source
from abslope.scoring.sample_size import validate_binary
from evaluation.hospital import QUIET, SCHEMA, patients

LONG_NAME = "Centre_Hospitalier_Universitaire_de_Saint_Quentin"


def answers(verdict):
    return {each.topic: each.text for each in verdict.summary}


def centres(rows=1200, **shifts):
    frame = patients(1, rows).assign(centre=np.resize(["A", "B", "C", LONG_NAME], rows))
    return frame.assign(count=frame["count"] + frame["centre"].map(shifts).fillna(0))


def test_a_sound_model_is_graded_and_may_be_used(model):
    verdict = abslope.validate(model, patients(1), **QUIET).verdict
    assert re.search(
        r"rank patients (very )?well \(AUC 0\.\d\d for count below 150\) and agree", verdict.headline
    )
    assert (verdict.calibrated, verdict.next_step) == (True, "use")
    assert len(verdict.summary) == 6
    assert not any(each.caution for each in verdict.summary)


def test_sound_tables_are_seldom_called_faulty(model):
    table = abslope.load_dataset(patients(1, 8000), schema=SCHEMA)
    parts = (table.take(rows) for rows in np.arange(8000).reshape(20, 400))
    assert (
        sum(not abslope.validate(model, part, by="site", **QUIET).verdict.calibrated for part in parts) <= 1
    )


def test_a_gap_that_only_a_large_table_detects_is_not_the_headline(model):
    frame = patients(1, 6000)
    prediction = model.predict(frame.drop(columns="count"))["prediction"]
    found = abslope.validate(model, frame.assign(count=0.93 * frame["count"] + 0.07 * prediction), **QUIET)
    assert found.coverage_ci["0.8"][0] > 0.81
    assert found.verdict.next_step == "use"


def test_an_error_far_from_every_threshold_stays_in_the_appendix(model):
    frame = patients(1, 3000)
    prediction = model.predict(frame.drop(columns="count"))["prediction"]
    frame["count"] -= 20 * (prediction > prediction.quantile(0.9))
    verdict = abslope.validate(model, frame, **QUIET).verdict
    assert verdict.calibrated
    assert any("highest tenth" in each.text and each.caution for each in verdict.findings)


def test_few_patients_get_a_number_to_gather(model):
    found = abslope.validate(model, patients(2, 300), **QUIET)
    more = int(re.search(r"about (\d+) more patients", answers(found.verdict)["What to do next"])[1])
    assert found.verdict.next_step == "gather"
    assert 100 <= found.thresholds["150"].observed * (300 + more) / 300 < 103
    assert "agree" not in found.verdict.headline


def test_a_general_fault_blames_no_group(model):
    frame = centres()
    verdict = abslope.validate(model, frame.assign(count=frame["count"] + 30), by="centre", **QUIET).verdict
    assert re.search(r"on this table: predictions ran (2[7-9]|3[0-2])\.\d too low", verdict.headline)
    assert verdict.next_step == "update"
    assert "--from" in answers(verdict)["What to do next"]


@pytest.mark.parametrize("shift", [20, 68])
def test_the_headline_names_the_centre_that_is_off(model, shift):
    verdict = abslope.validate(model, centres(C=shift), by="centre", **QUIET).verdict
    size = re.fullmatch(r"The .* where centre is C: predictions ran ([\d.]+) too low\.", verdict.headline)[1]
    assert float(size) == pytest.approx(shift, abs=5)


def test_a_model_is_not_approved_on_its_own_table(model):
    assert abslope.validate(model, patients(0, 2000), **QUIET).verdict.next_step == "gather"


def test_a_validation_has_the_checklist_with_its_sample_size(model, tmp_path):
    found = abslope.validate(model, patients(1), **QUIET)
    abslope.write_report(found, tmp_path / "page.html")
    checklist = (tmp_path / "page.html").read_text("utf-8").partition('id="tripod"')[2]
    below = found.thresholds["150"]
    for figure, needed in validate_binary(below.observed / 900, below.auc).items():
        assert f"{needed:,} ({figure})" in checklist
    items = " ".join(re.findall(r"<th[^>]*><strong>(.*?)</strong>", checklist))
    assert set(map(int, re.findall(r"\d+", items))) == set(range(1, 28))


def test_a_column_in_another_unit_comes_first(tmp_path):
    def renal(seed):
        frame = patients(seed, 400)[["age", "count"]]
        return frame.assign(Creatinine=np.exp((200 - frame["count"]) / 150 + frame["age"] / 200).round(2))

    model, frame = abslope.train_model(renal(0), target="count", transform="none", **QUIET), renal(1)
    frame["Creatinine"] *= 88.4
    verdict = abslope.validate(model, frame, **QUIET).verdict
    assert verdict.headline.startswith("Check the unit of Creatinine (probably µmol/L)")
    assert verdict.next_step == "check_table"
    assert "--unit 'Creatinine=µmol/L'" in answers(verdict)["What to do next"]
    assert abslope.validate(model, frame, unit="Creatinine=umol/L", **QUIET).explained > 0.8


def test_a_column_under_another_name_is_proposed(model):
    frame = patients(1).rename(columns={"lactate": "lactate_first"})
    verdict = abslope.validate(model, frame, **QUIET).verdict
    assert "--rename lactate_first=lactate" in answers(verdict)["What to do next"]


def test_fairness_needs_no_predictor_and_claims_nothing_of_an_absent_column(model):
    frame = patients(1).drop(columns="age").assign(Sex=np.resize(["F", "M"], 900))
    frame["count"] += 40 * (frame["Sex"] == "F") - 20
    found = abslope.validate(model, frame, **QUIET)
    assert [each.by for each in found.details.subgroups] == ["sex", "Prediction"]
    assert re.search("where sex is (F: .* too low|M: .* too high)", found.verdict.headline)
    with pytest.raises(abslope.InputError, match="no value of age"):
        abslope.validate(model, frame, subgroups="age", **QUIET)


def borrowed(result, **training):
    scores = {"source": 21.3, "alone": 10.5, "result": 23.4}
    training = replace(result.model.training, borrowing=Borrowing("borrowed", scores), **training)
    sources = (Source("0123456789ab", 6000, True, 0.8),)
    card = replace(result.model, sources=sources, inherited_variables=["age"], training=training)
    card = replace(card, minor_variables=["idle"])
    return replace(result, model=card)


def test_the_sources_are_named_and_their_variables_told_apart(ward):
    result = borrowed(ward.result)
    purpose = answers(judge(result))["What it is for"]
    assert "synthetic model 0123456789ab (6,000 patients, weight 80%)" in purpose
    assert "inherits age, and selects <b>x</b> on local evidence" in purpose
    page = render_report(result, ward.dataset.schema, "ward.csv")
    assert "age <small>(inherited)" in page
    assert "shrunken effect on the answers: idle." in page
    assert "Every score in this report is on this table’s own patients" in page
    assert "21.3 for the source as it is, 10.5 for training alone and 23.4 for this model" in page


def test_a_source_that_saw_the_table_is_not_approved(ward):
    details = (NoticeDetail("source_overlap", (), {}),)
    verdict = judge(borrowed(ward.result, notices=("It has seen them.",), notice_details=details))
    assert verdict.next_step == "gather"
    assert "trained on them" in answers(verdict)["On whom it was judged"]


def test_the_audit_of_lone_readings_is_counted_once(ward):
    training = replace(
        ward.result.model.training,
        notices=("It is off for 5 of 28 groups.",),
        notice_details=(NoticeDetail("lone_readings", (), {}),),
    )
    result = replace(ward.result, model=replace(ward.result.model, training=training))
    assert "28 groups" not in render_report(result, ward.dataset.schema, "ward.csv")


def test_one_patient_is_not_a_plural(model, tmp_path):
    table = abslope.load_dataset(patients(1), schema=SCHEMA).take(np.arange(1))
    abslope.write_report(abslope.validate(model, table, by="site", **QUIET), tmp_path / "page.html")
    assert not re.search(r"\b1 (patients|rows|groups)", (tmp_path / "page.html").read_text("utf-8"))


def test_a_long_name_can_be_read_on_a_phone_and_on_one_sheet(model, tab, tmp_path):
    found = abslope.validate(model, centres(**{LONG_NAME: 68}), by="centre", **QUIET)
    abslope.write_report(found, tmp_path / "page.html")
    tab.goto((tmp_path / "page.html").as_uri())
    assert LONG_NAME in tab.locator("#verdict h2").inner_text()
    assert tab.locator("#verdict img").count() == 2
    cut_off = """[...document.querySelectorAll("h2, dd, img, th, td")].filter(each =>
        each.getBoundingClientRect().right > innerWidth || each.scrollWidth > each.clientWidth + 1).length"""
    # The last is the printable part of an A4 sheet, in CSS pixels.
    for media, width, height in (("screen", 1280, 900), ("screen", 360, 800), ("print", 688, 1009)):
        tab.emulate_media(media=media)
        tab.set_viewport_size({"width": width, "height": height})
        assert tab.evaluate(cut_off) == 0
    assert tab.evaluate("document.querySelector('#verdict').getBoundingClientRect().bottom") < 1009
