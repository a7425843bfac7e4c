"""Records as they come at the bedside: arrests, lone readings, contradictions and slips of unit."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from abslope import InputError
from abslope.data.schema_file import read_schema_file
from abslope.model.options import PredictOptions
from abslope.schema.consistency import relation_faults
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Slip, Variable
from support import ROOT

SYSTOLIC = ("SBP", "SBP.amb", "SBP.min")
RESTS = st.fixed_dictionaries(
    {},
    optional=dict.fromkeys(("HR", "HR.amb", "HR.max", *SYSTOLIC), st.integers(0, 180))
    | dict.fromkeys(("DBP", "DBP.amb", "DBP.min", "MBP", "Age"), st.integers(0, 90))
    | {"Lactate": st.integers(1, 15), "SI": st.floats(0.3, 3), "RBC": st.booleans()},
)


def risk(model, record):
    return model.predict(record).risk_below["100"]


def warned(model, record):
    return [(detail.code, *detail.names) for detail in model.predict(record).warning_details]


@given(rest=RESTS, name=st.sampled_from(SYSTOLIC))
def test_no_systolic_pressure_below_60_is_less_alarming_than_60(new_model, rest, name):
    *lower, at_60 = new_model.predict([rest | {name: value} for value in (0, 1, 5, 12, 30, 45, 59, 60)])
    for answer in lower:
        assert answer.prediction <= at_60.prediction
        assert all(answer.risk_below[key] >= value for key, value in at_60.risk_below.items())
        assert answer.baseline + sum(v.contribution for v in answer.variables) == pytest.approx(
            answer.prediction
        )


@given(rest=RESTS)
def test_on_arrival_a_pressure_is_no_less_alarming_than_any_step_above_it(new_model, rest):
    answers = new_model.predict([rest | {"SBP": value} for value in (0, 30, 40, 50, 60)])
    for lower, higher in pairwise(answers):
        assert lower.prediction <= higher.prediction
        assert all(lower.risk_below[key] >= value for key, value in higher.risk_below.items())


@pytest.mark.parametrize("place", ["", ".amb"])
def test_a_pressure_by_palpation_does_not_reassure(new_model, place):
    shock = {f"HR{place}": 120, f"SBP{place}": 60}
    assert risk(new_model, shock | {f"DBP{place}": 0}) >= risk(new_model, shock | {f"DBP{place}": 30})


def test_a_diastolic_is_never_tried_above_its_systolic(new_model):
    for systolic in (0, 20):
        encoded = new_model.reader.read([{"HR": 120, "SBP": systolic, "DBP": 0}])
        for raised in new_model.forecast(encoded).raised.values():
            tried = dict(zip((variable.name for variable in TRAUMABASE.inputs), raised, strict=True))
            assert tried["DBP"] <= tried["SBP"]


@pytest.mark.parametrize("distribution", [False, True])
def test_many_arrests_get_the_answers_that_they_get_alone(new_model, distribution):
    zeros = dict.fromkeys((*SYSTOLIC, "DBP", "DBP.amb"), 0)
    records = [zeros | {"HR": pulse, "HR.amb": 140 - pulse} for pulse in range(0, 140, 20)]
    together = new_model.predict(records, distribution=distribution)
    assert all(bool(answer.distribution) == distribution for answer in together)
    assert [replace(answer, distribution=None) for answer in together] == list(
        map(new_model.predict, records)
    )


def test_an_answer_that_the_guarantee_changed_says_so(liver_model):
    low, at_level = liver_model.predict([{"Glucose": 30}, {"Glucose": 50}], distribution=True)
    assert (low.prediction, low.interval, low.risk_below, low.distribution) == (
        at_level.prediction,
        at_level.interval,
        at_level.risk_below,
        at_level.distribution,
    )
    assert [v.value for v in low.variables if v.name == "Glucose"] == [30]
    assert ("critical_level", "Glucose") in warned(liver_model, {"Glucose": 30})


@pytest.mark.parametrize("record", [{"SBP": 55}, {"SBP.amb": 55}, {"SBP": 0}, {"BP": "55/30"}], ids=str)
def test_a_lone_low_pressure_at_least_doubles_the_risk(new_model, record):
    assert risk(new_model, record) >= 2 * risk(new_model, {})


def test_an_arrest_is_alarming(demo_model):
    answer = demo_model.predict({"HR": 0, "SBP": 0})
    assert answer.prediction < 120
    assert answer.risk_below["100"] > 0.35
    assert not answer.unused


def test_no_pulse_is_not_the_lowest_shock_index(new_model):
    [index] = [v for v in new_model.predict({"HR": 0, "SBP": 80}).variables if v.name == "SI"]
    assert index.source == "imputed"
    assert warned(new_model, {"HR": 0, "SBP": 80}) == [("underivable", "SI", "HR", "SBP")]


def test_an_arrest_in_the_ambulance_reads_as_its_extremes_do(new_model):
    extremes = risk(new_model, {"Age": 45, "HR.max": 0, "SBP.min": 0})
    assert risk(new_model, {"Age": 45, "HR.amb": 0, "SBP.amb": 0}) == pytest.approx(extremes, rel=0.2)
    assert extremes > 2.5 * risk(new_model, {"Age": 45})
    assert extremes > 0.12


def test_an_arrest_in_the_ambulance_keeps_the_models_own_answer(new_model):
    arrest = {"Age": 45, "HR.max": 0, "SBP.min": 0, "DBP.min": 0}
    unguarded = new_model.marginalisation.forecast(new_model.reader.read([arrest]), PredictOptions())
    answer, contradictory = new_model.predict([arrest, arrest | {"SBP.min": 60}])
    assert answer.prediction == contradictory.prediction == unguarded.prediction[0]
    assert not answer.warnings
    assert [(each.name, each.code) for each in contradictory.unused] == [("SBP.min", "zeroed")]


@pytest.mark.parametrize("pressure", [0, 5])
def test_a_released_model_holds_the_shock_index_and_admits_its_limits(released_model, pressure):
    record = {"HR": 120, "SBP": pressure}
    assert risk(released_model, record) > risk(released_model, {"HR": 120, "SBP": 60})
    assert {("ratio_held", "SI", "HR", "SBP"), ("old_model", "SBP")} <= set(warned(released_model, record))


@pytest.mark.parametrize("place", ["", ".amb"])
def test_a_released_model_does_not_take_an_arrest_for_nothing_known(released_model, place):
    assert risk(released_model, {f"HR{place}": 0, f"SBP{place}": 0}) > 4 * risk(released_model, {})


def test_the_prediction_is_the_mean_of_the_density(new_model):
    answer = new_model.predict({"HR": 110, "SBP": 50}, distribution=True)
    mean = np.average(answer.distribution.values, weights=answer.distribution.density)
    assert answer.prediction == pytest.approx(mean, abs=1.5)


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"SBP.amb": 60, "HR.amb": 70}, {"SBP.min": 60, "HR.max": 70}),
        ({"SBP.amb": 90, "SBP.min": 70}, {"SBP.min": 70}),
        ({"SBP.amb": 60, "SBP.min": 130}, {"SBP.min": 60}),
        ({"HR.amb": 140, "HR.max": 100}, {"HR.max": 140}),
        ({"DBP.amb": 80, "SBP.min": 70}, {"DBP.min": 70}),
        ({"HR": 120, "SI": 1.5, "MBP": 60}, {"SBP": 80, "DBP": 50}),
        ({"HR.amb": 0, "SBP.amb": 60}, {"SBP.min": 0, "DBP.min": 0, "SBP.amb": 60}),
        ({"HR.max": 0, "HR.amb": 90, "SBP.min": 60}, {"HR.max": 90, "SBP.min": 60}),
        ({"SBP": 0}, {"MBP": 0, "DBP": 0}),
    ],
)
def test_readings_bound_the_extremes_and_follow_from_derived_values(linear_model, record, expected):
    encoded = linear_model.reader.read([record])
    names = [variable.name for variable in TRAUMABASE.inputs]
    known = dict(zip(names, np.hstack([encoded.values, encoded.readings])[0], strict=True))
    assert {name: known[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (
            {"SBP.min": 130, "SBP.amb": 60, "DBP.min": 140},
            [("out_of_order", "DBP.min", "SBP.min"), ("overruled", "SBP.min", "SBP.amb")],
        ),
        ({"SBP": 70, "DBP": 90}, [("out_of_order", "DBP", "SBP")]),
        ({"SBP": 90, "MBP": 100}, [("out_of_order", "MBP", "SBP")]),
        ({"SI": 0.6, "HR": 120, "SBP": 80}, [("contradicted", "SI", "HR", "SBP")]),
        ({"SI": 0.5, "HR": 200}, [("incompatible", "SBP", "SI", "HR")]),
        ({"SBP": 120, "MBP": 20}, [("incompatible", "DBP", "MBP", "SBP")]),
        ({"HR.max": 0, "DBP.min": 50}, [("zeroed", "DBP.min", "HR.max")]),
        ({"VE": 1.5}, [("unit_slip", "VE")]),
        ({"Time.amb": 1.5}, [("unit_slip", "Time.amb")]),
        ({"SBP": 12, "DBP": 8, "HR": 80}, [("unit_slip", "SBP"), ("unit_slip", "DBP")]),
        ({"SBP": 345}, [("outside_training_range", "SBP")]),
    ],
)
def test_each_contradiction_and_slip_gets_a_warning(linear_model, record, expected):
    assert warned(linear_model, record)[: len(expected)] == expected
    assert linear_model.predict([record] * 100)[-1] == linear_model.predict(record)


def test_a_slip_is_named_and_never_converted(linear_model):
    answer = linear_model.predict({"VE": 1.5})
    assert [v.value for v in answer.variables if v.name == "VE"] == [1.5]
    assert answer.warning_details[0].values == {"value": 1.5, "unit": "L"}
    assert not warned(linear_model, {"VE": 0, "HR": 80, "SBP": 120, "DBP": 80})


def test_a_released_model_gains_the_warnings_and_aliases(released_model):
    found = warned(released_model, {"heart_rate": 80, "VE": 1.5, "SBP.min": 130, "SBP.amb": 70})
    assert found[:2] == [("unit_slip", "VE"), ("out_of_order", "SBP.min", "SBP.amb")]


@pytest.mark.parametrize(
    ("record", "same"),
    [
        ({"heart_rate": 90, "Systolic BP": 80}, {"HR": 90, "SBP": 80}),
        ({"pulse_rate": 90, "SysBP": 80, "bp_dia": 40}, {"HR": 90, "SBP": 80, "DBP": 40}),
        ({"BP": "80/40"}, {"SBP": 80, "DBP": 40}),
        ({"blood pressure": "80/P"}, {"SBP": 80}),
        ({"BP": None}, {}),
    ],
)
def test_clinical_spellings_are_read(linear_model, record, same):
    assert linear_model.predict(record) == linear_model.predict(same)


@pytest.mark.parametrize("record", [{"BP": 80}, {"BP": "80/40", "SBP": 90}, {"BP": "800/40"}], ids=str)
def test_a_pair_that_is_unclear_is_refused(linear_model, record):
    with pytest.raises(InputError, match="SBP"):
        linear_model.predict(record)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        *(("Lactat", "Lactate"), ("hart_rate", "HR"), ("SPB", "SBP"), ("amb_SBP", "SBP.amb")),
        *((name, None) for name in ("SpO2", "GCS", "mrn", "RR", "WBC", "INR", "bed", "sex", "ISS", "pH")),
        *((name, None) for name in ("resp_rate", "weight", "Base excess", "hematocrit", "time", "stage")),
    ],
)
def test_only_a_likely_name_is_suggested(linear_model, name, meant):
    with pytest.raises(InputError) as caught:
        linear_model.predict({name: 1})
    assert (f'nearest known name is "{meant}"' if meant else "no such input") in str(caught.value)


def test_a_schema_file_declares_relations_labels_and_groups(liver_model):
    card = liver_model.describe()
    [fever] = [entry for entry in card.inputs if entry.name == "Fever"]
    assert (fever.labels.fr, fever.group, card.groups[0].labels.en) == (
        "Température maximale",
        "bedside",
        "At the bedside",
    )
    assert liver_model.predict({"Temp": 39}).prediction == liver_model.predict({"Fever": 39}).prediction
    assert liver_model.predict({"AST/ALT": "80/60"}) == liver_model.predict({"AST": 80, "ALT": 60})
    assert warned(liver_model, {"Temp": 39, "Fever": 38}) == [("overruled", "Fever", "Temp")]
    assert warned(liver_model, {"Direct": 30, "Total": 29})[0] == ("out_of_order", "Direct", "Total")
    assert warned(liver_model, {"Glucose": 5.5})[0] == ("unit_slip", "Glucose")
    assert warned(liver_model, {"AST": 0, "ALT": 60})[0] == ("underivable", "Ratio", "AST", "ALT")


@pytest.mark.parametrize(
    ("part", "words"),
    [
        ({"extremes": (Extreme("a", "lowest", "z"),)}, '"z" is not a numeric input'),
        ({"extremes": (Extreme("a", "lowest", "b"), Extreme("b", "lowest", "c"))}, "an extreme itself"),
        ({"extremes": (Extreme("a", "lowest", "b", "z"),)}, '"z" is not a numeric input'),
        ({"orderings": (Ordering("a", "a"),)}, "two different inputs"),
        ({"pairs": (Pair("C", ("a", "b")),)}, "used twice"),
        ({"groups": (Group("g", ("a",)), Group("h", ("a",)))}, "more than once"),
        ({"derivations": (Derivation("a", "difference", ("b", "c"), 1, True),)}, "only a ratio"),
        ({"readings": (Variable("r", slips=(Slip("L", 2, 1),)),)}, "above less than up_to"),
        ({"readings": (Variable("r", minimum=5, critical_below=1),)}, "plausible range"),
        ({"readings": (Variable("r", critical_below=1, critical_steps=(2,)),)}, "under critical_below"),
        ({"readings": (Variable("r", critical_steps=(2,)),)}, "under critical_below"),
        ({"readings": tuple(Variable(name, critical_below=1) for name in "stuvwxyz")}, "128 combinations"),
    ],
)
def test_a_relation_that_does_not_fit_is_named(part, words):
    [fault] = relation_faults(Schema(Variable("y"), tuple(map(Variable, "abc")), **part))
    assert words in fault


def test_the_manuals_schema_is_sound(tmp_path):
    page = (ROOT / "docs" / "prediction.md").read_text(encoding="utf-8")
    path = tmp_path / "schema.toml"
    path.write_text(page.split("```toml")[1].split("```")[0], encoding="utf-8")
    assert read_schema_file(path).extremes == (Extreme("Fever", "highest", "Temp"),)
