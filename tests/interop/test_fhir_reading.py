"""Which value of a Bundle becomes which input, and why the others do not."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope.errors import InputError
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity
from abslope_service.protocols.fhir.times import parse_time
from abslope_service.protocols.fhir.units import in_unit
from interop.builders import (
    UCUM,
    admission,
    at,
    coded,
    encounter,
    measured,
    observation,
    parameters,
    patient,
    pressure,
    why,
)
from support import data_file


def official(name):
    return json.loads(data_file(f"fhir/{name}.json").read_text(encoding="utf-8"))


def test_an_encounter_splits_the_ambulance_from_the_arrival_in_any_order(read):
    resources, record = admission()
    for seed in range(5):
        random.Random(seed).shuffle(resources)
        assert read(patient(), *resources).record == record | {"Age": 54}


def test_without_an_encounter_the_latest_reading_is_the_arrivals(read):
    case = read(*admission()[0][1:])
    assert case.record == {"HR": 90, "SBP": 92, "DBP": 55, "Hb": 10.1, "Lactate": 4.2, "Temp": 35.4}
    assert any("is a guess" in warning for warning in case.warnings)


@pytest.mark.parametrize(
    ("code", "value", "unit", "name", "expected"),
    [
        ("8889-8", 88, "{beats}/min", "HR", 88),
        ("8480-6", 16, "kPa", "SBP", 120.01),
        ("8331-1", 98.6, "[degF]", "Temp", 37),
        ("8328-7", 310.15, "K", "Temp", 37),
        ("2518-9", 2, "meq/L", "Lactate", 2),
        ("2524-7", 36, "mg/dL", "Lactate", 4),  # a molar code with a mass unit: the unit decides
        ("14118-4", 360, "mg/L", "Lactate", 4),
        ("30313-1", 124, "g/L", "Hb", 12.4),
        ("59260-0", 8, "mmol/L", "Hb", 12.89),
        ("30525-0", 41, "a", "Age", 41),
    ],
)
def test_related_codes_and_other_units(read, code, value, unit, name, expected):
    assert read(observation(code, value, unit=unit)).record == {name: pytest.approx(expected, abs=0.005)}


@pytest.mark.parametrize(("value", "unit"), [(221, "10*3/uL"), (221_000, "/uL"), (221_000, "/mm3")])
def test_units_of_a_count(value, unit):
    assert in_unit(Quantity(value=value, code=unit), "10^9/L") == 221


def test_the_code_of_a_unit_wins_and_its_text_is_a_fallback(read):
    def temperature(**quantity):
        return read(observation("Temp", 0, valueQuantity=quantity)).record

    assert temperature(value=98.6, unit="degrees C", system=UCUM, code="[degF]") == {"Temp": 37}
    assert temperature(value=36.5, unit="degrees C") == {"Temp": 36.5}
    assert temperature(value=36.5, unit="C", system="http://snomed.info/sct", code="258710007") == {
        "Temp": 36.5
    }


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"status": "entered-in-error"}, "entered-in-error"),
        ({"status": "cancelled"}, "cancelled"),
        ({"status": "registered"}, "registered"),
        ({"status": "draft"}, "status is not known"),
        ({"status": None}, "malformed"),
        ({"code": coded("2520-5")}, "no LOINC code"),
        ({"code": coded("2532-0")}, "no LOINC code"),
        ({"code": {"coding": [{"system": "http://local.test", "code": "2524-7"}]}}, "no LOINC code"),
        ({"focus": [{"reference": "Patient/fetus"}]}, "focus"),
        ({"modifierExtension": [{"url": "http://local.test/negated"}]}, "modifierExtension"),
        ({"subject": {"reference": "Patient/q"}}, "another patient"),
        ({"subject": {"reference": "Group/p"}}, "another patient"),
        ({"subject": {"display": "Someone"}}, "cannot be identified"),
        ({"valueQuantity": None, "dataAbsentReason": {"text": "error"}}, "absent"),
        ({"valueQuantity": None, "valueString": "high"}, "not a quantity"),
        ({"valueQuantity": {"code": "mmol/L"}}, "no value"),
        ({"valueQuantity": {"value": 9}}, "no unit"),
        ({"valueQuantity": {"value": "9", "code": "mmol/L"}}, "malformed"),
        ({"valueQuantity": {"value": 9, "code": "mmol/L", "comparator": "~"}}, "comparator"),
        (measured("Lactate", 9, "mmol/kg"), "cannot be converted"),
        (measured("Lactate", 9, "umol/L"), "implausible"),
        (measured("Lactate", 9, "Cel"), "cannot be converted"),
        (measured("Lactate", 900), "plausible range, 0 to 40 mmol/L"),
        (measured("Lactate", float("inf")), "finite"),
        (measured("Lactate", float("nan")), "missing"),
        ({"effectiveDateTime": None}, "no time"),
        ({"effectiveDateTime": "2024-03-09T14:30:00"}, "zone"),
        ({"effectiveDateTime": "2024-02-30"}, "not a FHIR dateTime"),
        ({"effectiveDateTime": "2024-03"}, "within a day"),
        ({"effectiveDateTime": "2062-03-09T14:30:00Z"}, "future"),
        ({"effectiveDateTime": None, "effectivePeriod": {"start": at(9), "end": at(3000)}}, "within a day"),
    ],
)
def test_a_later_unusable_reading_leaves_the_earlier_one_in_use(read, changes, reason):
    bad = observation("Lactate", 9, 30, **changes)
    case = read(patient(birthDate=None), observation("Lactate", 2), bad)
    assert case.record == {"Lactate": 2}
    assert reason in why(case, bad)


@pytest.mark.parametrize("status", ["final", "amended", "corrected", "preliminary", "unknown"])
def test_statuses_that_are_used(read, status):
    assert read(observation("HR", 80, status=status)).record == {"HR": 80}


def test_a_correction_or_a_later_version_wins(read):
    assert read(observation("HR", 80), observation("HR", 90, status="corrected")).record == {"HR": 90}
    first = observation("HR", 80, meta={"versionId": "9"})
    withdrawn = first | {"status": "entered-in-error", "meta": {"versionId": "10"}}
    assert read(withdrawn, first).record == {}


def test_a_bound_is_used_with_a_warning(read):
    case = read(observation("Lactate", 0, valueQuantity={"value": 20, "comparator": ">", "code": "mmol/L"}))
    assert case.record == {"Lactate": 20}
    assert any("> 20" in warning for warning in case.warnings)


def test_pressures_are_paired_within_one_reading(read):
    assert read(pressure(120, 80, 0), pressure(90, None, 10)).record == {"SBP": 90}
    assert read(pressure(120, 80, 0), pressure(900, 40, 10)).record == {"SBP": 120, "DBP": 80}
    assert read(pressure(120, None), pressure(None, 80)).record == {"SBP": 120}
    apart = [observation("SBP", 90, 10), observation("DBP", 50, 10.2), observation("DBP", 70, 20)]
    assert read(*apart).record == {"SBP": 90, "DBP": 50}
    assert read(apart[0], apart[2]).record == {"SBP": 90}


def test_a_measured_mean_pressure_is_used_only_without_a_pair(read):
    mean = observation("MBP", 77)
    assert read(mean, pressure(90, None)).record == {"MBP": 77, "SBP": 90}
    assert "computed" in why(read(mean, pressure(90, 60)), mean)


@pytest.mark.parametrize(
    ("minutes", "name"),
    [(-361, None), (-360, "HR.max"), (-0.1, "HR.max"), (0, "HR"), (360, "HR"), (361, None)],
)
def test_the_window_around_an_arrival(read, minutes, name):
    record = read(encounter(), observation("HR", 80, minutes)).record
    assert record.keys() - {"HR.amb"} == {name} - {None}


def test_the_window_before_the_latest_reading(read):
    stale = observation("Temp", 36, -721)
    case = read(observation("HR", 80, 0), observation("Lactate", 2, -720), stale)
    assert case.record == {"HR": 80, "Lactate": 2}
    assert "stale" in why(case, stale)
    assert any("retrospective" in warning for warning in case.warnings)


def test_a_reading_from_the_future_is_not_used_even_alone(read):
    assert read(observation("HR", 80, "2062-03-09")).record == {}


def test_an_unusable_fresh_reading_does_not_revive_an_old_one(read):
    assert read(observation("HR", 8000), observation("HR", 80, "2019-01-01")).record == {}


@pytest.mark.parametrize(
    "time",
    [
        {"effectiveDateTime": "2024-03-09T09:30:00.123456789012-05:00"},
        {"effectiveInstant": "2024-03-09T14:29:60Z"},
        {"effectivePeriod": {"start": at(30)}},
        {"effectivePeriod": {"end": at(30)}},
        {"effectiveTiming": {"event": [at(30)]}},
        {"issued": at(30)},
        {"effectiveDateTime": at(30), "issued": at(0)},
    ],
)
def test_every_form_of_time_is_ordered_in_utc(read, time):
    earlier = observation("HR", 70, "2024-03-09T23:29:00+09:00")
    assert read(observation("HR", 80, None, **time), earlier).record == {"HR": 80}


@given(st.datetimes(), st.integers(-14 * 60, 14 * 60))
def test_times_agree_with_the_standard_library(moment, offset):
    text = f"{moment.isoformat()}{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}"
    assert parse_time(text).start == pytest.approx(moment.fromisoformat(text).timestamp(), abs=1e-3)
    with pytest.raises(Unusable):
        parse_time(text + "\n")


def test_readings_without_a_time_of_day(read):
    assert read(observation("HR", 80, None)).record == {"HR": 80}
    assert read(observation("HR", 80, "2024-03-09"), observation("HR", 90, -900 + 120)).record == {"HR": 90}
    vague = observation("HR", 80, "2024-03-09")
    assert "cannot be placed" in why(read(encounter(), vague), vague)
    assert read(encounter("2024-03-09"), observation("HR", 80), observation("Temp", 36)).record == {
        "HR": 80,
        "Temp": 36,
    }
    assert read(encounter("2024-03-09"), observation("HR", 80, "2020-01-01")).record == {}


@pytest.mark.parametrize(
    "visits",
    [
        [encounter(at(-100), statusHistory=[{"status": "arrived", "period": {"start": at(0)}}])],
        [encounter(at(-50), "FLD", end=at(0))],
        [encounter(at(-50), "FLD", end=at(-5)), encounter(), encounter(at(200), "IMP")],
        [encounter("2021-01-01T10:00:00Z"), encounter(kind="IMP")],
        [encounter(), encounter(at(30), status="entered-in-error"), encounter(at(30), status="planned")],
        [encounter(), encounter(at(30), subject={"reference": "Patient/q"})],
    ],
)
def test_which_encounter_gives_the_arrival(read, visits):
    record = read(patient(), *visits, observation("HR", 70, -10), observation("HR", 80, 5)).record
    assert (record["HR.amb"], record["HR"]) == (70, 80)


def test_an_earlier_visit_does_not_hide_later_readings(read):
    old = encounter("2021-01-01T10:00:00Z", end="2021-01-03")
    case = read(old, observation("HR", 80))
    assert case.record == {"HR": 80}
    assert "ended" in why(case, old)
    assert read(old, observation("HR", 80), observation("HR", 60, "2021-01-01T10:05:00Z")).record == {
        "HR": 60
    }


@pytest.mark.parametrize(
    ("born", "age"),
    [
        ("1970-03-09", 54),
        ("1970-03-10", 53),
        ("1970-02", 54),
        ("1970-03", 53),
        ("1970", 53),
        ("2000-02-29", 24),
    ],
)
def test_age_is_taken_at_the_encounter(read, born, age):
    assert read(patient(birthDate=born), encounter()).record == {"Age": age}


@pytest.mark.parametrize("born", [None, "15/01/1970", "2030-01-01", "1800"])
def test_an_unusable_birth_date_leaves_age_missing(read, born):
    assert read(patient(birthDate=born), observation("HR", 80)).record == {"HR": 80}


@pytest.mark.parametrize(
    ("url", "subject", "same"),
    [
        ("urn:uuid:1f", {"reference": "urn:uuid:1f"}, True),
        ("urn:uuid:1f", {"reference": "urn:uuid:2f"}, False),
        ("https://a.test/Patient/p", {"reference": "Patient/p/_history/3"}, True),
        ("https://a.test/Patient/p", {"reference": "https://a.test/Patient/p"}, True),
        ("https://a.test/Patient/p", {"reference": "https://b.test/Patient/p"}, False),
        ("https://a.test/Patient/p", {"reference": "Patient/pp"}, False),
        (None, {"identifier": {"system": "urn:mrn", "value": "7"}}, True),
        (None, {"identifier": {"system": "urn:other", "value": "7"}}, False),
    ],
)
def test_ways_to_name_the_patient(read, url, subject, same):
    person = {"fullUrl": url, "resource": patient(identifier=[{"system": "urn:mrn", "value": "7"}])}
    assert ("HR" in read(person, observation("HR", 80, subject=subject)).record) == same


def test_a_relative_subject_belongs_to_its_own_server(read):
    person = {"fullUrl": "https://a.test/Patient/p", "resource": patient()}
    foreign = {"fullUrl": "https://b.test/Observation/1", "resource": observation("HR", 80)}
    assert "HR" not in read(person, foreign).record


def test_a_reading_without_a_subject_counts_only_where_nobody_else_appears(read):
    anonymous, other = (
        observation("HR", 80, subject=None),
        observation("Temp", 36, subject={"reference": "Patient/q"}),
    )
    assert "HR" in read(patient(), anonymous).record
    assert "HR" not in read(patient(), anonymous, other).record


def test_two_patients_are_refused(read):
    with pytest.raises(InputError, match="one patient"):
        read(patient(), patient(id="q"))
    with pytest.raises(InputError, match="one patient"):
        read(observation("HR", 80), observation("Temp", 36, subject={"reference": "Patient/q"}))
    assert read(patient(), patient(), encounter()).record == {"Age": 54}


def test_values_given_directly_win_and_nothing_else_sets_them(read):
    direct = parameters(
        Time_amb={"valueQuantity": {"value": 1.5, "code": "h"}},
        ve={"valueQuantity": {"value": 0.5, "code": "L"}},
        RBC={"valueBoolean": False},
        HR={"valueInteger": 99},
        Lactate={"valueString": "ND"},
    )
    case = read(direct, observation("HR", 80), observation("Lactate", 2))
    assert case.record == {"Time.amb": 90, "VE": 500, "RBC": False, "HR": 99, "Lactate": 2}
    procedure = {"resourceType": "Procedure", "status": "completed", "subject": {"reference": "Patient/p"}}
    assert "no treatment" in why(read(procedure), procedure)


def test_a_measured_count_is_pointed_out_and_not_used(read):
    case = read(observation("HR", 80), observation("26515-7", 90, unit="10*3/uL"))
    assert case.record == {"HR": 80}
    assert case.measured.latest.value == 90


def test_the_official_examples(read):
    person = official("Patient-example")
    vitals = [official(f"Observation-{name}") for name in ("heart-rate", "body-temperature", "mbp")]
    strangers = [official("Observation-f005"), official("Observation-f202")]
    assert read(person, *vitals, *strangers).record == {"Age": 24, "HR": 44, "Temp": 36.5, "MBP": 80}
    later = read(person, *vitals, official("Observation-blood-pressure"))
    assert later.record == {"Age": 37, "SBP": 107, "DBP": 60}
    partial = [official(f"Observation-blood-pressure-{name}") for name in ("dar", "cancel")]
    assert read(person, *partial).record == {"Age": 37, "SBP": 107}
    assert read(strangers[0]).record == {"Hb": 7.2}
    assert read(strangers[1]).record == {}
    searches = read(person, official("Bundle-bundle-example"), official("Bundle-bundle-search-warning"))
    assert any("one page" in warning for warning in searches.warnings)


@pytest.mark.parametrize(
    "time", ["2024-03-09T15:05+01:00", "2024-03-09 14:05:00Z", "2024-03-09T09:05:00-0500"]
)
def test_a_time_with_a_zone_is_read_in_the_other_spellings_of_iso_8601(read, time):
    assert parse_time(time).start == parse_time(at(5)).start
    assert read(encounter(), observation("HR", 80, time)).record == {"HR": 80}


def test_an_unknown_patients_record_that_was_merged_into_hers(read):
    known = patient(link=[{"other": {"reference": "Patient/doe"}, "type": "replaces"}])
    doe = patient(id="doe", birthDate="1900-01-01")
    early = observation("HR", 140, subject={"reference": "Patient/doe"})
    for resources in ([known], [known, doe], [doe, known]):
        assert read(*resources, early).record == {"Age": 54, "HR": 140}
    assert "HR" not in read(patient(link=[known["link"][0] | {"type": "seealso"}]), early).record


def test_a_subject_given_as_a_search(read):
    person = patient(identifier=[{"system": "urn:mrn", "value": "7"}])
    for number, same in (("7", True), ("8", False)):
        subject = {"reference": f"Patient?identifier=urn:mrn|{number}"}
        assert ("HR" in read(person, observation("HR", 80, subject=subject)).record) == same
