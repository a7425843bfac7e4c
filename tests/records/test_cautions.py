"""An answer says what the model cannot know: a level behind a change, and a risk without events."""

import numpy as np
import pytest
from msgspec.structs import replace

import abslope
from abslope.model.file import encode_document
from support import data_file

THE_CALL = {"Age": 67, "HR.amb": 130, "BP.amb": "70/40", "VE": 1500}


def details(answer, code):
    return [detail for detail in answer.warning_details if detail.code == code]


@pytest.mark.parametrize("name", ["demo_model", "linear_model", "format_2_model", "released_model"])
def test_an_abnormal_level_that_counted_only_as_a_change_is_named(request, name):
    records = [THE_CALL | {"Hb": level, "Hb.amb": level} for level in (4, 14)]
    low, normal = request.getfixturevalue(name).predict(records, explain=True)
    assert low.prediction == normal.prediction
    named = details(low, "level_not_counted")
    assert [(d.names, d.values["value"], d.routine) for d in named] == [
        ([reading, "Delta.hemo"], 4, False) for reading in ("Hb", "Hb.amb")
    ]
    assert not details(normal, "level_not_counted")
    counted_as = {tuple(one.names): one.counted_as for one in low.evidence if one.counted_as}
    assert counted_as == {("Hb", "Hb.amb"): {"Delta.hemo": 0}}


def test_a_level_beside_a_given_change_is_named_and_a_lone_one_is_unused(linear_model):
    beside, alone = linear_model.predict([{"Hb": 5, "Delta.hemo": -1}, {"Hb": 5}])
    assert [d.code for d in beside.warning_details] == ["level_not_counted", "superseded"]
    assert [d.code for d in alone.warning_details] == ["needs_other", "nothing_observed"]


def test_a_level_that_the_export_holds_can_be_selected(readings_model):
    assert "Hb" in readings_model.selected_variables
    records = [THE_CALL | {"Hb": level, "Hb.amb": level} for level in (4, 14)]
    low, normal = readings_model.predict(records, explain=True)
    assert low.risk_below["100"] > 1.5 * normal.risk_below["100"]
    assert not details(low, "level_not_counted")
    [haemoglobin] = [one for one in low.evidence if "Hb" in one.names]
    assert haemoglobin.effect < 0
    assert not haemoglobin.counted_as


def test_a_risk_with_next_to_no_events_says_so_and_is_routine_while_small(linear_model):
    model = abslope.Model(encode_document(replace(linear_model.document, events=(0, 4, 5))))
    mild, sick = model.predict([{"Age": 20, "Lactate": 1, "RBC": 0}, {"Age": 80, "Lactate": 15, "RBC": 1}])
    for answer, routine in ((mild, True), (sick, False)):
        assert [(d.values, d.routine) for d in details(answer, "few_events")] == [
            ({"threshold": 50, "events": 0}, routine),
            ({"threshold": 100, "events": 4}, routine),
        ]
    assert "below 50 rests on no event" in sick.warnings[0]
    assert not details(linear_model.predict({"Lactate": 15}), "few_events")


def test_a_registry_without_a_very_low_count_cautions_against_that_risk():
    dataset = abslope.load_dataset(data_file("pbc.csv"), target="platelet")
    assert np.min(dataset.y) >= 50
    answer = abslope.train_model(dataset, form="linear").predict({"bili": 20, "albumin": 2})
    assert [d.values for d in details(answer, "few_events")] == [{"threshold": 50, "events": 0}]


def test_a_value_past_the_training_range_is_not_said_to_be_cut_off_where_the_guard_goes_on(demo_model):
    near, far, old = demo_model.predict([{"Lactate": 34}, {"Lactate": 39}, {"Age": 120}])
    [guarded], [plain] = (details(answer, "outside_training_range") for answer in (far, old))
    assert far.prediction < near.prediction
    assert guarded.values["read_as"] == 39
    assert plain.values["read_as"] < 120
