"""A value with its unit is read alike in a cell, a JSON record, an outcome and a FHIR resource."""

import json

import numpy as np
import pytest

from abslope.data.frames import predict_frame
from abslope.errors import InputError
from abslope.schema.analytes import ANALYTES, analyte_of, conversion_for, explain_scale, usual_unit
from abslope.schema.cells import Field
from abslope.schema.units import conversion, is_unit, split_title
from abslope.schema.variables import Variable
from abslope_service.protocols.fhir.measurements import number_of
from abslope_service.protocols.fhir.resources import Quantity
from abslope_service.protocols.outcomes import read_outcomes
from interop.builders import observation
from support import oracle

SPELLINGS = [
    ("Lactate", 4, 4, "MMOL/L|mMol/L|mmol / l|mmole/litre|mEq/L|mM|millimole per liter"),
    ("Lactate", 4, 4, "mmol.L-1|mmol·L⁻¹|mmol L-1|milliequivalents per liter|mmols/L"),
    ("Lactate", 18, 1.998, "mg/dL|MG/DL|mg%|mg/100 mL"),
    ("Hb", 11, 11, "G/DL|gm/dL|g/100mL|g%|GM/DL|g/dL{calc}|g.dL-1|g/100cc|gms%|gram(s) per decilitre"),
    ("Hb", 110, 11, "G/L|g/l|mg/mL"),
    ("Hb", 7.5, 12.0825, "mmol/L"),
    ("HR", 90, 90, "count/min|BPM|beats per minute|{Beats}/MIN|1/min|/Min|battements/min"),
    ("HR", 90, 90, "min^-1|min⁻¹|b.p.m.|BEATS/M|heart beats per minute|Schläge/min"),
    ("SBP", 90, 90, "MMHG|mm Hg|mm[Hg]|torr|mm/Hg|mm of Hg|millimetre of mercury|mm-Hg|mm.Hg"),
    ("SBP", 9, 90, "cmHg|cm[Hg]"),
    ("Temp", 98.6, 37, "DegF|°F|deg F|[DEGF]|F"),
    ("Temp", 37, 37, "CEL|DegC|ºC|degree Celsius|˚C|deg. C|oC|Grad Celsius|[Cel]|°"),
    ("Age", 41, 41, "a|years|ans|yo"),
    ("Time.amb", 1, 60, "heure|h|hr"),
    ("VE", 1.5, 1500, "L|litres"),
    ("Platelet", 38, 38, "K/uL|k/mcL|10*3/uL|x10E3/uL|x10(3)/mcL|THOUS/MCL|10^3/mm3|K/cumm|1000/µL|K"),
    ("Platelet", 38, 38, "G/L|g/l|10^9/L|×10⁹/L|10E9/L|/nL|Gpt/l|giga/L|10 9/L|mil/uL|x1,000 cells/uL"),
    ("Platelet", 38, 38, "Tsd./µl|10*9.L-1|(10*3)/uL|thousand per cubic millimeter|x10-3/uL|B/L|K/cu.mm"),
    ("Platelet", 38_000, 38, "/mm³|cells/uL|{#}/uL|10*6/L"),
    ("Platelet", 3.8, 38, "10*4/uL|万/µL"),
    ("Platelet", 2, 200, "lakhs|lakh/cumm|lacs/uL"),
]


def variable_named(model, name):
    return next(each for each in (model.schema.target, *model.schema.inputs) if each.name == name)


@pytest.mark.parametrize(("name", "value", "expected", "units"), SPELLINGS)
def test_every_door_reads_a_unit_alike(demo_model, read, name, value, expected, units):
    variable, texts = variable_named(demo_model, name), [f"{value} {unit}" for unit in units.split("|")]
    for unit, text in zip(units.split("|"), texts, strict=True):
        assert number_of(Quantity(value=value, unit=unit), variable) == expected, text
        body = json.dumps({"outcomes": [{"id": "a", "value": text}]}).encode()
        assert read_outcomes(body, Field(variable), 1)[0][0].value == expected, text
        if variable.loinc:
            case = read(observation(variable.loinc, None, valueQuantity=None, valueString=text))
            assert (case.measured.latest.value if case.measured else case.record[name]) == expected, text
    if name != "Platelet":
        rest = {"HR": 120, "SBP": 80, "DBP": 50, "Hb.amb": 14}
        records = [rest | {name: each} for each in (expected, *texts)]
        plain, *answers = demo_model.predict(records)
        table = predict_frame(demo_model, oracle("pandas").DataFrame(records[1:]))
        assert {each.prediction for each in answers} == {plain.prediction}
        assert list(table["prediction"]) == pytest.approx([plain.prediction] * len(texts))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("Hb", "13.2 g/L"),
        ("Hb", "13.2 mg/dL"),
        ("Lactate", "4 kg"),
        ("Lactate", "1,250 mmol/L"),
        ("HR", "80 /h"),
    ],
)
def test_every_door_refuses_alike(demo_model, read, name, text):
    assert read(observation(name, None, valueQuantity=None, valueString=text)).record == {}
    with pytest.raises(InputError, match=name):
        demo_model.predict([{name: text}])


@pytest.mark.parametrize("text", ["38,000 /µL", "38.000 /mm3", "38 000 cells/uL"])
def test_three_digits_of_a_count_in_a_microlitre_are_thousands(demo_model, read, text):
    assert Field(demo_model.schema.target).read(text).value == 38
    assert (
        read(observation("Platelet", None, valueQuantity=None, valueString=text)).measured.latest.value == 38
    )


@pytest.mark.parametrize(
    ("name", "given", "wanted", "published"),
    [
        ("Serum creatinine, first", "mg/dL", "µmol/L", 88.4),
        ("glucose_max", "mg/dL", "mmol/L", 0.0555),
        ("BUN", "mg/dL", "mmol/L", 0.357),
        ("Urea", "mg/dL", "mmol/L", 0.1665),
        ("bili", "mg/dL", "umol/L", 17.1),
        ("Mg", "mEq/L", "mmol/L", 0.5),
        ("Calcium (mg/dL)", "mg/dL", "mmol/L", 0.25),
        ("phos", "mg/dL", "mmol/L", 0.323),
        ("chol", "mg/dL", "mmol/L", 0.0259),
        ("ALT", "U/L", "µkat/L", 0.0167),
        ("FiO2", "%", "1", 0.01),
    ],
)
def test_factors_agree_with_those_that_laboratories_publish(name, given, wanted, published):
    assert conversion_for(Variable(name, wanted), given)(1) == pytest.approx(published, rel=0.003)


def test_a_name_with_another_word_is_another_analyte():
    for name in ("Creatinine clearance", "lactate dehydrogenase", "Blood pressure", "HbA1c", "first"):
        assert analyte_of(Variable(name)) is None
    assert conversion_for(Variable("Urine output", "mmol/L"), "mg/dL") is None


def test_each_usual_unit_converts_there_and_back():
    values = np.array([3.7, np.nan, 120.0, 3.7])
    for analyte in ANALYTES:
        first, *others = analyte.units.split()
        assert analyte_of(Variable(analyte.name)) in (analyte, None)
        for other in others:
            there = analyte.conversion(first, other).of_column(values)
            assert there[0] == analyte.conversion(first, other)(3.7)
            np.testing.assert_allclose(analyte.conversion(other, first).of_column(there), values)


@pytest.mark.parametrize(
    ("variable", "seen", "expected", "units"),
    [
        (Variable("Creatinine"), 95, 1.0, ("µmol/L", "mg/dL")),
        (Variable("Creatinine"), 1.1, 88, ("mg/dL", "µmol/L")),
        (Variable("FiO2"), 50, 0.6, ("%", "fraction")),
        (Variable("Temp", "°C"), 98.2, 36.8, ("°F", "°C")),
        (Variable("Delay", "min"), 0.9, 60, ("h", "min")),
        (Variable("Creatinine"), 1.6, 1.0, None),
        (Variable("Lactate", "mmol/L"), 4, 2, None),
        (Variable("Score"), 100, 1, None),
        (Variable("Creatinine"), 0, 1, None),
    ],
)
def test_the_unit_that_explains_a_scale(variable, seen, expected, units):
    found = explain_scale(variable, seen, expected)
    assert (found and found[:2]) == units
    assert not found or usual_unit(variable, expected) == found.wanted


def test_a_letter_is_a_unit_only_where_one_is_expected(demo_model):
    assert not any(map(is_unit, ("a", "C", "d", "K", "th", "1", "lt")))
    assert split_title("Hb (a)") == ("Hb (a)", "") and split_title("SBP (mm[Hg])") == ("SBP", "mm[Hg]")
    assert Field(variable_named(demo_model, "Age")).read("56 H").value == 56
    assert conversion("%", "") is None
