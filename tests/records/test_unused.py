"""A value that was given either moves the answer or is listed as unused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abslope
from abslope.schema.warning_codes import ERROR_CODES, WARNING_CODES
from support import ROOT
from toys import model_of, toeplitz

# Each input has a usual value and another, and no choice among them is a contradiction that overrules one.
TRAUMA = {
    "Age": (45, 60),
    "SI": (1.0, 1.1),
    "MBP": (77, 72),
    "Delta.hemo": (-1.5, -2.1),
    "Time.amb": (70, 100),
    "Lactate": (3, 5),
    "Temp": (36.2, 35.5),
    "HR": (100, 110),
    "VE": (1000, 1500),
    "RBC": (0, 1),
    "SI.amb": (0.8, 0.9),
    "MBP.amb": (87, 82),
    "HR.max": (110, 125),
    "SBP.min": (100, 90),
    "DBP.min": (55, 48),
    "SBP": (100, 92),
    "DBP": (65, 58),
    "HR.amb": (95, 102),
    "SBP.amb": (120, 110),
    "DBP.amb": (70, 62),
    "Hb": (11.5, 11),
    "Hb.amb": (13, 13.6),
}
LIVER = {
    "Ratio": (1.3, 1.5),
    "Fever": (38.5, 39),
    "Glucose": (100, 120),
    "Direct": (10, 12),
    "Total": (40, 45),
    "Stage": ("early", "late"),
    "AST": (80, 90),
    "ALT": (60, 50),
    "Temp": (37.5, 38),
}
VALUES = dict.fromkeys(
    ("demo_model", "linear_model", "readings_model", "released_model", "products_model"), TRAUMA
) | {
    "liver_model": LIVER,
    "chain_model": dict.fromkeys("abcdef", (0.5, -1.0)),
}
COMPLETE = {name: TRAUMA[name][0] for name in list(TRAUMA)[:15]}


def figures(answer):
    return [answer.prediction, answer.interval.lower, answer.interval.upper, *answer.risk_below.values()]


def moved(answer, other):
    return not np.allclose(figures(answer), figures(other), rtol=1e-11, atol=0)


def codes(answer):
    return {unused.name: unused.code for unused in answer.unused}


@pytest.mark.parametrize("name", VALUES)
@settings(max_examples=120)
@given(data=st.data())
def test_a_value_is_unused_exactly_when_it_does_not_move_the_answer(request, name, data):
    model, values = request.getfixturevalue(name), VALUES[name]
    assert set(values) == {variable.name for variable in model.schema.inputs}
    some = data.draw(st.sets(st.sampled_from(list(values))))
    names = data.draw(st.sampled_from([some, values.keys() - some]))  # both bare and nearly full records
    record = {each: usual for each, (usual, _) in values.items() if each in names}
    answer, *varied = model.predict([record, *(record | {each: values[each][1]} for each in record)])

    still = [each for each, other in zip(record, varied, strict=True) if not moved(answer, other)]
    assert sorted(unused.name for unused in answer.unused) == sorted(still)
    assert not moved(answer, model.predict({each: record[each] for each in record if each not in still}))
    assert len(answer.warning_details) == len(answer.warnings)
    assert {detail.code for detail in answer.warning_details} <= WARNING_CODES.keys() - {"other"}
    for unused in answer.unused:
        assert any(unused.name in text and unused.reason in text for text in answer.warnings)
        for need in unused.needs:
            completed = model.predict(record | {need: values[need][0]})
            assert codes(completed).get(unused.name) in (None, "redundant")


@pytest.mark.parametrize("name", VALUES)
def test_a_batch_gets_the_answers_and_warnings_of_its_records_alone(request, name):
    model, rng = request.getfixturevalue(name), np.random.default_rng(0)
    choices = {
        each: [*pair, *([] if each in ("Temp", "Stage") else [0])] for each, pair in VALUES[name].items()
    }
    records = [
        {
            each: options[rng.integers(len(options))]
            for each, options in choices.items()
            if rng.random() < share
        }
        for share in np.linspace(0, 1, 150)
    ]
    assert model.predict(records) == [model.predict(record) for record in records]


def test_a_lone_haemoglobin_says_what_it_lacks(new_model):
    age, answer = new_model.predict([{"Age": 60}, {"Age": 60, "SBP": 50, "Hb": 5}])
    assert [(unused.name, unused.needs) for unused in answer.unused] == [("Hb", ("Hb.amb",))]
    assert answer.warnings == [answer.unused[0].reason]
    assert answer.risk_below["100"] > 2 * age.risk_below["100"]


def test_a_reading_that_the_export_held_counts_alone(readings_model):
    empty, answer = readings_model.predict([{}, {"Hb": 6}])
    assert not answer.unused
    assert answer.risk_below["100"] > 1.5 * empty.risk_below["100"]


def test_a_released_model_names_the_readings_that_it_cannot_use(released_model):
    answer = released_model.predict({"Age": 60, "SBP": 70, "Hb": 5})
    assert {unused.name: unused.needs for unused in answer.unused} == {
        "SBP": ("HR", "DBP"),
        "Hb": ("Hb.amb",),
    }


def test_a_complete_record_gets_one_warning_that_counts_as_none(new_model):
    answer = new_model.predict(COMPLETE)
    assert codes(answer) == dict.fromkeys(COMPLETE.keys() - set(new_model.selected_variables), "redundant")
    assert len(answer.warnings) == 1
    assert new_model.predict([COMPLETE] * 20)[-1] == answer
    assert new_model.forecast(new_model.reader.read([COMPLETE, {"Hb": 5}, {"Age": 50}])).warned == 1


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"Delta.hemo": -1, "Hb": 11, "Hb.amb": 12}, {"Hb": "superseded", "Hb.amb": "superseded"}),
        ({"Hb": 25, "Hb.amb": 2}, {"Hb": "not_derived", "Hb.amb": "not_derived"}),
        ({"SBP.min": 130, "SBP.amb": 70}, {"SBP.min": "overruled"}),
    ],
)
def test_each_reason_has_its_code(linear_model, record, expected):
    assert codes(linear_model.predict(record)) == expected


def test_a_known_value_screens_off_those_behind_it(chain_model):
    answer = chain_model.predict({"b": 1, "c": 1, "d": 1, "e": 1, "f": 1})
    assert codes(answer) == {"c": "redundant", "e": "redundant", "f": "not_learnt"}


def test_a_model_that_selected_nothing_uses_nothing():
    answer = model_of(toeplitz(3, 0.5), {}).predict({"a": 1, "b": 2}, explain=True)
    assert codes(answer) == {"a": "not_learnt", "b": "not_learnt"}
    assert (answer.evidence, [one.gain for one in answer.next]) == ([], [0])


def test_a_gap_that_is_a_signal_makes_its_value_count():
    rng = np.random.default_rng(0)
    x, gap = rng.standard_normal(300), rng.random(300) < 0.3
    table = pd.DataFrame({"x": x, "mpv": np.where(gap, np.nan, rng.standard_normal(300))})
    table["y"] = 3 * x - 10 * gap + rng.standard_normal(300)
    model = abslope.train_model(
        abslope.load_dataset(table, target="y", gap_is_signal=["mpv"]), form="linear", transform="none"
    )
    without, answer = model.predict([{"x": 0}, {"x": 0, "mpv": 0}], explain=True)
    assert answer.prediction - without.prediction == pytest.approx(10, abs=1)
    assert not answer.unused
    assert answer.evidence[0].names == ["mpv"]
    assert [detail.code for detail in without.warning_details] == ["gap_is_signal"]
    assert [one.name for one in without.next] == ["mpv"]


def test_a_frame_lists_what_its_records_do(linear_model):
    records = [COMPLETE, {"Age": 60, "SBP": 30, "Hb": 5}, {"SBP.min": 130, "SBP.amb": 70}]
    frame = linear_model.predict(pd.DataFrame(records))
    for row, answer in zip(frame.itertuples(), linear_model.predict(records), strict=True):
        assert row.prediction == answer.prediction
        assert row.unused.split(" | ") == [unused.name for unused in answer.unused]


def test_the_manual_lists_every_code():
    page = (ROOT / "docs" / "prediction.md").read_text(encoding="utf-8")
    assert [code for code in WARNING_CODES | ERROR_CODES if f"`{code}`" not in page] == []
