"""From timed readings to records and answers, on a local model."""

import random
from datetime import UTC, datetime, timedelta, timezone

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abslope
from abslope.course import track
from abslope.course.judgement import worsened
from abslope.course.predict import CoursePlan
from abslope.course.readings import MAX_READINGS
from abslope.course.results import SKIP_CODES
from abslope.schema.warning_codes import ERROR_CODES

ARRIVAL = datetime(2026, 3, 1, 14, tzinfo=UTC)


def reading(name, value, minutes, **more):
    return {"name": name, "value": value, "time": (ARRIVAL + timedelta(minutes=minutes)).isoformat(), **more}


COLLAPSE = [reading("HR", 92, 2), reading("SBP", 125, 2), reading("HR", 148, 42), reading("SBP", 55, 42)]


@pytest.fixture(scope="module")
def follow(demo_model):
    return lambda *readings, **more: abslope.predict_course(
        demo_model, readings, **{"arrival": ARRIVAL} | more
    )


def skips(course):
    assert all(each.code in SKIP_CODES | ERROR_CODES for each in course.skipped)
    return {each.position: each.code for each in course.skipped}


def test_the_answers_are_those_of_the_records_that_the_readings_amount_to(follow, demo_model):
    readings = [
        *(reading("pulse", rate, minutes) for rate, minutes in ((104, -40), (131, -20), (118, 0), (150, 50))),
        *(reading("BP", pair, minutes) for pair, minutes in (("110/58", -40), ("84/61", -15), ("92/55", 3))),
        reading("TA", "60/30", 50),
        reading("Hb", 124, -35, unit="g/L"),
        reading("Hb", 10.1, 10),
        reading("Temp", "95 °F", 4),
        reading("SI", 1.2, -300),
    ]
    ambulance = {"HR.amb": 104, "SBP.amb": 110, "DBP.amb": 58, "HR.max": 131, "SBP.min": 84, "DBP.min": 58}
    first = ambulance | {"Age": 56, "Hb.amb": "124 g/L", "Hb": 10.1, "Temp": "95 °F"}
    first |= {"HR": 118, "SBP": 92, "DBP": 55}
    options = {"level": 0.8, "seed": 3, "explain": True}
    course = follow(*readings, record={"Age": 56}, id="a1", **options)
    expected = demo_model.predict(
        [first, first | {"HR": 150, "SBP": 60, "DBP": 30}], ids=["a1"] * 2, **options
    )
    assert [course.on_arrival, course.latest] == expected and course.record == first
    assert [point.time[11:] for point in course.course[:3]] == ["09:00:00Z", "13:20:00Z", "13:25:00Z"]
    assert (
        course.course[-1].risk_below == course.latest.risk_below and course.course[-1].interval.level == 0.8
    )
    assert course.course[0].prediction == demo_model.predict({"Age": 56, "SI.amb": 1.2}, seed=3).prediction
    assert not course.skipped and course.worsening


MINUTES = st.sampled_from([-90, -45, -20, -5, 0, 5, 20, 50, 400])
SIGNS = st.dictionaries(st.tuples(st.sampled_from(["HR", "SBP"]), MINUTES), st.integers(50, 160), min_size=1)


def by_hand(signs, until, pick):
    record = {}
    for name, extreme, worst in (("HR", "HR.max", max), ("SBP", "SBP.min", min)):
        known = sorted((minute, value) for (sign, minute), value in signs.items() if sign == name)
        if before := [value for minute, value in known if minute < 0 and minute <= until]:
            record |= {f"{name}.amb": before[0], extreme: worst(before)}
        if after := [value for minute, value in known if 0 <= minute <= until]:
            record[name] = after[pick]
    return record


@given(SIGNS, st.randoms())
def test_each_time_has_what_was_known_then_in_any_order_and_zone(demo_model, signs, chance):
    readings = [reading(name, value, minute) for (name, minute), value in signs.items()]
    readings = chance.sample(readings * 2, 2 * len(readings))
    zone = timezone(timedelta(minutes=chance.choice([-300, 330])))
    readings[0] = readings[0] | {"time": datetime.fromisoformat(readings[0]["time"]).astimezone(zone)}
    plan = CoursePlan(demo_model, readings, None, ARRIVAL, None, abslope.PredictOptions())
    assert plan.records == [by_hand(signs, 360, 0), by_hand(signs, 400, -1)]
    expected = [by_hand(signs, minute, -1) for minute in sorted({minute for _, minute in signs})]
    assert plan.track.records == [each for at, each in enumerate(expected) if each not in expected[:at]]


def test_without_an_arrival_every_reading_is_the_ambulances(follow):
    course = follow(*COLLAPSE, arrival=None)
    assert course.record == {"HR.amb": 92, "HR.max": 148, "SBP.amb": 125, "SBP.min": 55}
    assert course.latest == course.on_arrival and not course.worsening and course.arrival is None


def test_a_collapse_is_a_worsening_and_a_recovery_is_not(follow):
    assert follow(*COLLAPSE).worsening and "worsening" in repr(follow(*COLLAPSE))
    assert not follow(*COLLAPSE, reading("HR", 95, 60), reading("SBP", 120, 60)).worsening
    assert not follow(*COLLAPSE[2:], reading("HR", 92, 60), reading("SBP", 125, 60)).worsening


@pytest.mark.parametrize(
    ("risks", "pressures", "expected"),
    [
        ((0.014, 0.15), (None, None), True),
        ((0.005, 0.05), (120, 100), False),
        ((0.4, 0.61), (120, None), False),
        ((0.4, 0.63), (120, 120), True),
        ((0.9, 1.0), (120, 120), True),
        ((0.02, 0.03), (120, "8 cmHg"), True),
        ((0.02, 0.02), (120, 80), False),
        ((0.02, 0.03), (120, 81), False),
        ((0.02, 0.03), (160, 90), False),
        ((0.5, 0.55), (66, 40), False),
    ],
)
def test_the_rule_on_worsening(demo_model, risks, pressures, expected):
    answers = [msgspec.structs.replace(demo_model.predict({}), risk_below={"100": risk}) for risk in risks]
    assert bool(worsened(demo_model.schema, [{"SBP": each} for each in pressures], answers)) == expected


def test_noise_in_a_steady_patients_readings_is_seldom_a_worsening(demo_model):
    chance = np.random.default_rng(0)
    truth = np.repeat(chance.normal([95, 125, 72], [18, 20, 10], (600, 3)), 2, axis=0)
    rows = chance.normal(truth, [5, 8, 6]).tolist()
    records = [dict(zip(("HR", "SBP", "DBP"), row, strict=True)) for row in rows]
    answers = demo_model.predict(records)
    alarms = [
        worsened(demo_model.schema, records[at : at + 2], answers[at : at + 2]) for at in range(0, 1200, 2)
    ]
    assert len(list(filter(None, alarms))) <= 600 / 50


def test_a_value_in_the_record_does_not_hide_later_readings(follow):
    course = follow(*COLLAPSE[2:], record={"pulse": 92, "BP": "125/80", "SI": 0.7, "Age": np.int64(40)})
    assert course.record == {"Age": 40, "DBP": "80", "HR": 92, "SBP": "125", "SI": 0.7}
    assert course.latest_record == {"Age": 40, "HR": 148, "SBP": 55} and course.worsening


def test_a_mean_pressure_counts_where_it_is_newer_than_the_cuff(follow):
    course = follow(reading("BP", "120/80", 0), reading("MAP", 95, 0), reading("MAP", 40, 30))
    assert "MBP" not in course.record and course.latest_record["MBP"] == 40
    assert skips(course) == {1: "computed"}


def test_every_reading_that_is_in_no_answer_is_named(follow):
    readings = {
        "no_ambulance_input": reading("Lactate", 9, -31),
        "out_of_window": reading("HR", 180, -361),
        "given_in_record": reading("Hb", 9, -9),
        "same_time": reading("HR", 70, 2),
        "unpaired": reading("DBP", 70, 20),
        "not_first": reading("SI", 1.1, -5),
        "missing": reading("Temp", None, 5),
        "ignored": reading("VE", 500, 5),
    }
    counted = [*COLLAPSE, COLLAPSE[0], reading("SI", 1, -9), reading("bed", "4", 0), reading("Temp", 35, -30)]
    course = follow(*readings.values(), *counted, record={"Hb.amb": 12}, ignore=["VE", "bed"])
    assert skips(course) == dict(enumerate(readings)) and course.record["HR"] == 92
    assert "Temp" in course.warnings[0] and "8 readings did not count" in course.warnings[1]


@pytest.mark.parametrize(
    ("bad", "place", "code"),
    [
        (reading("HR", 84, 0) | {"time": "2026-03-01T14:00:00"}, ".time", "bad_time"),
        (reading("HR", 84, 0) | {"time": "2026-03-01"}, ".time", "bad_time"),
        (reading("HR", 84, 0) | {"time": datetime(2026, 3, 1)}, ".time", "bad_time"),
        (reading("HR", 84, 0) | {"time": "0001-01-01T00:00:00+14:00"}, ".time", "bad_time"),
        (reading("HR", 84, 0) | {"time": 1772373600}, ".time", "bad_time"),
        ({"name": "HR", "value": 84}, ".time", "bad_time"),
        (reading("HR", 900, 0), ".value", "implausible"),
        (reading("HR", [84], 0), ".value", "unreadable"),
        (reading("BP", 120, 0), ".value", "unreadable"),
        (reading("Lactate", 2, 0, unit="kg"), ".value", "unreadable"),
        (reading("Lactate", 2, 0, unit=3), ".unit", "bad_reading"),
        (reading("Lactate", 2, 0, units="mg/dL"), "", "bad_reading"),
        (reading("lactat", 2, 0), ".name", "unknown_name"),
        (reading("Platelet", 31, 0), ".name", "not_an_input"),
        (84, "", "bad_reading"),
    ],
)
def test_a_bad_reading_is_refused_by_position_or_listed(follow, bad, place, code):
    with pytest.raises(abslope.InputError) as refusal:
        follow(*COLLAPSE, bad)
    assert (refusal.value.record, refusal.value.field) == (4, f"readings[4]{place}")
    course = follow(*COLLAPSE, bad, on_error="record")
    assert skips(course) == {4: code} and course.latest == follow(*COLLAPSE).latest


@pytest.mark.parametrize(
    ("keywords", "field"),
    [({"arrival": "2026-03-01T14:00"}, "arrival"), ({"record": {"Age": 900}}, "Age"), ({"id": 7}, "id")],
)
def test_other_faults_are_refused_even_when_readings_are_listed(follow, keywords, field):
    with pytest.raises(abslope.InputError) as refusal:
        follow(*COLLAPSE, on_error="record", **keywords)
    assert (refusal.value.record, refusal.value.field) == (None, field)


@pytest.mark.parametrize(
    ("name", "value", "unit", "plain"),
    [
        ("BP", "120/80", "mm[Hg]", "120/80"),
        ("BP", "12/8", "cmHg", "120/80"),
        ("Temp", 36.5, "Cel", 36.5),
        ("HR", 80, "bpm", 80),
    ],
)
def test_a_unit_beside_the_value(follow, name, value, unit, plain):
    assert follow(reading(name, value, 0, unit=unit)).course == follow(reading(name, plain, 0)).course


def test_a_time_comes_back_to_the_microsecond_and_the_calendars_end_is_no_fault(follow):
    times = ["2026-03-01T14:00:00.123457Z", "9999-12-31T23:59:59.999999Z"]
    course = follow(*(reading("HR", 80, 0) | {"time": time} for time in times))
    assert course.course[0].time == times[0] and course.times == 2


def test_too_many_readings_are_refused_unread(follow):
    with pytest.raises(abslope.LimitError, match="20,000"):
        follow(*[None] * (MAX_READINGS + 1))


def test_thinning_keeps_the_ends_and_the_worst_point(follow, monkeypatch):
    chance = random.Random(0)
    readings = [reading("HR", chance.randint(80, 100), minute) for minute in range(120)]
    readings += [reading("SBP", value, minute) for value, minute in ((120, 0), (50, 77), (120, 78))]
    whole = follow(*readings).course
    monkeypatch.setattr(track, "MAX_POINTS", 20)
    course = follow(*readings)
    assert course.times == len(whole) == 120 and 10 < len(course.course) <= 20
    assert course.course == [point for point in whole if point in course.course]
    assert all(whole[minute] in course.course for minute in (0, 77, 119))


def test_too_little_is_said(follow):
    assert "too little" in follow(reading("Temp", 37, 0), record={"Age": 30}).insufficient
    assert follow().insufficient and follow().course == [] and follow(*COLLAPSE).insufficient is None


def test_a_frame_of_readings(follow, demo_model):
    frame = pd.DataFrame(COLLAPSE).assign(time=lambda rows: pd.to_datetime(rows["time"]), unit=None)
    for readings in (frame, pl.DataFrame(COLLAPSE)):
        assert abslope.predict_course(demo_model, readings, arrival=ARRIVAL) == follow(*COLLAPSE)


def test_a_model_of_another_table_with_no_ambulance_and_no_thresholds():
    chance = np.random.default_rng(0)
    dose, ward = chance.normal(5, 2, 120), chance.choice(["a", "b", "c"], 120)
    table = pd.DataFrame({"dose": dose, "ward": ward, "y": 9 * dose + chance.normal(0, 3, 120)})
    with pytest.warns(UserWarning, match="no thresholds"):
        model = abslope.train_model(table, target="y", form="linear", transform="none")
    course = abslope.predict_course(
        model, [reading("dose", 7, 9), reading("dose", 2, 0), reading("ward", "b", 0)]
    )
    assert (course.record, course.latest_record) == ({"dose": 2, "ward": "b"}, {"dose": 7, "ward": "b"})
    assert course.arrival == "2026-03-01T14:00:00Z" and "cannot be told" in course.warnings[-1]
