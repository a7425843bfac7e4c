"""Records from JSON and from Python callers."""

import json
import math
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import InputError
from abslope.schema.records import RecordReader
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Schema, Variable

READER = RecordReader(TRAUMABASE)
NAMES = [variable.name for variable in TRAUMABASE.variables]
CLINIC = RecordReader(
    Schema(
        Variable("y"),
        (
            Variable("ward", kind="category", levels=("ICU", "Theatre", "2")),
            Variable("sex", kind="binary", levels=("f", "m")),
            Variable("dose", missing=("-99", "unknown")),
            Variable("cause", kind="category", levels=("fall", "other"), pooled=True),
        ),
    )
)


def known(record, reader=READER):
    values = reader.read([record]).values[0]
    return {c.name: v for c, v in zip(reader.schema.columns, values, strict=True) if not math.isnan(v)}


def refusal(record, reader=READER):
    with pytest.raises(InputError) as caught:
        reader.read([{}, record])
    error = caught.value
    assert error.record == 1
    assert len(json.dumps([str(error), error.field], ensure_ascii=False).encode()) < 1200
    return error


@pytest.mark.parametrize(
    "nothing", [None, math.nan, np.float32("nan"), pd.NA, np.ma.masked, "", " ", "NA", "nd", "#N/A", ".", "?"]
)
def test_every_kind_of_nothing_is_missing(nothing):
    assert known({"Age": 54, "Lactate": nothing, "RBC": nothing}) == {"Age": 54}


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("54", 54),
        ("2,4", 2.4),
        ("0,125", 0.125),
        ("1.250", 1.25),
        ("1\u202f250", 1250),
        ("1'250.5", 1250.5),
        ("1,250.5", 1250.5),
        ("1.250,5", 1250.5),
        ("1,250,000", 1_250_000),
        ("−3,5", -3.5),
        ("1,5E+03", 1500),
        ("５４", 54),
        (np.int64(7), 7),
        (np.float32(0.5), 0.5),
        (Decimal("2.5"), 2.5),
    ],
)
def test_spellings_of_a_number(value, expected):
    assert known({"dose": value}, CLINIC) == {"dose": expected}


@pytest.mark.parametrize(
    "value",
    [
        *(math.inf, -math.inf, 10**400, 10**5000, 1e300, "inf", "1e999", Decimal("sNaN")),
        *("\ud800", [1], {"a": 1}, True, np.True_, b"5", 2j, "9" * 100_000),
        *("1,250", "1 25", "1.2.3", "1_000", "10²", "5 mg", "--5", "0x10", "<"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_that_is_no_finite_number_is_refused_by_field(value):
    error = refusal({"dose": value}, CLINIC)
    assert error.field == "dose"
    assert "dose" in str(error)


@pytest.mark.parametrize(("text", "bound"), [("<0.5", 0.5), ("< 0,5", 0.5), (">20", 20), ("≥ 15", 15)])
def test_a_bound_is_read_as_itself_with_a_warning(text, bound):
    assert known({"Lactate": text}) == {"Lactate": bound}
    assert text in READER.read([{}, {"Lactate": text}]).warnings[1][0]


def test_case_aliases_and_accents_are_accepted():
    record = {" ÂGE ": 54, "lactates": 2, "delta hemo": -1, "Temp (°C)": 36}
    assert known(record) == {"Age": 54, "Lactate": 2, "Delta.hemo": -1, "Temp": 36}


@pytest.mark.parametrize(
    ("record", "field", "words"),
    [
        ({"lactat": 2}, "lactat", 'nearest known name is "Lactate"'),
        ({"ward": None}, "ward", "name it in ignore"),
        ({"Temp (°F)": 40}, "Temp (°F)", '"Temp"'),
        ({"HR": 80, "FC": 80}, "FC", "given twice"),
        ({"age": None, "Age": 5}, "Age", "given twice"),
        ({"platelet": 200}, "platelet", "what the model predicts"),
        ({"Temp": 98.6}, "Temp", "10 to 46 °C"),
        ({"Temp": "370"}, "Temp", "10 to 46 °C"),
        ({"RBC": 0.5}, "RBC", "0 or 1"),
        ({"\udc00" * 10_000: 1}, "\\udc00" * 10 + "…", "unknown variable"),
        ({3: 1}, None, "must be text"),
        ([54], None, "must be an object"),
    ],
)
def test_refusals_name_the_field_and_the_cause(record, field, words):
    error = refusal(record)
    assert error.field == field
    assert words in str(error)


def test_zero_is_a_value():
    record = dict.fromkeys(["HR.max", "SBP.min", "DBP.min", "HR", "SI", "MBP", "VE", "Time.amb"], 0)
    assert known(record) == record


@pytest.mark.parametrize(
    ("no", "yes"), [(False, True), (0, 1.0), ("non", "OUI"), ("0", "1,0"), ("false", np.True_)]
)
def test_yes_and_no(no, yes):
    assert [known({"RBC": value}) for value in (no, yes)] == [{"RBC": 0}, {"RBC": 1}]


def test_labels_and_dummy_coding():
    assert known({"ward": " theatre", "sex": "M"}, CLINIC) == {"ward=Theatre": 1, "ward=2": 0, "sex": 1}
    assert known({"ward": "ICU", "sex": 0}, CLINIC) == {"ward=Theatre": 0, "ward=2": 0, "sex": 0}
    assert known({"ward": 2.0}, CLINIC) == {"ward=Theatre": 0, "ward=2": 1}
    assert '"ICU", "Theatre", "2"' in str(refusal({"ward": 1}, CLINIC))
    assert '"f", "m"' in str(refusal({"sex": True}, CLINIC))


def test_labels_win_over_the_numbers_they_look_like():
    reader = RecordReader(Schema(Variable("y"), (Variable("arm", kind="binary", levels=("1", "2")),)))
    assert reader.read([{"arm": 1}, {"arm": "2"}]).values.tolist() == [[0], [1]]
    assert refusal({"arm": 0}, reader).field == "arm"


def test_a_pooled_level_takes_other_labels_and_says_so():
    assert known({"cause": "blast"}, CLINIC) == {"cause=other": 1}
    assert "blast" in CLINIC.read([{"cause": "blast"}]).warnings[0][0]


@pytest.mark.parametrize("code", [-99, -99.0, "−99,0", "Unknown"])
def test_a_schemas_missing_codes_hold_for_records(code):
    assert known({"dose": code}, CLINIC) == {}


def test_no_records():
    assert READER.read([]).values.shape == (0, 15)
    assert CLINIC.read([]).values.shape == (0, 5)


def test_readings_give_the_derived_variables():
    record = {"HR": 120, "SBP": 80, "DBP": 50, "Hb": 10, "Hb.amb": 12.5}
    record |= {"HR.amb": 100, "SBP.amb": 125, "DBP.amb": 65}
    derived = {"SI": 1.5, "MBP": 60, "Delta.hemo": -2.5, "SI.amb": 0.8, "MBP.amb": 85}
    derived |= {"HR.max": 100, "SBP.min": 125, "DBP.min": 65}
    encoded = READER.read([{}, record])
    assert known(record) == derived | {"HR": 120}
    assert [NAMES[column] for column in np.flatnonzero(encoded.derived[1])] == list(derived)
    assert not encoded.derived[0].any()
    assert not encoded.warnings


@pytest.mark.parametrize(
    ("record", "expected", "warning"),
    [
        ({"SI": 1.45, "HR": 120, "SBP": 80}, {"SI": 1.45, "HR": 120}, None),
        ({"SI": 0.6, "HR": 120, "SBP": 80}, {"SI": 0.6, "HR": 120}, "given as 0.6 but HR and SBP give 1.5"),
        ({"Hb": 25, "Hb.amb": 2}, {}, "23 is outside the plausible range"),
        ({"SBP": 70, "DBP": 120}, {}, "DBP is above SBP"),
        ({"SBP": 120}, {}, None),
    ],
)
def test_when_a_derivation_does_not_apply(record, expected, warning):
    encoded = READER.read([record])
    assert known(record) == expected
    assert encoded.derived is None
    assert [warning in text for text in encoded.warnings.get(0, [])] == ([True] if warning else [])


def outcome(*records):
    try:
        encoded = READER.read(records)
    except InputError as error:
        json.dumps([str(error), error.field], ensure_ascii=False).encode()
        return str(error)
    assert not np.isinf(encoded.values).any()
    return encoded.values.tobytes(), encoded.warnings


INPUTS = st.sampled_from([variable.name for variable in TRAUMABASE.inputs])


@given(st.dictionaries(INPUTS, st.none() | st.integers(-1, 130) | st.floats(0, 40), max_size=5))
def test_the_fast_path_agrees_with_the_careful_one(record):
    assert outcome(record) == outcome(MappingProxyType(record))


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"Temp": None},
        {"Temp": math.nan},
        {"Temp": 99},
        {"Temp": 10**400},
        {"Temp": "<35"},
        {"Age": True},
        {"RBC": 0.5},
        {"RBC": 0},
        {"HR": 90},
    ],
    ids=lambda change: str(change)[:20],
)
@pytest.mark.parametrize("extra", [{}, {"SBP": 100}, {"SBP": 100, "DBP": 70}])
def test_a_large_batch_reads_as_its_records_do(change, extra):
    usual = {"Temp": 36.5, "RBC": 1, "Age": 40} | extra
    records = [usual] * 150 + [dict(reversed((usual | change).items()))]
    assert outcome(*records) == outcome(*map(MappingProxyType, records))


@given(
    st.dictionaries(
        INPUTS | st.text(st.characters(), max_size=8),
        st.floats() | st.integers() | st.text(st.characters()) | st.text("0123456789.,e<− "),
        max_size=3,
    )
)
def test_anything_is_read_or_refused_in_words_that_encode(record):
    assert outcome(record)


@given(st.integers(-(10**9), 10**9), st.sampled_from([" .", "\u202f,", "\u00a0,", ",.", ".,", "'."]))
def test_a_grouped_number_reads_back(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert known({"dose": text}, CLINIC) == ({} if hundredths == -9900 else {"dose": hundredths / 100})
