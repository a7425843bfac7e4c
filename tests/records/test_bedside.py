"""Records as they come at the bedside: arrests, lone readings, contradictions and slips of unit."""

import numpy as np
import pytest

from abslope import InputError
from abslope.data.schema_file import read_schema_file
from abslope.schema.consistency import relation_faults
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Slip, Variable
from support import ROOT


def risk(model, record):
    return model.predict(record).risk_below["100"]


def warned(model, record):
    return [(detail.code, *detail.names) for detail in model.predict(record).warning_details]


@pytest.mark.parametrize("place", ["", ".amb"])
def test_a_pressure_by_palpation_does_not_reassure(new_model, place):
    shock = {f"HR{place}": 120, f"SBP{place}": 60}
    assert risk(new_model, shock | {f"DBP{place}": 0}) >= risk(new_model, shock | {f"DBP{place}": 30})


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
    assert risk(new_model, {"Age": 45, "HR.amb": 0, "SBP.amb": 0}) == pytest.approx(extremes, rel=0.3)
    assert extremes > 2.5 * risk(new_model, {"Age": 45})
    assert extremes > 0.12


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


@pytest.mark.parametrize("name", ["linear_model", "format_2_model"])
def test_a_likely_slip_comes_first_and_routine_remarks_last(request, name):
    record = {"Age": 50, "Temp": "96 °F", "HR": 200, "SBP": 12, "DBP": 8, "SBP.min": 130, "SBP.amb": 60}
    answer = request.getfixturevalue(name).predict(record)
    details = [(detail.code, detail.routine) for detail in answer.warning_details]
    assert details[:2] == [("unit_slip", False)] * 2
    assert {("overruled", False), ("converted", True)} <= set(details)
    assert details == sorted(details, key=lambda detail: detail[1])
    assert not any(d.values.get("level", np.nan) == d.values.get("value") for d in answer.warning_details)


def test_a_value_with_its_unit_is_no_slip(linear_model):
    plain, confirmed = linear_model.predict([{"SBP": 20, "VE": 10}, {"SBP": "20 mmHg", "VE": "10"}])
    slips = [[d.names for d in a.warning_details if d.code == "unit_slip"] for a in (plain, confirmed)]
    assert slips == [[["VE"], ["SBP"]], [["VE"]]]
    assert confirmed.prediction == plain.prediction


@pytest.mark.parametrize(("name", "typed", "meant"), [("SBP", 12, 120), ("VE", 1.5, 1500), ("Temp", 95, 35)])
def test_the_card_says_how_to_convert_a_slip(linear_model, name, typed, meant):
    [slips] = [card.slips for card in linear_model.describe().inputs if card.name == name]
    [slip] = [slip for slip in slips if slip.above < typed <= slip.up_to]
    assert typed * slip.factor + slip.offset == pytest.approx(meant)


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
        ({"readings": (Variable("r", worse_below=3, worse_above=2),)}, "above worse_above"),
        ({"readings": (Variable("r", worse_above=np.inf),)}, "must be finite"),
        ({"readings": (Variable("r", kind="binary", worse_above=0),)}, "only a number"),
        ({"readings": (Variable("r", reversible=True),)}, "only a point_mass"),
        ({"readings": (Variable("r", normal_range=(2, 1)),)}, "the lower one first"),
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
